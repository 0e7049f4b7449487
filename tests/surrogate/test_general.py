"""The general network against the solver and closed forms, and the error bar of both shipped models."""

import pickle
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxhom as jh
from jaxhom.surrogate import Family, Prediction, Ranges, generate, load, load_dataset, predict, train
from jaxhom.surrogate.data.shapes import KINDS
from jaxhom.surrogate.error_bar import modulus_error
from jaxhom.surrogate.evaluation import stress_error
from jaxhom.surrogate.model import model_file

SHAPE = (16, 16, 16)
SOFT, STIFF, VOID = jh.isotropic(E=1.0, nu=0.35), jh.isotropic(E=20.0, nu=0.2), jh.isotropic(E=0)
PAIR = [SOFT, STIFF]


@pytest.fixture(scope="module")
def net():
    return load(name="general")


@pytest.fixture(scope="module")
def cell():
    """Of a generator that the network was not trained on."""
    return np.asarray(jh.geometry.gyroid(SHAPE, 0.4), np.uint8)


def test_it_is_small_and_has_one_name(net):
    assert model_file(None, "general").stat().st_size < 5e6
    assert load("general") is net
    with pytest.raises(ValueError, match="Choose from periodic, general"):
        load(name="generic")


@pytest.mark.parametrize("materials", [PAIR, PAIR[::-1], [STIFF, VOID]])
def test_either_phase_may_be_the_stiffer_or_a_pore(net, cell, materials):
    found, true = predict(net, cell, materials), jh.homogenize(cell, materials, tol=1e-3).stiffness
    assert stress_error(found.stiffness, true) < 0.04
    assert found.trusted == (found.error <= 0.1)
    assert modulus_error(found.stiffness, true) < found.error < (0.25 if materials[1] is VOID else 0.1)


@given(st.permutations(range(3)), st.sets(st.integers(0, 2)), st.floats(1e-3, 1e9))
def test_it_turns_with_the_cell_and_scales_with_the_unit(net, order, flipped, unit):
    cell = np.random.default_rng(0).integers(2, size=(8, 8, 8), dtype=np.uint8).repeat(2, 0).repeat(2, 1).repeat(2, 2)
    turn = np.eye(3)[order] * np.where(np.isin(range(3), list(flipped)), -1, 1)[:, None]
    scaled = [jh.isotropic(K=unit * phase.K, G=unit * phase.G) for phase in PAIR]
    found = predict(net, np.flip(cell.transpose(order), tuple(flipped)), scaled).stiffness / unit
    expected = jh.rotate(predict(net, cell, PAIR).stiffness, turn).stiffness
    np.testing.assert_allclose(found, expected, atol=2e-3 * expected.max())


def test_it_is_exact_for_one_phase_and_close_to_hills_formula_for_one_shear_modulus(net, cell):
    np.testing.assert_allclose(predict(net, cell, [STIFF, STIFF]).stiffness, STIFF.stiffness, atol=1e-4)
    found = predict(net, cell, [jh.isotropic(K=1.0, G=1.0), jh.isotropic(K=9.0, G=1.0)]).stiffness
    hill = 1 / ((1 - cell.mean()) / (1 + 4 / 3) + cell.mean() / (9 + 4 / 3)) - 4 / 3
    np.testing.assert_allclose(found, jh.isotropic(K=hill, G=1.0).stiffness, atol=5e-3 * float(found.max()))


def test_what_it_does_not_know_is_not_trusted(net, cell):
    unknown = [
        predict(net, cell, [jh.isotropic(E=1e-3, nu=0.3), jh.isotropic(E=3.0, nu=0.3)]),
        predict(net, cell, [jh.isotropic(K=2.0, G=0.0), STIFF]),
        predict(net, cell, PAIR, spacing=(1, 1, 2)),
        predict(net, np.asarray(jh.geometry.spheres(jax.random.key(0), SHAPE, 0.15, 0.2), np.uint8), [VOID, STIFF]),
    ]
    assert [(bool(found.trusted), bool(found.error >= 1)) for found in unknown] == [(False, True)] * 4


def test_a_prediction_still_unpacks_in_two_and_keeps_its_error(net, cell):
    found = predict(net, cell, PAIR)
    _, trusted = found
    assert (trusted, found._fields) == (found.trusted, ("stiffness", "trusted"))
    for copy in jax.jit(lambda x: x)(found), pickle.loads(pickle.dumps(found)), found._replace(trusted=False):
        assert isinstance(copy, Prediction)
        assert copy.error == found.error


