import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxhom.geometry import fibers, short_fibers, spheres

KEY = jax.random.key(0)
SHAPE = (32, 32, 32)


@given(st.integers(0, 1000), st.floats(0, 0.3), st.floats(0, 0.3))
def test_a_higher_fraction_adds_to_a_lower_one(seed, first, second):
    key, fractions = jax.random.key(seed), sorted([first, second])
    for smooth, tolerance in [(False, 3e-3), (True, 1e-6)]:
        low, high = (np.asarray(spheres(key, SHAPE, fraction, smooth=smooth)) for fraction in fractions)
        assert (low <= high + 1e-6).all() and low.min() >= 0 and high.max() <= 1
        np.testing.assert_allclose([low.mean(dtype=float), high.mean(dtype=float)], fractions, atol=tolerance)


@pytest.mark.parametrize("fraction", [0.4, 0.5])
def test_spheres_go_past_adsorption(fraction):
    assert spheres(KEY, SHAPE, fraction).mean() == pytest.approx(fraction, abs=3e-3)
    assert spheres(KEY, SHAPE, fraction, smooth=True).mean() == pytest.approx(fraction, abs=1e-5)


def test_labels_do_not_wait_for_a_whole_sphere():
    counts = [int(spheres(KEY, SHAPE, fraction).sum()) for fraction in np.linspace(0.2, 0.204, 9)]
    assert (np.diff(counts) > 0).all()


def test_keys_give_different_packings_and_old_style_keys_the_same():
    cell = spheres(KEY, SHAPE, 0.2)
    assert (cell * spheres(jax.random.key(1), SHAPE, 0.2)).mean() < 0.07
    np.testing.assert_array_equal(spheres(jax.random.PRNGKey(0), SHAPE, 0.2), cell)


def test_traced_labels_equal_eager_ones_or_are_flagged():
    fractions = [0.0, 0.2, 0.45, 0.6, -0.1, np.nan]
    keys = jax.random.split(KEY, len(fractions))
    cells = jax.jit(jax.vmap(lambda key, fraction: spheres(key, SHAPE, fraction)))(keys, jnp.array(fractions))
    for i in range(3):
        np.testing.assert_array_equal(cells[i], spheres(keys[i], SHAPE, fractions[i]))
    assert (cells[3:] == -1).all()


def test_traced_shares_have_the_derivative_of_their_differences():
    def cell_and_slope(fraction):
        return jax.jvp(lambda f: spheres(KEY, SHAPE, f, smooth=True), (fraction,), (jnp.ones_like(fraction),))

    one_sphere = 4 / 3 * np.pi * 0.1**3
    fractions = [0.0, 0.2, 10 * one_sphere, 0.45, 0.6]
    cells, slopes = map(np.asarray, jax.jit(jax.vmap(cell_and_slope))(jnp.array(fractions)))
    np.testing.assert_allclose(slopes[:4].mean(axis=(1, 2, 3)), 1, rtol=1e-4)
    for i in range(4):
        np.testing.assert_allclose(cells[i], spheres(KEY, SHAPE, fractions[i], smooth=True), atol=1e-4)
    difference = (spheres(KEY, SHAPE, 0.2 + 5e-6, smooth=True) - spheres(KEY, SHAPE, 0.2 - 5e-6, smooth=True)) / 1e-5
    assert np.abs(difference - slopes[1]).mean() < 0.02
    assert np.isnan(cells[4]).all() and np.isnan(slopes[4]).all()


def test_max_fraction_nests_fibers_across_the_jamming_of_adsorption():
    fractions = [0.1, 0.4, 0.55, 0.6, 0.7]
    cells = np.array([fibers(KEY, (64, 3, 48), f, 0.06, axis=1, smooth=True, max_fraction=0.7) for f in fractions])
    np.testing.assert_allclose(cells.mean(axis=(1, 2, 3)), fractions, atol=1e-5)
    assert (np.diff(cells, axis=0) >= 0).all()
    assert (cells == cells[:, :, :1]).all()


@pytest.mark.slow
def test_a_key_stands_for_the_same_fibers_on_any_grid_and_in_any_precision():
    coarse = [np.asarray(fibers(KEY, (1, 32, 32), fraction))[0] for fraction in (0.3, 0.6)]
    with jax.enable_x64():
        fine = [np.asarray(spheres(KEY, (96, 96), fraction)) for fraction in (0.3, 0.6)]
    np.testing.assert_array_equal(np.array(fine)[:, 1::3, 1::3], coarse)
    assert fine[1].mean() == pytest.approx(0.6, abs=5e-3)


def test_short_fibers_run_along_their_axis_until_spread():
    def crossings(spread):
        cell = np.asarray(short_fibers(KEY, (96, 96), 0.3, 0.02, 0.2, spread=spread, axis=1))
        assert cell.mean() == pytest.approx(0.3, abs=0.01)
        return np.count_nonzero(np.diff(cell, axis=0)) / np.count_nonzero(np.diff(cell, axis=1))

    assert crossings(0.0) == pytest.approx(5, rel=0.15)
    assert crossings(1.0) == pytest.approx(1, rel=0.3)


def test_jamming_is_an_error_that_names_the_fraction_reached():
    # Two of these discs cannot be 0.8 apart in a periodic unit square.
    with pytest.raises(ValueError, match=f"jam at a fraction of {np.pi * 0.4**2:.4f}, short of the 0.6"):
        fibers(KEY, (16, 16), 0.6, 0.4)


@pytest.mark.slow
def test_traced_jamming_is_flagged():
    assert (jax.jit(lambda fraction: fibers(KEY, (16, 16), fraction, 0.4))(0.6) == -1).all()


@pytest.mark.slow
def test_large_grid():
    assert np.mean(spheres(KEY, (256, 256, 256), 0.5), dtype=float) == pytest.approx(0.5, abs=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("spread", [0.0, 1.0])
def test_smooth_short_fibers_in_three_dimensions(spread):
    cells = jax.vmap(lambda f: short_fibers(KEY, SHAPE, f, spread=spread, smooth=True))(jnp.array([0.1, 0.4]))
    np.testing.assert_allclose(cells.mean(axis=(1, 2, 3)), [0.1, 0.4], atol=1e-5)
