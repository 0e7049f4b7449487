import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxhom as jh
from jaxhom.materials.plane import plane_strain, plane_stress

INSIDE = {"x": [1, 2, 3], "y": [0, 2, 4], "z": [0, 1, 5]}


def test_an_isotropic_plate_and_section():
    steel = jh.isotropic(E=210 * 10**9, nu=0.3)
    assert plane_stress(steel)[:5] == pytest.approx((210e9, 210e9, 210e9 / 2.6, 0.3, 0.3), rel=1e-5)
    assert plane_strain(steel, 2)[:5] == pytest.approx(
        (210e9 / 0.91, 210e9 / 0.91, 210e9 / 2.6, 3 / 7, 3 / 7), rel=1e-5
    )


@given(st.integers(0, 2**31), st.sampled_from("xy"))
def test_plane_stress_is_a_block_of_the_compliance(seed, normal):
    factor = np.random.default_rng(seed).standard_normal((2, 6, 9))
    stiffness, block = factor @ factor.mT, np.ix_([0, 1], INSIDE[normal], INSIDE[normal])
    S, plate = np.linalg.inv(stiffness)[block], plane_stress(stiffness, normal)
    np.testing.assert_allclose(plate.stiffness, np.linalg.inv(S), atol=2e-4)
    moduli = [1 / S[:, i, i] for i in range(3)]
    np.testing.assert_allclose(plate[:5], [*moduli, -S[:, 0, 1] * moduli[0], -S[:, 0, 1] * moduli[1]], atol=1e-3)


def test_the_section_across_a_fiber_is_isotropic():
    fiber = jh.transversely_isotropic(E1=230.0, E2=15.0, G12=20.0, nu12=0.2, nu23=0.4)
    section = plane_strain(fiber, "X")
    assert section.E1 == pytest.approx(1 / (1 / 15 - 0.2**2 / 230), rel=1e-5)
    assert (section.E2, section.G12) == pytest.approx((float(section.E1), 15 / 2.8), rel=1e-5)


def test_a_plate_between_voids_is_in_plane_stress_already():
    sheet = np.zeros((6, 6), np.float32)
    sheet[:2, :2], sheet[5, 5] = np.array([[1, 0.25], [0.25, 1]]) * 3 / (1 - 0.25**2), 1.2
    values, slopes = jax.jvp(plane_stress, (sheet,), (sheet,))
    assert values[:5] == pytest.approx((3, 3, 1.2, 0.25, 0.25), rel=1e-5)
    assert slopes[:5] == pytest.approx((3, 3, 1.2, 0, 0), abs=1e-5)


@pytest.mark.parametrize("normal", [3, "xy", True, (0, 0, 1)])
def test_a_normal_is_an_axis(normal):
    with pytest.raises(ValueError, match="normal must be"):
        plane_stress(np.eye(6), normal)
