import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from jaxhom._base.batch import batched

ON_THREE_DEVICES = """
import chaospy, jax, jax.numpy as jnp, numpy as np
import jaxhom as jh
from jaxhom._base.workers import run_tasks

assert jax.local_device_count() == 3
x = np.arange(1.0, 24.0)

# Each item reports the device that it ran on.
device = lambda: jax.lax.axis_index(jax.sharding.get_abstract_mesh().axis_names[0])
logs, devices = jh.batched(lambda item: (jnp.log(item), device()), chunk=2)(x)
np.testing.assert_allclose(logs, np.log(x), rtol=1e-6)
assert np.bincount(devices).tolist() == [8, 8, 7]

def spread(scale):
    model = lambda p: (scale * jh.batched(lambda k: k * p["x"])(jnp.ones(2)).sum(), device())
    mean, std = (lambda pce: (pce.mean, pce.std))(jh.uq.expand(model, {"x": chaospy.Normal(1, 2)}, order=5))
    return std[0], std[1]

slope, device_spread = jax.jit(jax.grad(spread, has_aux=True))(3.0)
np.testing.assert_allclose(slope, 4, rtol=1e-5)
assert device_spread > 0

# Layers loaded along their plane, with no lateral contraction, have the mean of their moduli.
def safe_modulus(scale):
    def model(p):
        materials = [jh.isotropic(E=scale * p["E"], nu=0.0), jh.isotropic(E=5.0, nu=0.0)]
        return jh.homogenize(np.array([[[0, 0, 1, 1]]]), materials).stiffness[0, 0]

    pce = jh.uq.expand(model, {"E": chaospy.Normal(10, 1)}, order=6, chunk=2)
    return pce.mean - 2 * pce.std

np.testing.assert_allclose(jax.jit(jax.value_and_grad(safe_modulus))(3.0), [14.5, 4], rtol=1e-3)

used = dict(run_tasks(lambda task: jnp.ones(1).device.id, range(6), per_device=True))
assert sorted(used) == list(range(6)) and set(used.values()) == {0, 1, 2}
"""


@settings(max_examples=5)
@given(st.integers(1, 20), st.integers(1, 7))
def test_any_size_and_chunk_give_the_result_of_a_loop(size, chunk):
    scales, rows = np.arange(1.0, size + 1), np.arange(3.0 * size).reshape(size, 3)
    result = batched(lambda scale, data: {"sum": data["row"].sum() / scale}, chunk=chunk)(scales, {"row": rows})
    np.testing.assert_allclose(result["sum"], rows.sum(axis=1) / scales, rtol=1e-6)


def test_memory_does_not_grow_with_the_batch_in_reverse_mode():
    def scratch(size):
        def total(weight):
            return batched(lambda x: jnp.sin(jnp.cumsum(jnp.sin(weight * x * jnp.arange(1e4)))).sum(), chunk=4)(
                jnp.arange(size * 1.0)
            ).sum()

        return jax.jit(jax.grad(total)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert scratch(400) < 1.5 * scratch(8)


def test_unequal_batches_are_refused():
    with pytest.raises(ValueError, match="same, non-empty leading axis"):
        batched(jnp.add)(np.ones(3), np.ones(4))


def test_batches_nodes_and_tasks_are_shared_among_devices():
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    done = subprocess.run([sys.executable, "-c", ON_THREE_DEVICES], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
