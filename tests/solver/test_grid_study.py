"""`grid_study` against closed forms and limits from much finer grids."""

import warnings

import jax
import numpy as np
import pytest

import jaxhom as jh
from jaxhom.solver.devices.memory import CellTooLargeError
from jaxhom.solver.effective import Homogenized, ThermalExpansion
from jaxhom.solver.grids import GridWarning, grid_study

pytestmark = pytest.mark.filterwarnings("error::jaxhom.solver.grids.GridWarning")

PAPER = [jh.isotropic(E=5000.0, nu=0.3), jh.isotropic(E=231000.0, nu=0.1)]
GLASS = [jh.isotropic(E=3.01, nu=0.394), jh.isotropic(E=76.0, nu=0.23)]


def disc(shape, fraction=0.5):
    x, y = np.ix_(*((np.arange(side) + 0.5) / side - 0.5 for side in shape))
    return (np.pi * (x**2 + y**2) < fraction).astype(np.int32)


def square_array(contrast, f=0.5):
    """Rayleigh's series for the conductivity across a square array of cylinders."""
    T = (1 + contrast) / (1 - contrast)
    return 1 - 2 * f / (T + f - 0.305827 * f**4 * T / (T**2 - 1.402958 * f**8) - 0.013362 * f**8 / T)


def mean_modulus(cell, materials, *, spacing, rotations, expansions=None):
    """Stands in for a solver: the volume's mean shear modulus, on the diagonal."""
    G = {label: float(m.G) for label, m in (materials.items() if isinstance(materials, dict) else enumerate(materials))}
    mean = G[0] + cell.mean() * (G[1] - G[0]) if cell.dtype.kind == "f" else np.vectorize(G.get)(cell).mean()
    if expansions is None:
        return Homogenized(mean * np.eye(6), True, 1, 0.0)
    return ThermalExpansion(np.array([1 / mean] * 5 + [np.nan]), mean * np.eye(6), True, 1, 0.0)


@pytest.mark.parametrize("contrast", [20.0, 0.05])
def test_a_generator_reaches_rayleighs_conductivity(contrast):
    study = grid_study(disc, [1.0, contrast], shape=(20, 20), solver=jh.conductivity, budget=20)
    exact = square_array(contrast)
    np.testing.assert_allclose(study.conductivity.diagonal(), [exact, exact, (1 + contrast) / 2], rtol=3e-3)
    plain = jh.conductivity(disc((20, 20)), [1.0, contrast]).conductivity
    np.testing.assert_array_equal(study.plain.conductivity, plain)
    assert study.grid_error == pytest.approx(abs(float(plain[0, 0]) / exact - 1), rel=0.1) and study.converged
    with pytest.raises(AttributeError, match="has conductivity, not stiffness"):
        _ = study.stiffness


def test_an_arrays_error_is_within_a_factor_of_two_of_rayleighs():
    cell = disc((20, 20))
    study, exact = grid_study(cell, [1.0, 20.0], solver=jh.conductivity), square_array(20.0, cell.mean())
    error = float(study.plain.conductivity[0, 0]) / exact - 1
    assert error / 2 < study.grid_error < 2 * error
    assert abs(study.conductivity[0, 0] / exact - 1) < error


def test_a_porous_array_comes_near_rayleighs_conductivity():
    cell = disc((20, 20))
    study = grid_study(3 + 4 * cell, {3: 1.0, 7: 0.0}, solver=jh.conductivity)
    exact = square_array(0.0, cell.mean())
    error = abs(float(study.plain.conductivity[0, 0]) / exact - 1)
    assert error / 2 < study.grid_error < 2 * error
    assert study.conductivity[0, 0] == pytest.approx(exact, rel=error / 2)


def test_smoothing_opens_no_path_that_the_voxels_cut():
    def bridging(cell, materials, **options):
        return Homogenized(np.diag([1.0, cell.dtype.kind == "f", 1, 1, 1, 1]), True, 1, 0.0)

    with pytest.warns(GridWarning, match="cut on some and whole on others"):
        study = grid_study(disc((20, 20)), [jh.isotropic(E=0.0, nu=0.3), PAPER[0]], solver=bridging)
    np.testing.assert_allclose(study.stiffness, study.plain.stiffness, atol=1e-12)


def test_layers_have_no_error_and_a_cut_stays_cut():
    layers = np.broadcast_to([0, 0, 0, 1, 1, 0, 0], (5, 6, 7))
    study = grid_study(layers, [jh.isotropic(E=1.0, nu=0.25), jh.isotropic(E=0.0, nu=0.3)])
    assert study.grid_error == 0 and study.steady and len(study.shapes) == 1
    assert not study.stiffness[2:5].any()
    assert study.stiffness[0, 0] == pytest.approx(5 / 7 / (1 - 0.25**2), rel=1e-4)


def test_a_generators_labels_may_be_any_two_and_its_expansion_has_a_limit():
    materials = {3: jh.isotropic(K=1.0, G=1.0), 5: jh.isotropic(K=1.0, G=99.0), 8: jh.isotropic(K=1.0, G=3.0)}
    calls = []
    study = grid_study(
        lambda shape: 3 + 5 * disc(shape, 0.4),
        materials,
        shape=(16, 16),
        solver=mean_modulus,
        expansions={3: 1, 5: 2, 8: 3},
        on_grid=lambda *call: calls.append(call),
    )
    np.testing.assert_allclose(study.stiffness, 1.8 * np.eye(6), rtol=1e-3)
    np.testing.assert_allclose(study.expansion, [1 / 1.8] * 5 + [np.nan], rtol=1e-3)
    assert calls == [(index, len(calls), shape) for index, shape in enumerate(study.shapes)]


