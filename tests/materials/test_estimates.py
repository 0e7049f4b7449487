import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxhom as jh

SOFT, STIFF = jh.isotropic(K=2.0, G=1.0), jh.isotropic(K=30.0, G=20.0)
moduli = st.floats(0.1, 100)


def test_hashin_shtrikman_in_its_original_form(x64):
    def original(a, b, f):
        K = a.K + f / (1 / (b.K - a.K) + 3 * (1 - f) / (3 * a.K + 4 * a.G))
        G = a.G + f / (1 / (b.G - a.G) + 6 * (a.K + 2 * a.G) * (1 - f) / (5 * a.G * (3 * a.K + 4 * a.G)))
        return jh.isotropic(K=K, G=G).stiffness

    lower, upper = jh.hashin_shtrikman_bounds([SOFT, STIFF], [0.7, 0.3])
    np.testing.assert_allclose(lower, original(SOFT, STIFF, 0.3), rtol=1e-12)
    np.testing.assert_allclose(upper, original(STIFF, SOFT, 0.7), rtol=1e-12)
    np.testing.assert_allclose(jh.mori_tanaka([SOFT, STIFF], [0.7, 0.3]), lower, atol=1e-12)


def test_mori_tanaka_fibers_give_the_composite_cylinder_moduli(x64):
    C = jh.mori_tanaka([SOFT, STIFF], [0.6, 0.4], inclusion="fiber")
    k0, k1 = SOFT.K + SOFT.G / 3, STIFF.K + STIFF.G / 3
    assert C[5, 5] == pytest.approx((20 * 1.4 + 0.6) / (20 * 0.6 + 1.4), rel=1e-12)
    assert (C[1, 1] + C[1, 2]) / 2 == pytest.approx(k0 + 0.4 / (1 / (k1 - k0) + 0.6 / (k0 + 1)), rel=1e-12)


@given(moduli, moduli, moduli, moduli, st.floats(0, 1))
def test_bounds_are_ordered(K0, G0, K1, G1, f):
    mixture = [jh.isotropic(K=K0, G=G0), jh.isotropic(K=K1, G=G1)], [1 - f, f]
    with jax.enable_x64():
        chain = [jh.reuss_bound(*mixture), *jh.hashin_shtrikman_bounds(*mixture), jh.voigt_bound(*mixture)]
        as_tensors = jh.reuss_bound([m.stiffness for m in mixture[0]], mixture[1])
    assert np.linalg.eigvalsh(np.diff(chain, axis=0)).min() > -1e-10
    np.testing.assert_allclose(as_tensors, chain[0], atol=1e-9)


def test_voids_zero_the_lower_bounds_and_keep_gradients_finite():
    def bounds(K):
        mixture = [jh.isotropic(K=K, G=1.0), jh.isotropic(E=0.0)], [0.8, 0.2]
        return [jh.isotropic_constants(C).K for C in (jh.reuss_bound(*mixture), *jh.hashin_shtrikman_bounds(*mixture))]

    values, slopes = jax.jit(lambda K: jax.jvp(bounds, (K,), (1.0,)))(2.0)
    assert values == pytest.approx([0, 0, 4 * 2 * 0.8 / (4 + 3 * 2 * 0.2)], rel=1e-5)
    assert slopes == pytest.approx([0, 0, 12.8 / 5.2**2], rel=1e-5)


def test_fractions_must_be_whole():
    with pytest.raises(ValueError, match="add up to 1"):
        jh.voigt_bound([SOFT, STIFF], [0.5, 0.6])
    with pytest.raises(ValueError, match=r"labels \[1, 2\]"):
        jh.voigt_bound({1: SOFT, 2: STIFF}, {0: 0.5, 1: 0.5})
    assert np.isnan(jax.jit(lambda f: jh.voigt_bound([SOFT, STIFF], [0.5, f]))(0.6)).all()


def test_reuss_bound_with_a_fluid_is_that_of_wood():
    def C11(K, fraction=0.2):
        mixture = [jh.cubic(C11=168, C12=121, C44=75), jh.isotropic(K=K, G=0.0)]
        return jh.reuss_bound(mixture, [1 - fraction, fraction])

    wood = 1 / (0.8 / (410 / 3) + 0.2 / 2.25)
    value, slope = jax.jvp(C11, (2.25,), (1.0,))
    np.testing.assert_allclose(value, jh.isotropic(K=wood, G=0).stiffness, atol=1e-4)
    assert slope[0, 0] == pytest.approx(0.2 * wood**2 / 2.25**2, rel=1e-4)
    np.testing.assert_allclose(C11(2.25, 0.0)[0, :4], [168, 121, 121, 0], atol=1e-3)
    np.testing.assert_allclose(C11(0.0), 0, atol=1e-9)


def test_reuss_bound_of_loose_sheets_keeps_the_direction_that_they_share():
    flat, upright = np.diag([2.0, 3, 0, 0, 0, 1]), np.diag([6.0, 0, 5, 0, 1, 0])
    np.testing.assert_allclose(jh.reuss_bound([flat, upright], [0.5, 0.5]), np.diag([3, 0, 0, 0, 0, 0]), atol=1e-5)
    np.testing.assert_allclose(jh.reuss_bound([flat, 1e-9 * flat], [0.5, 0.5]), 2e-9 * flat, atol=1e-14)