def test_a_cell_in_slabs_and_mirrored_faces_are_the_whole_periodic_cell(net, monkeypatch):
    piece = np.asarray(jh.geometry.random_field(jax.random.key(1), (40, 40, 40), 0.35), np.uint8)[:20, :8, :8]
    whole = predict(net, np.pad(piece, [(0, n) for n in piece.shape], "symmetric"), PAIR).stiffness
    monkeypatch.setattr("jaxhom.surrogate.upscaling.network.voxels_at_a_time", lambda: 1)
    np.testing.assert_allclose(predict(net, piece, PAIR, boundary="mirror").stiffness, whole, atol=3e-3 * whole.max())
    with pytest.raises(ValueError, match=r'use load\(name="general"\)'):
        predict(load(), piece, PAIR, boundary="mirror")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shape", "boundary"),
    [
        ((33, 30, 27), "periodic"),
        pytest.param((24, 26, 24), "affine", marks=pytest.mark.xfail(strict=True, reason="a known limit: 5.7 % off")),
        ((50, 45), "mirror"),
        ((7, 6, 10), "periodic"),
    ],
)
def test_any_grid_and_any_faces(net, shape, boundary):
    cell = np.asarray(jh.geometry.random_field(jax.random.key(2), shape, 0.45, 0.12))
    found, true = predict(net, cell, PAIR, boundary=boundary), jh.homogenize(cell, PAIR, boundary=boundary).stiffness
    assert stress_error(found.stiffness, true) < 0.04
    assert modulus_error(found.stiffness, true) < 1.5 * found.error


@pytest.mark.slow
def test_held_faces_are_within_the_error(net):
    rows = []
    for seed in range(20):
        cell = np.asarray(jh.geometry.random_field(jax.random.key(seed), (24, 26, 24), 0.2 + 0.03 * seed, 0.12))
        phases = PAIR[:: 1 - 2 * (seed % 2)]
        found, true = predict(net, cell, phases, boundary="affine"), jh.homogenize(cell, phases, boundary="affine")
        covered = modulus_error(found.stiffness, true.stiffness) <= found.error
        rows.append((stress_error(found.stiffness, true.stiffness), covered))
    error, covered = np.mean(rows, 0)
    assert error < 0.04 and covered >= 0.85


@pytest.mark.slow
def test_derivatives_and_batches(net, monkeypatch, request):
    """Derivatives are those of the converged coarse solve, so the differences are taken of that too."""
    monkeypatch.setattr("jaxhom.surrogate.upscaling.coarse._AIM", 1e-6)
    jax.clear_caches()
    request.addfinalizer(jax.clear_caches)
    smooth = jh.geometry.gyroid(SHAPE, 0.4, smooth=True)

    def modulus(p):
        materials = [jh.isotropic(E=p[0], nu=p[1]), STIFF]
        return jh.engineering_constants(predict(net, smooth ** p[2], materials).stiffness).E1

    point, steps = jnp.array([1.0, 0.3, 1.2]), np.diag([0.03, 0.01, 0.05])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(modulus)))(jnp.vstack([point, point + steps, point - steps]))
    np.testing.assert_allclose(slopes[0], (values[1:4] - values[4:]) / (2 * steps.diagonal()), 0.01, 0.005)
    curvature = jax.jit(lambda p: jax.jvp(jax.grad(modulus), (p,), (jnp.array([1.0, 0, 0]),))[1])(point)
    assert float(curvature[0]) == pytest.approx(float(slopes[1, 0] - slopes[4, 0]) / 0.06, 0.03)


def test_the_precision_can_be_switched_between_predictions(net):
    for double in False, True, False:
        with jax.enable_x64(double):
            slope = jax.value_and_grad(lambda cell: predict(net, cell, PAIR).stiffness[0, 0])
            value, _ = jax.jit(slope).trace(jnp.ones((8, 12, 8))).out_info
        assert value.dtype == (np.float64 if double else np.float32)


