import jax
import numpy as np
import pytest
from oracles import finite_elements, hooke, layered, tensor_error

import jaxhom as jh
from jaxhom.solver.medium.mixing import Layers, laminate
from jaxhom.solver.schemes.physics import ELASTICITY

RNG = np.random.default_rng(0)
CELL = RNG.integers(0, 3, (5, 6, 7))
E, NU = RNG.uniform([1, 10, 100], [3, 30, 200], (60, 3)), RNG.uniform(0.1, 0.45, (60, 3))


def phases(E, nu):
    return [jh.isotropic(E=E[..., r], nu=nu[..., r]) for r in range(E.shape[-1])]


def exact(E, nu, scheme="rotated"):
    return finite_elements(np.array([hooke(*pair) for pair in zip(E, nu, strict=True)])[CELL], scheme)[0]


def test_three_uncertain_phases():
    basis = jh.reduced_basis(CELL, phases(E[:50], NU[:50]), tol=1e-3)
    assert basis.solves < 50 / 3
    assert basis.error <= 1e-3
    stiffness = jax.jit(jax.vmap(lambda E, nu: basis(phases(E, nu))))(E, NU)
    # The last ten points were not among the candidates.
    assert max(tensor_error(stiffness[k], exact(E[k], NU[k])) for k in range(0, 60, 2)) < 1e-3

    slope = jax.grad(lambda nu: basis(phases(E[55], nu))[0, 0])(NU[55])
    expected = [(exact(E[55], NU[55] + h) - exact(E[55], NU[55] - h))[0, 0] / 2e-4 for h in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(slope, expected, rtol=1e-2)

    far = np.array([100.0, 1, 5]), NU[0]
    assert basis.error_at(phases(*far)) > 1e-3
    with pytest.raises(ValueError, match="labels"):
        basis(phases(E[0, :2], NU[0, :2]))


def test_proportional_materials_need_next_to_no_solves():
    scaled = np.linspace(1, 9, 50)[:, None] * E[0], np.tile(NU[0], (50, 1))
    basis = jh.reduced_basis(CELL, phases(*scaled))
    assert basis.solves <= 2
    assert tensor_error(basis(phases(5 * E[0], NU[0])), 5 * exact(E[0], NU[0])) < 1e-3


def test_failures_name_the_candidate():
    with pytest.raises(jh.ConvergenceError, match="max_solves=2") as failure:
        jh.reduced_basis(CELL, phases(E[:50], NU[:50]), max_solves=2)
    assert 0 <= failure.value.candidate < 50
    with pytest.raises(ValueError, match="same number of points"):
        jh.reduced_basis(CELL, [jh.isotropic(E=E[:n, 0], nu=0.3) for n in (1, 4, 5)])


@pytest.mark.slow
def test_laminate_voxels_and_an_anisotropic_fiber():
    cell = jh.geometry.fiber((1, 16, 16), 0.6, smooth=True)
    fiber = jh.transversely_isotropic(E1=230.0, E2=15.0, G12=20.0, nu12=0.2, nu23=0.4)
    basis = jh.reduced_basis(cell, [jh.isotropic(E=E[:, 0], nu=NU[:, 0]), fiber], tol=1e-3)
    for k in range(0, 60, 6):
        materials = [jh.isotropic(E=E[k, 0], nu=NU[k, 0]), fiber]
        assert tensor_error(basis(materials), np.asarray(jh.homogenize(cell, materials, tol=1e-5).stiffness)) < 1e-3


def test_a_void_phase():
    void = jh.isotropic(E=0.0)
    basis = jh.reduced_basis(CELL, [*phases(E[:50, :2], NU[:50, :2]), void], tol=1e-3)
    for k in range(0, 50, 10):
        expected = exact([*E[k, :2], 0], NU[k], "stabilized")
        assert tensor_error(basis([*phases(E[k, :2], NU[k, :2]), void]), expected) < 1e-3


def test_conductivity_of_a_mirrored_cell():
    cell, k = CELL[:1], [E[:, 0], E[:, 1:] @ RNG.uniform(0.1, 1, (2, 3)), 0.0]
    basis = jh.reduced_basis(cell, k, quantity="conductivity", boundary="mirror")
    for point in range(0, 60, 10):
        tensors = np.array([k[0][point] * np.eye(3), np.diag(k[1][point]), np.zeros((3, 3))])
        expected = finite_elements(tensors[np.pad(cell, [(0, 0), (0, 6), (0, 7)], "symmetric")], "stabilized")[0]
        assert tensor_error(basis([k[0][point], k[1][point], 0.0]), expected) < 1e-3


def test_expansion_of_three_phases():
    cell, alpha = CELL[:1], 1e-5 * RNG.uniform([4, 1, -1], [6, 2, 0], (60, 3))
    basis = jh.reduced_basis(cell, phases(E, NU), expansions=list(alpha.T), tol=1e-4)
    for k in range(0, 60, 10):
        tensors = np.array([hooke(*pair) for pair in zip(E[k], NU[k], strict=True)])[cell]
        C, localization = finite_elements(tensors, "rotated")
        # Levin's formula: the thermal stress does the same work on the elastic solutions.
        stress = np.einsum("xyzi,xyzij->j", tensors[..., :3].sum(-1) * alpha[k][cell][..., None], localization)
        found = basis.expansion(phases(E[k], NU[k]), list(alpha[k]))
        np.testing.assert_allclose(found, np.linalg.solve(C, stress / cell.size), atol=2e-8)
        assert tensor_error(basis(phases(E[k], NU[k])), C) < 1e-3
    with pytest.raises(ValueError, match="one expansion a phase"):
        basis.expansion(phases(E[0], NU[0]), [1e-5, 1e-5, [0, 1e-5, 1e-5]])


@pytest.mark.slow
@pytest.mark.parametrize("boundary", ["mirror", "affine"])
def test_a_basis_follows_a_phase_that_turns_into_a_pore(boundary):
    cell = np.asarray(jh.geometry.fiber((1, 16, 16), 0.4, smooth=True))[:, 3:]
    turns = np.broadcast_to([[0.6, -0.8, 0], [0.8, 0.6, 0], [0, 0, 1]], (*cell.shape, 3, 3))
    solid = jh.transversely_isotropic(E1=3.0, E2=1.0, G12=0.5, nu12=0.2, nu23=0.4)
    soft, options = np.array([0, *np.geomspace(1e-5, 1e-1, 9)]), dict(boundary=boundary, rotations=turns)
    basis = jh.reduced_basis(cell, [solid, jh.isotropic(E=soft, nu=0.3)], **options)
    for modulus in soft:
        materials = [solid, jh.isotropic(E=modulus, nu=0.3)]
        assert tensor_error(basis(materials), np.asarray(jh.homogenize(cell, materials, **options).stiffness)) < 1e-3


@pytest.mark.optimized
def test_thousands_of_laminate_voxels_at_once():
    fractions, axes = RNG.uniform(0.1, 0.9, 8192).astype("float32"), RNG.integers(0, 3, 8192)
    tensors, layers = (
        np.array([hooke(0.02, 0.3), hooke(1, 0.2)], "float32"),
        Layers(np.eye(3, dtype="f4")[:, axes], 1.0),
    )
    found = jax.jit(laminate, static_argnums=0)(ELASTICITY, tensors[..., None], fractions, layers)
    for k in range(0, 8192, 257):
        assert tensor_error(found[..., k], layered(tensors, [1 - fractions[k], fractions[k]], axes[k])) < 1e-4


@pytest.mark.slow
def test_smooth_spheres():
    cell = np.asarray(jh.geometry.spheres(jax.random.key(0), (32, 32, 32), 0.2, smooth=True))
    basis = jh.reduced_basis(cell, phases(E[:16, ::2], NU[:16, ::2]))
    for k in 3, 11:
        materials = phases(E[k, ::2], NU[k, ::2])
        assert tensor_error(basis(materials), np.asarray(jh.homogenize(cell, materials).stiffness)) < 1e-3
