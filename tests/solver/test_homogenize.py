"""The discrete problem against assembled finite elements, and the symmetries it must have."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from oracles import VOIGT, benchmark_cell, finite_elements, hooke, layered, tensor_error
from scipy.spatial.transform import Rotation

import jaxhom as jh

SHAPE = (5, 6, 7)
CELL = np.random.default_rng(0).integers(0, 2, SHAPE)
PHASES = [jh.isotropic(E=3.0, nu=0.4), jh.isotropic(E=70.0, nu=0.2)]
TENSORS = np.array([hooke(3, 0.4), hooke(70, 0.2)])
NINE = dict(E1=140.0, E2=11.0, E3=9.0, G12=5.5, G13=4.5, G23=3.2, nu12=0.3, nu13=0.25, nu23=0.42)
SPACING = (0.7, 1.0, 1.6)


@pytest.mark.parametrize("scheme", ["rotated", "hex8"])
@given(seed=st.integers(0, 2**31), exponent=st.floats(-4, 4), nu=st.tuples(*[st.floats(-0.5, 0.49)] * 2))
def test_random_cells_match_finite_elements_within_the_stated_error(scheme, seed, exponent, nu):
    rng = np.random.default_rng(seed)
    cell, spacing = rng.integers(0, 2, SHAPE), rng.uniform(0.5, 2, 3)
    constants = (1.0, nu[0]), (10**exponent, nu[1])
    expected = finite_elements(np.array([hooke(*pair) for pair in constants])[cell], scheme, spacing)[0]
    with jax.enable_x64():
        phases = [jh.isotropic(E=E, nu=nu) for E, nu in constants]
        result = jh.homogenize(cell, phases, scheme=scheme, spacing=spacing, tol=1e-6)
    assert tensor_error(result.stiffness, expected) <= float(result.error) + 1e-9 <= 1e-6 + 1e-9


@pytest.mark.parametrize("scheme", ["rotated", "fourier"])
def test_permuting_the_axes_permutes_all_entries(x64, scheme):
    order = (1, 2, 0)
    C = jh.homogenize(CELL, PHASES, scheme=scheme, spacing=SPACING, tol=1e-12).stiffness
    turned = jh.homogenize(CELL.transpose(order), PHASES, scheme=scheme, spacing=np.take(SPACING, order), tol=1e-12)
    rows = [VOIGT.index(tuple(sorted((order[i], order[j])))) for i, j in VOIGT]
    assert np.abs(C).min() > 1e-4
    assert tensor_error(turned.stiffness, np.asarray(C)[np.ix_(rows, rows)]) < 1e-11


@pytest.mark.parametrize("axis", range(3))
def test_the_fourier_scheme_respects_mirrors_on_even_and_odd_axes(x64, axis):
    C, mirrored = (jh.homogenize(c, PHASES, scheme="fourier", tol=1e-12)[0] for c in (CELL, np.flip(CELL, axis)))
    signs = np.array([-1 if pair.count(axis) == 1 else 1 for pair in VOIGT])
    assert tensor_error(mirrored, np.asarray(C) * signs * signs[:, None]) < 1e-11


def test_units_change_nothing():
    def solved(unit, length):
        phases = [jh.isotropic(E=5000 * unit, nu=0.3), jh.isotropic(E=231000 * unit, nu=0.1)]
        result = jh.homogenize(benchmark_cell(32), phases, spacing=(length,) * 3)
        return np.asarray(result.stiffness, float) / unit, result.iterations

    (C, steps), *others = solved(1.0, 1.0), solved(1e6, 1e-6), solved(1e-3, 50.0)
    for other, other_steps in others:
        assert other_steps == steps
        assert tensor_error(other, C) < 2e-6


def test_a_constant_axis_is_solved_on_one_slice(x64):
    # No machine holds this cell, so it can be solved only as a slice.
    cell = np.broadcast_to(CELL[:1], (10**9, 6, 7))
    expected = finite_elements(TENSORS[cell[:2]], "hex8")[0]
    assert tensor_error(jh.homogenize(cell, PHASES, scheme="hex8", tol=1e-10).stiffness, expected) < 1e-9


def test_grains_turned_per_phase_or_per_voxel(x64):
    rotations = Rotation.random(CELL.size, random_state=1).as_matrix()
    crystal, grains = jh.orthotropic(**NINE), np.arange(CELL.size).reshape(SHAPE)
    stack = jh.rotate(crystal, rotations)
    expected = finite_elements(np.asarray(stack.stiffness)[grains], "rotated")[0]
    assert tensor_error(jh.homogenize(grains, stack, tol=1e-10).stiffness, expected) < 1e-9
    per_voxel = jh.homogenize(0 * grains, [crystal], rotations=rotations[grains], tol=1e-10)
    assert tensor_error(per_voxel.stiffness, expected) < 1e-9


def test_the_program_does_not_grow_with_the_number_of_grains():
    def length(grains):
        phases = [TENSORS[0] * (1 + grain / grains) for grain in range(grains)]
        return len(str(jax.make_jaxpr(lambda cell: jh.homogenize(cell, phases))(CELL)).splitlines())

    assert length(3000) < 1.05 * length(20)


@pytest.mark.parametrize("shape", [(1, 1, 1), (2, 3, 4)])
def test_one_phase_gives_its_own_constants(shape):
    def constants(cell, E1):
        found = jh.engineering_constants(jh.homogenize(cell, [jh.orthotropic(**NINE | {"E1": E1})]).stiffness)
        return found.E1, found

    (_, found), slope = jax.jit(jax.value_and_grad(constants, 1, has_aux=True))(np.zeros(shape, int), 140.0)
    assert found._asdict() == pytest.approx(NINE, rel=1e-5)
    assert slope == pytest.approx(1, rel=1e-4)


@pytest.mark.parametrize(("low", "high"), [(1, 2), (0, 255), (87, 182)])
def test_any_labels_serve(x64, low, high):
    cell = np.where(CELL, high, low).astype(np.uint8)
    result = jh.homogenize(cell, {high: PHASES[1], low: PHASES[0]}, tol=1e-8)
    assert tensor_error(result.stiffness, finite_elements(TENSORS[CELL], "rotated")[0]) < 1e-8
    with pytest.raises(ValueError, match=f"label {high} without a material"):
        jh.homogenize(cell, {low: PHASES[0], 7: PHASES[1]})


def test_density_mixing_takes_the_mean_stiffness(x64):
    cell = np.random.default_rng(2).random(SHAPE)
    expected = finite_elements(TENSORS[0] + cell[..., None, None] * (TENSORS[1] - TENSORS[0]), "rotated")[0]
    assert tensor_error(jh.homogenize(cell, PHASES, mixing="density", tol=1e-10).stiffness, expected) < 1e-9


def test_laminate_mixing_is_exact_for_layers_that_cut_voxels(x64):
    for profile, second in itertools.product(([1, 1, 0.3, 0, 0, 0.55], [0, 0, 0.2, 0, 0, 0]), (0, 1)):
        tensors = [TENSORS[0], jh.rotate(jh.orthotropic(**NINE), Rotation.random(random_state=3).as_matrix()).stiffness]
        tensors = [tensors[0], tensors[1] * 1e4**second]
        f = np.mean(profile)
        result = jh.homogenize(np.broadcast_to(np.array(profile)[:, None], (3, 6, 2)), tensors, tol=1e-10)
        assert tensor_error(result.stiffness, layered(tensors, [1 - f, f], 1)) < 1e-9


def test_laminate_mixing_brings_a_coarse_fiber_near_a_fine_one():
    phases = [jh.isotropic(E=3101.0, nu=0.41), jh.isotropic(E=231000.0, nu=0.1)]
    coarse, fine = (
        jh.engineering_constants(jh.homogenize(jh.geometry.fiber((1, n, n), 0.6335, smooth=smooth), phases).stiffness)
        for n, smooth in ((32, True), (384, False))
    )
    assert coarse[:6] == pytest.approx(tuple(map(float, fine[:6])), rel=0.025)


def test_anisotropic_conduction_matches_finite_elements(x64):
    k = np.array([np.diag([1.0, 2, 5]), [[30, 4, -2], [4, 20, 6], [-2, 6, 10]]])
    rotations = Rotation.random(CELL.size, random_state=4).as_matrix().reshape(*SHAPE, 3, 3)
    options = dict(scheme="hex8", spacing=SPACING, rotations=rotations, tol=1e-10)
    expected = finite_elements(rotations @ k[CELL] @ rotations.mT, "hex8", SPACING)[0]
    assert tensor_error(jh.conductivity(CELL, [[1.0, 2, 5], k[1]], **options).conductivity, expected) < 1e-9


@pytest.mark.parametrize("cell", [CELL, np.random.default_rng(5).random((1, 6, 7))], ids=["labels", "laminates"])
def test_thermal_expansion_obeys_levins_formula(x64, cell):
    alpha = np.array([[6e-5, 6e-5, 6e-5, 0, 0, 0], [-1e-6, 1e-5, 1e-5, 0, 0, 0]])
    result = jh.thermal_expansion(cell, PHASES, [6e-5, alpha[1, :3]], tol=1e-12)
    S, (S0, S1) = np.linalg.inv(result.stiffness), np.linalg.inv(TENSORS)
    expected = alpha[0] + (S - S0) @ np.linalg.solve(S1 - S0, alpha[1] - alpha[0])
    np.testing.assert_allclose(result.expansion, expected, atol=1e-14)
    np.testing.assert_array_equal(jh.thermal_expansion(cell, PHASES, [0.0, 0.0]).expansion, 0)


def test_an_isotropic_phase_ignores_its_rotations(x64):
    turns = Rotation.random(CELL.size, random_state=1).as_matrix().reshape(*SHAPE, 3, 3)
    k, nothing = np.array([2 * np.eye(3), np.diag([30.0, 4, 5])]), np.where(CELL[..., None, None], turns, 0)
    options = dict(scheme="hex8", spacing=SPACING, tol=1e-10)
    expected = finite_elements(turns @ k[CELL] @ turns.mT, "hex8", SPACING)[0]
    assert tensor_error(jh.conductivity(CELL, list(k), rotations=nothing, **options).conductivity, expected) < 1e-9
    with pytest.raises(ValueError, match="not orthogonal"):
        jh.conductivity(1 - CELL, list(k), rotations=nothing, **options)


def test_voxels_that_share_an_edge_are_joined_there():
    # As the manual says: a checkerboard in void conducts as its Voigt bound does, where the true value is 0.
    assert jh.conductivity(np.eye(2, dtype=int), [0.0, 1.0]).conductivity[0, 0] == pytest.approx(0.5)


@pytest.mark.parametrize(("shape", "transform"), [((4, 6, 8), "halves"), ((3, 1, 17), "matrices")])
def test_every_transform_gives_the_same_tensor(x64, monkeypatch, shape, transform):
    monkeypatch.setattr("jaxhom.solver.schemes.convolution.fastest_transform", lambda _: transform)
    monkeypatch.setattr("jaxhom.solver.schemes.halves.tasks_for", lambda _: 4)
    cell = np.random.default_rng(3).integers(0, 2, shape)
    found = jh.homogenize(cell, PHASES, spacing=SPACING, tol=1e-10)
    assert tensor_error(found.stiffness, finite_elements(TENSORS[cell], "rotated", SPACING)[0]) < 1e-10
    # Two steps solve a cell of nearly equal phases only if the preconditioner is the exact inverse.
    alike = [PHASES[0], jh.isotropic(E=3.003, nu=0.4)]
    assert jh.homogenize(cell, alike, spacing=SPACING, tol=1e-13).iterations == 2
