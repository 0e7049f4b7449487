"""Mirrored and held faces, against finite elements assembled on the mirrored cell or with their faces held."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import finite_elements, hooke, tensor_error
from scipy.spatial.transform import Rotation
from weighted_stiffness import WEIGHTS, X, differences, ours

import jaxhom as jh
from jaxhom.solver.schemes import waves

CELL = np.random.default_rng(0).integers(0, 2, (3, 4, 5))
SLICE = np.random.default_rng(1).integers(0, 2, (1, 6, 7))
PHASES = [jh.isotropic(E=3.0, nu=0.4), jh.isotropic(E=70.0, nu=0.2)]
TENSORS = np.array([hooke(3, 0.4), hooke(70, 0.2)])
SPACING = (0.7, 1.0, 1.6)
slow = pytest.mark.slow


def mirrored(cell):
    return np.pad(cell, [(0, n * (n > 1)) for n in cell.shape], "symmetric")


def expected(tensors, cell, scheme, boundary, spacing=(1, 1, 1)):
    whole = mirrored(cell) if boundary == "mirror" else cell
    return finite_elements(tensors[whole], scheme, spacing, affine=boundary == "affine")


@pytest.mark.parametrize(
    ("boundary", "scheme"),
    [
        ("mirror", "stabilized"),
        ("affine", "rotated"),
        *(pytest.param(b, s, marks=slow) for b, s in [("mirror", "rotated"), ("mirror", "hex8"), ("affine", "hex8")]),
    ],
)
@given(seed=st.integers(0, 2**31), exponent=st.floats(-3, 3), nu=st.tuples(*[st.floats(-0.5, 0.49)] * 2))
def test_stiffness_within_the_stated_error(boundary, scheme, seed, exponent, nu):
    rng = np.random.default_rng(seed)
    cell, spacing = rng.integers(0, 2, CELL.shape), rng.uniform(0.5, 2, 3)
    constants = (1.0, nu[0]), (10**exponent, nu[1])
    C = expected(np.array([hooke(*pair) for pair in constants]), cell, scheme, boundary, spacing)[0]
    with jax.enable_x64():
        phases = [jh.isotropic(E=E, nu=nu) for E, nu in constants]
        result = jh.homogenize(cell, phases, scheme=scheme, spacing=spacing, tol=1e-6, boundary=boundary)
    assert tensor_error(result.stiffness, C) <= float(result.error) + 1e-9 <= 1e-6 + 1e-9


@pytest.mark.parametrize("boundary", ["mirror", pytest.param("affine", marks=slow)])
def test_fields_and_their_means(x64, boundary):
    C, localization = expected(TENSORS, SLICE, "rotated", boundary, SPACING)
    stress, whole = np.array([1.0, -0.3, 0.2, 0.5, 0.1, -0.8]), mirrored(SLICE) if boundary == "mirror" else SLICE
    strain = localization @ np.linalg.solve(C, stress)
    fields = jh.solve(SLICE, PHASES, stress=stress, spacing=SPACING, tol=1e-8, boundary=boundary)
    np.testing.assert_allclose(fields.strain, strain[:, :6, :7], atol=1e-7)
    np.testing.assert_allclose(fields.mean_stress, stress, atol=1e-7)
    np.testing.assert_allclose(fields.phase_strain, [strain[whole == r].mean(0) for r in (0, 1)], atol=1e-7)
    edges = np.diff(fields.displacement[0, ..., 1], axis=0) / SPACING[1]
    np.testing.assert_allclose((edges[:, 1:] + edges[:, :-1]) / 2, strain[0, :5, :6, 1], atol=1e-7)


@pytest.mark.parametrize("boundary", ["affine", pytest.param("mirror", marks=slow)])
def test_conduction_in_a_porous_cell(boundary):
    k = expected(np.array([4 * np.eye(3), np.zeros((3, 3))]), CELL, "stabilized", boundary)[0]
    assert tensor_error(jh.conductivity(CELL, [4.0, 0.0], boundary=boundary).conductivity, k) < 1e-4


@slow
@pytest.mark.parametrize("boundary", ["mirror", "affine"])
def test_expansion_obeys_levins_formula(x64, boundary):
    S, (S0, S1) = np.linalg.inv(expected(TENSORS, SLICE, "rotated", boundary)[0]), np.linalg.inv(TENSORS)
    alpha = np.outer([6e-5, 1e-5], [1, 1, 1, 0, 0, 0])
    found = jh.thermal_expansion(SLICE, PHASES, [6e-5, 1e-5], tol=1e-12, boundary=boundary).expansion
    np.testing.assert_allclose(found, alpha[0] + (S - S0) @ np.linalg.solve(S1 - S0, alpha[1] - alpha[0]), atol=1e-14)


@slow
@pytest.mark.parametrize("boundary", ["mirror", "affine"])
def test_first_and_second_derivatives(x64, boundary):
    def theirs(x):
        return (WEIGHTS * expected(np.array([hooke(*x), TENSORS[1]]), SLICE, "stabilized", boundary)[0]).sum()

    slope = jax.grad(lambda x: ours(x, SLICE, boundary=boundary, scheme="stabilized", tol=1e-13))
    gradient, curvature = jax.jit(lambda x: (slope(x), jax.jacfwd(slope)(x)))(X)
    np.testing.assert_allclose(gradient, differences(theirs, X), rtol=1e-5)
    np.testing.assert_allclose(curvature, differences(lambda x: differences(theirs, x, 1e-3), X, 1e-3), rtol=2e-4)


@slow
def test_a_mirror_reflects_an_anisotropic_material_too(x64):
    fiber = jh.transversely_isotropic(E1=230.0, E2=15.0, G12=20.0, nu12=0.2, nu23=0.4)
    turn, cell = Rotation.random(random_state=1).as_matrix(), np.broadcast_to(SLICE[:, :1], (1, 3, 7))
    signs = [np.diag([1.0, y, z]) for y in (1, -1) for z in (1, -1)]
    tensors = np.array([[TENSORS[0], jh.rotate(fiber, sign @ turn).stiffness] for sign in signs])
    quadrant = 2 * (np.arange(6) >= 3)[:, None] + (np.arange(14) >= 7)
    C = finite_elements(tensors[quadrant, mirrored(cell)], "rotated")[0]
    found = jh.homogenize(cell, [PHASES[0], jh.rotate(fiber, turn)], boundary="mirror", tol=1e-10)
    assert tensor_error(found.stiffness, C) < 1e-9


@slow
def test_partly_filled_voxels_on_the_faces():
    cell = np.asarray(jh.geometry.fiber((1, 24, 24), 0.5, smooth=True))[:, 5:20, 8:]
    whole = np.asarray(jh.homogenize(mirrored(cell), PHASES, tol=1e-5).stiffness)
    assert tensor_error(jh.homogenize(cell, PHASES, boundary="mirror").stiffness, whole) < 1e-4


@pytest.mark.parametrize(("periodic", "n"), [(True, 7), (True, 8), (False, 6)])
def test_long_axes_have_the_same_waves(monkeypatch, periodic, n):
    values = np.random.default_rng(0).normal(size=(2, n, 3)).astype("float32")

    def transforms(own, odd):
        return [waves.real_transform(values, 1, periodic, own, odd, inverse=inverse) for inverse in (False, True)]

    flags = np.array([[False, False, True, True], [False, True, False, True]])
    by_matrix = jax.jit(jax.vmap(transforms))(*flags)
    monkeypatch.setattr(waves, "_LONGEST_MATRIX", 0)
    np.testing.assert_allclose(jax.jit(jax.vmap(lambda *flags: transforms(*flags)))(*flags), by_matrix, atol=1e-5)


def test_bad_boundaries_are_named():
    with pytest.raises(ValueError, match="'periodic', 'mirror', 'affine'; got 'free'"):
        jh.homogenize(CELL, PHASES, boundary="free")
    with pytest.raises(ValueError, match="periodic cells only"):
        jh.homogenize(CELL, PHASES, boundary="mirror", scheme="fourier")