def test_it_and_its_gradient_lower_for_cuda(net, monkeypatch):
    monkeypatch.setattr("jaxhom.solver.devices.capacity.on_cpu", lambda: False)
    slope = jax.jit(jax.vmap(jax.grad(lambda cell: predict(net, cell, PAIR).stiffness[0, 0])))
    text = slope.trace(jnp.ones((2, 8, 12, 8))).lower(lowering_platforms=("cuda",)).as_text()
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
    assert "callback" not in text


# The periodic model's error bar.


@pytest.mark.slow
@pytest.mark.parametrize(("contrast", "nu"), [(77, 0.35), (200, 0.49)])
def test_a_chain_of_touching_spheres_is_within_the_error_or_not_trusted(contrast, nu):
    rng, centers = np.random.default_rng(0), [np.array([6.4 * k + 3.2, 16, 16]) for k in range(5)]
    while len(centers) < 36:
        center = rng.uniform(0, 32, 3)
        centers += [center] * int(np.linalg.norm((center - centers + 16) % 32 - 16, axis=1).min() > 7)
    apart = (np.moveaxis(np.indices((32,) * 3), 0, -1)[..., None, :] + 0.5 - centers + 16) % 32 - 16
    cell = (np.linalg.norm(apart, axis=-1) < 3.2).any(-1)
    materials = [jh.isotropic(E=1.0, nu=nu), jh.isotropic(E=contrast, nu=0.2)]
    found = predict(load(), cell, materials)
    assert not found.trusted or modulus_error(found.stiffness, jh.homogenize(cell, materials).stiffness) <= found.error


@pytest.mark.slow
def test_fibers_in_rubber_are_within_the_error_nine_times_in_ten():
    materials, rows = [jh.isotropic(E=1.0, nu=0.49), jh.isotropic(E=100.0, nu=0.2)], []
    for seed in range(40):
        cell = jh.geometry.fibers(jax.random.key(seed), (1, 64, 64), 0.15 + seed / 100)
        found = predict(load(), cell, materials)
        rows.append(
            (modulus_error(found.stiffness, jh.homogenize(cell, materials).stiffness), found.error, found.trusted)
        )
    true, stated, trusted = map(np.array, zip(*rows, strict=True))
    assert np.mean(true <= stated) >= 0.85
    assert not (trusted & (true > 0.1) & (true > stated)).any()


def test_a_stored_model_of_version_2_opens_with_its_error_bar(tmp_path, cell):
    stored = load(Path(__file__).parents[1] / "data" / "model_v2.npz")
    stored.save(tmp_path / "again.npz")
    again = load(tmp_path / "again.npz")
    assert (stored.settings.network, stored.witness.settings.network) == ("periodic", "general")
    assert stored.calibration.weights.shape[1] == 6
    for a, b in zip(*map(jax.tree.leaves, (stored, again)), strict=True):
        np.testing.assert_array_equal(a, b)


# Training.


@pytest.mark.parametrize("kind", KINDS)
@given(seed=st.integers(0, 99), fraction=st.floats(0.1, 0.9), shape=st.sampled_from([SHAPE, (1, 32, 32)]))
def test_every_kind_draws_a_cell_with_at_least_its_fraction(kind, seed, fraction, shape):
    cell = Family(kind, shape=shape, fraction=(fraction, fraction)).completed().draw(np.random.default_rng(seed))
    assert cell.shape == shape
    assert cell.mean() >= fraction - 0.002


@pytest.mark.slow
def test_fine_tuning_lowers_the_error_and_trusts_only_its_materials(net, tmp_path):
    cells = [
        np.roll(np.asarray(jh.geometry.lattice(SHAPE, f, "bcc")), k, 0)
        for k, f in enumerate(np.linspace(0.15, 0.3, 12))
    ]
    generate(tmp_path, cells, ranges=Ranges.pores(), materials=2)
    data = load_dataset(tmp_path)
    settings = jh.surrogate.Settings(**vars(net.settings.for_fine_tuning()) | {"steps": 150, "interval": 50})
    tuned = train(data, settings, start=net, folder=tmp_path / "run")
    unseen, materials = jh.geometry.lattice(SHAPE, 0.21, "bcc"), [VOID, STIFF]
    true = jh.homogenize(unseen, materials).stiffness
    before, after = (
        modulus_error(predict(model, unseen, materials).stiffness, true) for model in (net, load(tmp_path / "run"))
    )
    assert after < before
    assert not predict(tuned, unseen, PAIR).trusted
