"""Viscoelastic phases over frequency."""

import jax
import numpy as np
import pytest

import jaxhom as jh

MATRIX, CORE = jh.laws.prony(jh.isotropic(K=3.0, G=1.0), times=1.0, shear=0.5), jh.isotropic(K=40.0, G=20.0)
FREQUENCIES = np.array([0, 0.3, 1, 1e9])
G = 0.5 + 0.5j * FREQUENCIES / (1 + 1j * FREQUENCIES)


def test_layers_have_the_harmonic_means_of_their_complex_moduli(x64):
    # Laminated voxels, whose tensors are complex too.
    found = jh.complex_stiffness(
        np.array([0, 0, 0.2, 1, 1, 0.2]).reshape(6, 1, 1), [MATRIX, CORE], FREQUENCIES, tol=1e-10
    )
    across = 1 / (0.6 / G + 0.4 / 20)
    np.testing.assert_allclose(found.stiffness[:, 0, 0], 1 / (0.6 / (3 + 4 * G / 3) + 0.4 / (40 + 80 / 3)), 1e-8)
    np.testing.assert_allclose(found.moduli["G23"], 0.6 * G + 0.4 * 20, 1e-8)
    np.testing.assert_allclose(found.storage_modulus["G12"], across.real, 1e-8)
    np.testing.assert_allclose(found.loss_factor["G13"], across.imag / across.real, atol=1e-9)


def test_a_porous_solid_that_relaxes_as_a_whole_keeps_its_loss_factor_and_has_its_gradient(x64):
    cell, solid = (
        np.array(jax.random.bernoulli(jax.random.key(3), 0.2, (6, 5, 1)), np.uint8),
        jh.isotropic(K=3.0, G=1.0),
    )

    def loss(share):
        law = jh.laws.prony(solid, 1.0, share, share)
        tensor = jh.complex_stiffness(cell, [law, jh.isotropic(E=0)], 1.0, tol=1e-10, boundary="mirror").stiffness
        return tensor[5, 5].imag, tensor

    (_, found), slope = jax.value_and_grad(loss, has_aux=True)(0.5)
    elastic = jh.homogenize(cell, [solid, jh.isotropic(E=0)], tol=1e-10, boundary="mirror").stiffness
    np.testing.assert_allclose(found, G[2] * elastic, atol=1e-8)
    assert float(slope) == pytest.approx(float(elastic[5, 5]) / 2, 1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(("double", "rtol"), [(False, 1e-3), (True, 1e-6)])
def test_a_core_of_the_matrixs_shear_modulus_gives_hashins_bulk_modulus(double, rtol):
    """With one G, Hill's formula holds for any geometry, and it is that of the coated sphere."""
    cell = np.pad(np.ones((4, 4, 4), int), 2)
    core = jh.laws.prony(jh.isotropic(K=40.0, G=1.0), times=1.0, shear=0.5)
    with jax.enable_x64(double):
        bulk = complex(jh.complex_stiffness(cell, [MATRIX, core], 1.0).stiffness[:3, :3].mean())
    assert bulk == pytest.approx(3.508936712880 + 0.037718793009j, rtol)


def test_a_law_that_yields_has_no_complex_stiffness():
    with pytest.raises(ValueError, match="label 1 is not linear"):
        jh.complex_stiffness(np.eye(2, dtype=int), [MATRIX, jh.laws.j2(CORE, 1.0)], 1.0)
