import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize

from jaxhom.geometry import fiber

SHAPE = (3, 12, 9)


def covered(radius, x0, x1, y0, y1):
    """Area of a rectangle inside the circle about the origin, by quadrature."""

    def height(x):
        top = np.sqrt(max(radius**2 - x**2, 0))
        return max(min(top, y1) - max(-top, y0), 0)

    kinks = [s * np.sqrt(radius**2 - y**2) for y in (0, y0, y1) if abs(y) < radius for s in (-1, 1)]
    return integrate.quad(height, x0, x1, points=[x for x in kinks if x0 < x < x1], epsabs=1e-12)[0]


def radius_for(fraction, a, b):
    return optimize.brentq(lambda r: covered(r, -a / 2, a / 2, -b / 2, b / 2) - fraction * a * b, 0, a + b)


@pytest.mark.parametrize("fraction", [0.003, 0.3, 0.7, 0.97])
def test_shares_are_the_areas_of_pixels_inside_the_circle(x64, fraction):
    radius = radius_for(fraction, 12, 9)
    expected = [[covered(radius, x, x + 1, y, y + 1) for y in np.arange(9) - 4.5] for x in np.arange(12) - 6]
    np.testing.assert_allclose(fiber(SHAPE, fraction, smooth=True)[0], expected, atol=1e-8)


@pytest.mark.parametrize("fraction", [0.2, 0.6, 0.9])
def test_labels_are_the_centers_inside_the_circle(fraction):
    x = np.arange(64) - 31.5
    np.testing.assert_array_equal(fiber((64, 64), fraction), np.hypot(x[:, None], x) < radius_for(fraction, 64, 64))


@given(st.floats(0, 1))
def test_smooth_cell_has_the_mean_asked_for_and_is_constant_along_its_axis(fraction):
    cell = np.asarray(fiber(SHAPE, fraction, smooth=True))
    assert cell.mean() == pytest.approx(fraction, abs=1e-6)
    assert cell.min() >= 0 and cell.max() <= 1
    assert (cell == cell[0]).all()


def test_ends_of_the_range_are_one_phase():
    for smooth in (False, True):
        assert (fiber(SHAPE, 0.0, smooth=smooth) == 0).all()
        assert (fiber(SHAPE, 1.0, smooth=smooth) == 1).all()


def test_axis_and_thin_shapes_show_the_same_section():
    section = fiber(SHAPE, 0.4)[0]
    np.testing.assert_array_equal(fiber((12, 2, 9), 0.4, axis=1)[:, 1], section)
    np.testing.assert_array_equal(fiber((12, 9, 1), 0.4, axis=2)[..., 0], section)
    np.testing.assert_array_equal(fiber((12, 9), 0.4), section)


@pytest.mark.slow
def test_float32_holds_on_a_fine_grid():
    single = np.asarray(fiber((1024, 1024), 0.6, smooth=True))
    with jax.enable_x64():
        np.testing.assert_allclose(single, fiber((1024, 1024), 0.6, smooth=True), atol=1e-3)


def test_derivatives_match_finite_differences(x64):
    weights = np.random.default_rng(0).random(SHAPE)

    def measure(fraction):
        return (weights * fiber(SHAPE, fraction, smooth=True) ** 2).mean()

    for fraction in (0.31, 0.9):
        below, at, above = (float(measure(fraction + step)) for step in (-1e-5, 0, 1e-5))
        assert jax.grad(measure)(fraction) == pytest.approx((above - below) / 2e-5, rel=1e-6)
        assert jax.hessian(measure)(fraction) == pytest.approx((above - 2 * at + below) / 1e-10, rel=1e-3)
    looped = jax.hessian(lambda fractions: jax.lax.map(measure, fractions).sum())(jnp.array([0.9]))
    assert looped[0, 0] == pytest.approx((above - 2 * at + below) / 1e-10, rel=1e-3)


def test_gradient_is_finite_at_the_ends_and_where_fibers_touch():
    gradient = jax.jit(jax.vmap(jax.grad(lambda fraction: fiber((16, 16), fraction, smooth=True).mean())))
    np.testing.assert_allclose(gradient(jnp.array([0, 1e-9, np.pi / 16, np.pi / 4, 1 - 1e-7, 1])), 1, rtol=1e-5)


def test_traced_bad_fraction_is_flagged():
    fractions = jnp.array([-0.1, 1.1, jnp.nan, 0.5])
    labels, shares = jax.jit(jax.vmap(lambda f: (fiber(SHAPE, f), fiber(SHAPE, f, smooth=True))))(fractions)
    assert (labels[:3] == -1).all() and np.isnan(shares[:3]).all()
    np.testing.assert_array_equal(labels[3], fiber(SHAPE, 0.5))
