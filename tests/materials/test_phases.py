import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

import jaxhom as jh

NINE = dict(E1=140.0, E2=11.0, E3=9.0, G12=5.5, G13=4.5, G23=3.2, nu12=0.3, nu13=0.25, nu23=0.42)
INDEX = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])


@given(st.floats(1e-3, 1e12), st.floats(-0.9, 0.499))
def test_the_three_isotropic_pairs_agree(E, nu):
    lam, G = E * nu / (1 + nu) / (1 - 2 * nu), E / 2 / (1 + nu)
    expected = np.diag([2 * G] * 3 + [G] * 3)
    expected[:3, :3] += lam
    with jax.enable_x64():
        for pair in dict(E=E, nu=nu), dict(lam=lam, G=G), dict(K=lam + 2 * G / 3, G=G):
            np.testing.assert_allclose(jh.isotropic(**pair).stiffness, expected, atol=1e-12 * expected.max())
        assert jh.isotropic_constants(expected)[:2] == pytest.approx((E, nu), rel=1e-9, abs=1e-12)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: jh.isotropic(E=1.0, nu=0.5), "Poisson.*nu=0.5"),
        (lambda: jh.isotropic(E=[1.0, -2.0], nu=0.3), "Young.*E=-2"),
        (lambda: jh.isotropic(E=np.nan, nu=0.3), "E=nan"),
        (lambda: jh.isotropic(E=1.0), "E and nu"),
        (lambda: jh.isotropic(E=1.0, nu=0.3, G=1.0), "got E, nu, G"),
        (lambda: jh.isotropic(lam=-1.0, G=1.0), "not negative"),
        (lambda: jh.isotropic(E="3", nu=0.3), "real number"),
        (lambda: jh.orthotropic(**NINE | dict(nu23=1.3)), "not positive definite"),
        (lambda: jh.cubic(C11=1.0, C12=2.0, C44=1.0), "C12=2"),
        (lambda: jh.rotate(np.eye(6), 2 * np.eye(3)), "orthogonal"),
        (lambda: jh.engineering_constants(np.eye(3)), "6x6"),
    ],
)
def test_bad_constants_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_orthotropic_is_the_inverse_of_the_textbook_compliance(x64):
    S = np.diag([1 / NINE[name] for name in ("E1", "E2", "E3", "G23", "G13", "G12")])
    for i, j in (0, 1), (0, 2), (1, 2):
        S[i, j] = S[j, i] = -NINE[f"nu{i + 1}{j + 1}"] * S[i, i]
    np.testing.assert_allclose(jh.orthotropic(**NINE).stiffness, np.linalg.inv(S), atol=1e-12)
    assert jh.engineering_constants(np.linalg.inv(S))._asdict() == pytest.approx(NINE, rel=1e-12)


@given(st.integers(0, 2**31))
def test_rotate_matches_the_fourth_order_rule(seed):
    R = Rotation.random(random_state=seed).as_matrix()
    with jax.enable_x64():
        C = np.asarray(jh.orthotropic(**NINE).stiffness)
        turned = np.asarray(jh.rotate(C, R).stiffness)
        assert jh.isotropic_constants(turned) == pytest.approx(tuple(map(float, jh.isotropic_constants(C))))
    expected = np.einsum("ia,jb,kc,ld,abcd->ijkl", R, R, R, R, C[INDEX[:, :, None, None], INDEX])
    np.testing.assert_allclose(turned[INDEX[:, :, None, None], INDEX], expected, atol=1e-11)


def test_transverse_isotropy_is_about_x(x64):
    fiber = jh.transversely_isotropic(E1=230.0, E2=15.0, G12=20.0, nu12=0.2, nu23=0.4)
    turned = jh.rotate(fiber, Rotation.from_euler("x", 0.7).as_matrix())
    np.testing.assert_allclose(turned.stiffness, fiber.stiffness, atol=1e-12)


def test_constants_of_a_stack_of_loose_sheets():
    sheet = np.zeros((6, 6))
    sheet[:2, :2], sheet[5, 5] = np.array([[1, 0.25], [0.25, 1]]) * 3 / (1 - 0.25**2), 1.2
    assert jh.engineering_constants(sheet) == pytest.approx((3, 3, 0, 1.2, 0, 0, 0.25, 0, 0), rel=1e-6)
    assert np.isfinite(jax.grad(lambda C: sum(jh.engineering_constants(C)))(jnp.asarray(sheet))).all()
    oblique = jh.engineering_constants(jh.rotate(sheet, Rotation.from_euler("x", 0.7).as_matrix()))
    assert (oblique.E1, oblique.E2, oblique.E3) == pytest.approx((3, 0, 0), abs=1e-4)


def test_a_failed_tensor_gives_no_constants():
    assert np.isnan(jh.engineering_constants(np.full((6, 6), np.nan))).all()
