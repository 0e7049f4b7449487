import jax
import jax.numpy as jnp
import numpy as np
import pytest
from oracles import finite_elements, hooke

import jaxhom as jh

CELL = np.random.default_rng(0).integers(0, 2, (5, 6, 7))
PHASES = [jh.isotropic(E=3.0, nu=0.4), jh.isotropic(E=70.0, nu=0.2)]
TENSORS = np.array([hooke(3, 0.4), hooke(70, 0.2)])
SPACING = (0.7, 1.0, 1.6)
LOAD = np.array([1.0, -0.3, 0.2, 0.5, 0, -0.8]) * 1e-3


def test_fields_match_finite_elements_in_float32():
    C, localization = finite_elements(TENSORS[CELL], "hex8", SPACING)
    strain = localization @ LOAD
    stress = (TENSORS[CELL] @ strain[..., None])[..., 0]
    fields = jh.solve(CELL, PHASES, strain=LOAD, scheme="hex8", spacing=SPACING)
    assert np.sum((fields.strain - strain) * (fields.stress - stress)) <= fields.error**2 * np.sum(strain * stress)
    np.testing.assert_allclose(fields.mean_stress, C @ LOAD, atol=1e-4 * abs(C @ LOAD).max())
    np.testing.assert_allclose(fields.phase_strain, [strain[CELL == r].mean(0) for r in (0, 1)], atol=1e-7)
    np.testing.assert_allclose(fields.phase_stress, [stress[CELL == r].mean(0) for r in (0, 1)], atol=3e-6)
    principal = np.linalg.eigvalsh(stress[..., [[0, 5, 4], [5, 1, 3], [4, 3, 2]]])
    np.testing.assert_allclose(fields.von_mises, np.sqrt(4.5 * principal.var(-1)), rtol=2e-3)

    # The stretch of a voxel's four edges along x is its strain, away from the cell's far faces.
    edges = np.diff(fields.displacement[..., 0], axis=0) / SPACING[0]
    stretch = (edges[:, 1:, 1:] + edges[:, :-1, 1:] + edges[:, 1:, :-1] + edges[:, :-1, :-1]) / 4
    np.testing.assert_allclose(stretch, fields.strain[:-1, :-1, :-1, 0], atol=1e-8)


def test_uniaxial_stress_under_a_prescribed_stretch(x64):
    S = np.linalg.inv(finite_elements(TENSORS[CELL], "rotated")[0])
    fields = jh.solve(CELL, PHASES, strain=[0.01, *[None] * 5], stress=[None, 0, 0, 0, 0, 0], tol=1e-8)
    np.testing.assert_allclose(fields.mean_strain, 0.01 * S[0] / S[0, 0], atol=1e-10)
    np.testing.assert_allclose(fields.mean_stress, [0.01 / S[0, 0], 0, 0, 0, 0, 0], atol=1e-8)


def test_stress_on_stacked_sheets():
    cell = np.zeros((3, 2, 8), int)
    cell[..., :2] = 1
    porous = [jh.isotropic(E=2e11, nu=0.3), jh.isotropic(E=0.0)]
    fields = jh.solve(cell, porous, stress=[3e6, 0, 0, 0, 0, 0], scheme="fourier")
    np.testing.assert_allclose(fields.von_mises, 4e6 * (1 - cell), rtol=1e-4)
    np.testing.assert_allclose(fields.displacement[2, 0, 0, 0] - fields.displacement[0, 0, 0, 0], 4e-5, rtol=1e-4)
    with pytest.raises(ValueError, match="carries no load"):
        jh.solve(cell, porous, stress=[0, 0, 1, 0, 0, 0], scheme="fourier")


def test_fields_are_differentiable_in_load_and_moduli(x64):
    weights = np.random.default_rng(1).normal(size=(*CELL.shape, 6))

    def expected(E):
        return np.einsum(
            "xyzi,xyzij->j", weights, finite_elements(np.array([hooke(E, 0.4), TENSORS[1]])[CELL], "rotated")[1]
        )

    def probe(E, load):
        phases = [jh.isotropic(E=E, nu=0.4), PHASES[1]]
        return (weights * jh.solve(CELL, phases, strain=load, tol=1e-7).strain).sum()

    slopes = jax.jit(jax.grad(probe, (0, 1)))
    by_modulus, by_load = slopes(3.0, jnp.asarray(LOAD))
    np.testing.assert_allclose(by_load, expected(3.0), rtol=1e-4)
    assert by_modulus == pytest.approx((expected(3.001) - expected(2.999)) @ LOAD / 0.002, rel=1e-4)
    np.testing.assert_allclose(slopes(3.0, jnp.zeros(6))[1], expected(3.0), rtol=1e-4)
