import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxhom.geometry import gyroid, laminate

SHAPE = (24, 20, 28)


def test_laminate_stacks_its_phases_in_order():
    cell = laminate((2, 7, 3), [1 / 7, 0, 4 / 7, 2 / 7], axis=1)
    np.testing.assert_array_equal(cell, np.broadcast_to(np.array([0, 2, 2, 2, 2, 3, 3])[:, None], (2, 7, 3)))
    np.testing.assert_array_equal(laminate((4, 2), 0.25)[:, 0], [0, 0, 0, 1])


def test_smooth_laminate_cuts_one_voxel():
    np.testing.assert_allclose(laminate((4, 2), [0.6, 0.4], smooth=True)[:, 0], [0, 0, 0.6, 1], atol=1e-6)


@given(st.floats(0, 1))
def test_smooth_cells_have_the_mean_asked_for(fraction):
    for cell in map(np.asarray, (laminate((4, 2), fraction, smooth=True), gyroid(SHAPE, fraction, smooth=True))):
        assert cell.mean(dtype=float) == pytest.approx(fraction, abs=1e-6)
        assert cell.min() >= 0 and cell.max() <= 1


@pytest.mark.parametrize("generator", [laminate, gyroid])
def test_mean_has_slope_one_and_bad_fractions_are_flagged(generator):
    mean_and_slope = jax.jit(jax.vmap(jax.value_and_grad(lambda f: generator(SHAPE, f, smooth=True).mean())))
    means, slopes = mean_and_slope(jnp.array([0, 0.3, 0.5, 1, 1.2]))
    np.testing.assert_allclose(means, [0, 0.3, 0.5, 1, np.nan], atol=1e-5)
    np.testing.assert_allclose(slopes, [1, 1, 1, 1, np.nan], rtol=1e-4)


def test_traced_laminate_with_a_lost_layer_or_a_wrong_sum_is_flagged():
    cells = jax.vmap(lambda f: laminate((4, 2), [0.5, f, 0.5 - jnp.abs(f)]))(jnp.array([0.25, 0.01, -0.25]))
    np.testing.assert_array_equal(cells[:, :, 0], [[0, 0, 1, 2], [-1] * 4, [-1] * 4])


@pytest.mark.parametrize("fraction", [0.1, 0.5, 0.8])
def test_gyroid_is_a_level_set_of_its_formula(fraction):
    x, y, z = np.ix_(*(2 * np.pi * (np.arange(4 * side) + 0.5) / (4 * side) for side in SHAPE))
    height = np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x)
    sampled = (height < np.quantile(height, fraction)).reshape(24, 4, 20, 4, 28, 4).mean(axis=(1, 3, 5))
    labels = np.asarray(gyroid(SHAPE, fraction))
    assert np.abs(gyroid(SHAPE, fraction, smooth=True) - sampled).max() < 0.15
    assert (labels[sampled > 0.7] == 1).all() and (labels[sampled < 0.3] == 0).all()
    assert labels.mean() == pytest.approx(fraction, abs=5e-3)