def test_a_stack_of_materials_serves_as_a_list_does():
    stack, listed = jh.isotropic(K=1.0, G=np.array([1.0, 3.0])), [jh.isotropic(K=1.0, G=G) for G in (1.0, 3.0)]

    def solver(cell, materials, **options):
        return mean_modulus(cell, listed if materials is stack else materials, **options)

    np.testing.assert_allclose(grid_study(disc, stack, shape=(16, 16), solver=solver).stiffness, 2 * np.eye(6), 1e-3)


def test_a_plain_result_and_options_are_passed_on():
    seen = []

    def solver(cell, materials, **options):
        seen.append(options)
        return Homogenized(np.eye(6), True, 1, 0.0)

    plain = Homogenized(np.eye(6), False, 1, 0.0)
    study = grid_study(disc((15, 16)), PAPER, solver=solver, plain=plain, tol=0.01, spacing=(1, 2))
    assert study.plain is plain and not study.converged
    assert seen == [{"spacing": (1, 2), "rotations": None, "tol": 0.01}] * (len(study.shapes) - 1)


def test_coarser_grids_serve_where_finer_ones_do_not_fit():
    def small(cell, materials, **options):
        if cell.size > 32**2:
            raise CellTooLargeError
        return mean_modulus(cell, materials, **options)

    assert max(grid_study(disc, PAPER, shape=(32, 32), solver=small).shapes) == (32, 32)


def noise(shape):
    return np.random.default_rng(0).integers(2, size=shape)


@pytest.mark.parametrize(
    ("cell", "cause"),
    [
        (noise, "another cell on each grid"),
        (noise((16, 16)), "only a voxel thick"),
        (lambda shape: 0.9 * disc(shape, 0.3 if shape[0] == 64 else 0.4), "another pair of them moves the limit"),
    ],
)
def test_no_steady_trend_is_said(cell, cause):
    with pytest.warns(GridWarning, match=f"no steady trend: .*{cause}"):
        study = grid_study(cell, PAPER, shape=(16, 16), solver=mean_modulus)
    assert not study.steady and cause in study.remark


@pytest.mark.parametrize(
    ("cell", "options", "message"),
    [
        (disc, {}, "needs the plain grid's two or three sides"),
        (disc, {"shape": (8, 0)}, "needs the plain grid's two or three sides"),
        (disc, {"shape": (8, 8), "rotations": np.eye(3)}, "return the pair"),
        (lambda shape: disc((8, 8)), {"shape": (8, 8)}, r"the generator gave \(8, 8\)"),
        (disc((8, 8)), {"shape": (9, 9)}, "is for a generator"),
        (disc((8, 8)), {"budget": 0}, "a positive number"),
        (disc((8, 8)), {"rotations": np.eye(3)}, "rotations must have the shape"),
        (np.zeros(8), {}, "A cell is an array"),
        (disc((8, 8)) * 255.0, {}, r"outside \[0, 1\]"),
        (disc((8, 8)) * 2, {}, "label 2 without a material"),
    ],
)
def test_bad_input_is_named(cell, options, message):
    with pytest.raises(ValueError, match=message):
        grid_study(cell, PAPER, **options)


def test_tracing_is_refused():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda cell: grid_study(cell, PAPER).stiffness)(disc((8, 8)))
    with pytest.raises(TypeError, match="outside jit"):
        jax.grad(lambda E: grid_study(disc((8, 8)), [jh.isotropic(E=E, nu=0.3), PAPER[1]]).grid_error)(1.0)


@pytest.mark.slow
def test_a_crop_of_bone_tends_to_the_shape_that_its_gray_levels_show(shared_files):
    from scipy import ndimage

    gray = np.asarray(jh.io.read(shared_files / "Trabecular-Bone-Test.mhd").cell, float)[10:42, 10:42, 10:42]
    phases, options = [jh.isotropic(E=0.0, nu=0.3), jh.isotropic(E=10.0, nu=0.3)], {"boundary": "mirror", "tol": 1e-3}
    solid = ndimage.zoom(gray, 6, mode="reflect", grid_mode=True) > 19000
    fine = jh.homogenize(solid.reshape(64, 3, 64, 3, 64, 3).mean((1, 3, 5)), phases, **options)
    study = grid_study(gray > 19000, phases, **options)
    np.testing.assert_allclose(study.stiffness.diagonal(), fine.stiffness.diagonal(), rtol=0.03)
    assert study.grid_error > 0.1


@pytest.mark.slow
@pytest.mark.parametrize("smooth", [False, True])
@pytest.mark.parametrize(
    ("phases", "fraction", "E"), [(PAPER, 0.2, 7615), (GLASS, 0.3025, 5.97), (GLASS, 0.496, 10.46)]
)
def test_spheres_reach_their_limit_from_32_voxels(phases, fraction, E, smooth):
    """The limits come from smooth cells of 64 and 128 voxels a side, and are good to about 1 %."""

    def spheres(shape):
        return jh.geometry.spheres(jax.random.key(0), shape, fraction, smooth=smooth)

    study = grid_study(spheres, phases, shape=(32, 32, 32))
    assert jh.isotropic_constants(study.stiffness).E == pytest.approx(E, rel=0.02)
    with warnings.catch_warnings(action="ignore", category=GridWarning):
        scanned = grid_study(spheres((32, 32, 32)), phases)
    assert study.grid_error / 2 < scanned.grid_error < 2 * study.grid_error
