"""What the networks do on a device other than a CPU, as far as a CPU can show it."""

import jax
import numpy as np
import pytest

import jaxhom as jh
from jaxhom.solver.devices import capacity
from jaxhom.surrogate import Settings, untrained
from jaxhom.surrogate.networks import stencils
from jaxhom.surrogate.training import updates


def products(lowered):
    return [line for line in lowered.as_text().splitlines() if "dot_general" in line or ".convolution" in line]


def test_slabs_of_the_stencils_in_batches(monkeypatch):
    cell = np.random.default_rng(0).random((12, 4, 4), np.float32)
    monkeypatch.setattr(capacity, "on_cpu", lambda: False)
    assert "length=3" not in str(jax.make_jaxpr(lambda cell: stencils.contact_maps(cell))(cell))
    maps = jax.jit(lambda cell: stencils.contact_maps(cell))(cell)
    gaps = np.roll(cell, 1, 0) * (1 - cell) * np.roll(cell, -1, 0)
    np.testing.assert_allclose(maps[:, 0, 0, :2].T, np.reshape([cell, gaps], (2, 3, -1)).mean(-1), rtol=1e-5)


@pytest.mark.parametrize("network", ["alexnet", pytest.param("periodic", marks=pytest.mark.slow)])
def test_a_prediction_lowers_for_cuda_without_tf32(network, monkeypatch):
    monkeypatch.setattr(capacity, "on_cpu", lambda: False)
    model = untrained(Settings(network=network, units=8, filters=4, layers=1), (8, 8, 12))
    cell, phases = jax.ShapeDtypeStruct((8, 8, 12), "float32"), [jh.isotropic(E=1.0, nu=0.3)] * 2
    found = products(jax.jit(jh.surrogate.predict).trace(model, cell, phases).lower(lowering_platforms=("cuda",)))
    assert found and all("[HIGHEST, HIGHEST]" in line for line in found)


@pytest.mark.slow
def test_a_training_step_has_no_tf32(monkeypatch, tmp_path):
    advance, found = updates.advance, []

    def lowered(*arguments, **options):
        found.extend(products(advance.trace(*arguments, **options).lower(lowering_platforms=("cuda",))))
        raise InterruptedError

    monkeypatch.setattr(updates, "advance", lowered)
    jh.surrogate.generate(tmp_path, jh.surrogate.Family("fiber", shape=(1, 16, 16)), 12)
    with pytest.raises(InterruptedError):
        jh.surrogate.train(jh.surrogate.load_dataset(tmp_path), Settings(network="alexnet", units=8, filters=4))
    assert found and all("[HIGHEST, HIGHEST]" in line for line in found)
