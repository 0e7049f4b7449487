import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxhom.geometry import random_field
from jaxhom.geometry.random_fields import gaussian_field

KEY = jax.random.key(0)
SHAPE = (24, 20, 16)


@given(st.integers(0, 1000), st.floats(0, 1), st.floats(0.16, 1))
def test_cells_have_the_fraction_asked_for(seed, fraction, length):
    labels, shares = (random_field(jax.random.key(seed), SHAPE, fraction, length, smooth=s) for s in (False, True))
    assert abs(np.sum(np.asarray(labels)) - fraction * labels.size) < 0.501
    assert np.mean(np.asarray(shares), dtype=float) == pytest.approx(fraction, abs=2e-6)
    assert np.abs(np.asarray(shares) - np.asarray(labels)).mean() < 0.1


def test_half_filled_cells_have_the_arcsine_of_the_correlation():
    """Two normal numbers with correlation c are both negative with probability 1/4 + arcsin(c) / 2 pi."""
    lengths = (0.02, 0.04)
    cells = np.asarray(jax.vmap(lambda key: random_field(key, (100, 80), 0.5, lengths))(jax.random.split(KEY, 40)))
    for axis, lag in [(0, 1), (0, 3), (0, 20), (1, 2), (1, 6)]:
        correlation = np.exp(-((lag / 100 / lengths[axis]) ** 2) / 2)
        both = (cells * np.roll(cells, lag, axis + 1)).mean()
        assert both == pytest.approx(0.25 + np.arcsin(correlation) / (2 * np.pi), abs=0.006)


def test_a_key_stands_for_one_field_on_any_grid_with_any_number_of_modes():
    field = jax.jit(gaussian_field, static_argnums=(1, 3))
    coarse = field(KEY, (8, 6), jnp.full(2, 0.08), (16, 16))
    with jax.enable_x64():
        fine = np.asarray(field(KEY, (24, 18), jnp.full(2, 0.08), (24, 32)))
    np.testing.assert_allclose(fine[1::3, 1::3], coarse, atol=1e-4)


@pytest.mark.slow
def test_traced_length_has_a_derivative_and_is_flagged_below_a_voxel(x64):
    weights = np.random.default_rng(0).random((32, 24))

    @jax.jit
    @jax.value_and_grad
    def measure(length):
        return jnp.mean(weights * random_field(KEY, (32, 24), 3 * length, length, smooth=True))

    np.testing.assert_allclose(measure(0.1)[1], (measure(0.1 + 1e-7)[0] - measure(0.1 - 1e-7)[0]) / 2e-7, rtol=1e-3)
    assert np.isnan(measure(0.02)[0])
