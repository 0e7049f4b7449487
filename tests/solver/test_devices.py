"""The branch for devices other than a CPU, run on one; and the memory that a solve may count on."""

import jax
import numpy as np
import pytest
from oracles import finite_elements, hooke, tensor_error
from weighted_stiffness import STIFF, X, differences, ours, theirs

import jaxhom as jh
from jaxhom.solver.devices import capacity
from jaxhom.solver.equilibrium import stepwise

# Shapes of their own, so that no trace made for the CPU is reused.
CELLS = np.random.default_rng(0).integers(0, 2, (5, 1, 5, 9))


@pytest.fixture
def accelerator(monkeypatch):
    """With room for four load cases of one of those cells, so that batches come out unequal."""
    monkeypatch.setattr(capacity, "on_cpu", lambda: False)
    monkeypatch.setattr(capacity, "device_bytes", lambda: 4.5 * 36 * 45 * 8 // 0.4)


def test_values_and_gradients_of_a_batch(x64, accelerator):
    values, slopes = jax.jit(
        jax.vmap(jax.value_and_grad(lambda x, cell: ours(x, cell, scheme="rotated", tol=1e-13)), (None, 0))
    )(X, CELLS)
    np.testing.assert_allclose(values, [theirs(X, cell) for cell in CELLS], rtol=1e-9)
    np.testing.assert_allclose(
        slopes, [differences(lambda x, cell=cell: theirs(x, cell), X) for cell in CELLS], rtol=1e-5
    )


@pytest.mark.slow
def test_cells_side_by_side_and_second_derivatives(x64, accelerator, monkeypatch):
    monkeypatch.setattr(capacity, "device_bytes", lambda: 2.5 * 6 * 36 * 40 * 8 // 0.4)
    cells = CELLS[..., :8]
    found = jax.jit(jax.vmap(jax.hessian(lambda x, cell: ours(x, cell, tol=1e-13)), (None, 0)))(X, cells)
    for cell, hessian in zip(cells, found, strict=True):
        expected = differences(lambda x, cell=cell: differences(lambda x: theirs(x, cell), x, 1e-3), X, 1e-3)
        np.testing.assert_allclose(hessian, expected, rtol=2e-4)


@pytest.mark.slow
def test_a_plain_call_steps_through_batches_of_loads(x64, accelerator, monkeypatch):
    monkeypatch.setattr(stepwise, "_LEAST_VOXELS", 0)
    monkeypatch.setattr(stepwise, "_SECONDS_PER_CALL", 1e-6)
    reports, tensors = [], np.array([hooke(70, 0.2), hooke(0, 0)])
    with stepwise.observed(reports.append):
        found = jh.homogenize(CELLS[0], [STIFF, jh.isotropic(E=0.0)], boundary="affine", tol=1e-10)
    assert tensor_error(found.stiffness, finite_elements(tensors[CELLS[0]], "stabilized", affine=True)[0]) < 1e-9
    assert sorted(report.load for report in reports if report.done) == list(range(6))


def test_a_large_smooth_cell_is_set_up_and_solved_without_long_loops(monkeypatch):
    monkeypatch.setattr(capacity, "on_cpu", lambda: False)
    monkeypatch.setattr(capacity, "device_bytes", lambda: 24 * 2**30)
    cell = jax.ShapeDtypeStruct((128, 128, 128), "float32")
    program = str(jax.make_jaxpr(lambda cell: jh.homogenize(cell, [STIFF, jh.isotropic(E=3.0, nu=0.3)]))(cell))
    assert max(int(text.split()[0]) for text in program.split(" length=")[1:]) < 16
    # All six loads and all three components in one transform.
    assert "c64[6,3,128,128,65]" in program


def test_a_batch_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(capacity, "available_bytes", lambda device=None: 10**9)
    with pytest.raises(MemoryError, match=r"batch of 1000 cells.*jh\.batched"):
        jax.eval_shape(jax.vmap(lambda cell: ours(X, cell)), jax.ShapeDtypeStruct((1000, 64, 64, 64), "int8"))


def test_the_default_device_decides_the_branch(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert not capacity.on_cpu()
    for device in jax.devices("cpu")[0], "cpu":
        with jax.default_device(device):
            assert capacity.on_cpu()


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/step/memory.max": "max",
                "job/memory.max": "9000",
                "job/memory.current": "5000",
                "job/memory.stat": "anon 4\ninactive_file 1000",
            },
        ),
        (
            "5:cpu:/\n4:memory:/slurm/job",
            {
                "memory/slurm/job/memory.limit_in_bytes": "7000",
                "memory/slurm/job/memory.usage_in_bytes": "2500",
                "memory/slurm/job/memory.stat": "total_inactive_file 500",
            },
        ),
    ],
    ids=["version 2", "version 1"],
)
def test_control_groups_limit_the_memory(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"cgroup": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(capacity, "_CGROUPS", tmp_path)
    monkeypatch.setattr(capacity, "_MEMBERSHIP", tmp_path / "cgroup")
    assert capacity.available_bytes() == 5000
