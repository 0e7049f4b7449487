import numpy as np
import pytest

import jaxhom as jh

CELL = np.random.default_rng(0).integers(0, 2, (3, 4, 5))
PHASES = [jh.isotropic(E=1.0, nu=0.3), jh.isotropic(E=9.0, nu=0.2)]


@pytest.mark.parametrize(
    ("cell", "materials", "options", "message"),
    [
        (CELL[None], PHASES, {}, "jax.vmap"),
        (CELL[:0], PHASES, {}, r"shape \(0, 4, 5\)"),
        (CELL * 1j, PHASES, {}, "dtype complex"),
        (CELL * 2.0, PHASES, {}, r"0 to 2, outside \[0, 1\].*astype"),
        (CELL / 2, PHASES * 2, {}, "4 materials"),
        (np.where(CELL, np.nan, 0), PHASES, {}, "NaN voxels"),
        (CELL - 1, PHASES, {}, "label -1 without"),
        (CELL * 2**32, PHASES, {}, "32 bits"),
        (CELL, [], {}, "No phases"),
        (CELL, PHASES[0], {}, "list"),
        (CELL, {"0": PHASES[0]}, {}, "integer labels"),
        (CELL, [PHASES[0], 3.0], {}, "6x6"),
        (CELL, [PHASES[0], -np.eye(6)], {}, "label 1 must be.*semidefinite"),
        (CELL, [PHASES[0], np.triu(np.ones((6, 6)))], {}, "label 1 must be.*symmetric"),
        (CELL, [PHASES[0], jh.isotropic(E=[1.0, 2.0], nu=0.3)], {}, "jax.vmap"),
        (CELL, PHASES, {"scheme": "willot"}, "'rotated', 'fourier', 'hex8'"),
        (CELL, PHASES, {"mixing": "voigt"}, "'density'"),
        (CELL, PHASES, {"tol": 0}, "tol=0"),
        (CELL, PHASES, {"max_iter": 0}, "max_iter=0"),
        (CELL, PHASES, {"spacing": (1, 0, 1)}, "spacing=0"),
        (CELL, PHASES, {"spacing": (1, 1)}, "x, y and z"),
        (CELL, PHASES, {"rotations": np.eye(3)}, "jh.rotate"),
        (CELL, [np.eye(6)] * 2, {"rotations": np.ones((3, 4, 5, 3, 3))}, "not orthogonal"),
    ],
)
def test_bad_input_is_named(cell, materials, options, message):
    with pytest.raises(ValueError, match=message):
        jh.homogenize(cell, materials, **options)


def test_a_cell_too_large_is_refused_with_its_size():
    # A view of a short line, which varies along every axis and takes no memory.
    line = (np.arange(12_000) % 2).astype(np.uint8)
    cell = np.lib.stride_tricks.as_strided(line, (4000, 4000, 4000), (1, 1, 1))
    with pytest.raises(
        ValueError, match=f"4000x4000x4000 cell needs about {jh.memory_needed(cell.shape) / 1e9:.1f} GB"
    ):
        jh.homogenize(cell, PHASES)


def test_bad_conductivities_expansions_and_loads_are_named():
    with pytest.raises(ValueError, match="conductivity of label 1"):
        jh.conductivity(CELL, [1.0, -1.0])
    with pytest.raises(ValueError, match="one expansion for each"):
        jh.thermal_expansion(CELL, PHASES, [1e-5])
    with pytest.raises(ValueError, match="six components"):
        jh.solve(CELL, PHASES, strain=np.eye(3))
    with pytest.raises(ValueError, match="both strain and stress"):
        jh.solve(CELL, PHASES, strain=np.ones(6), stress=np.ones(6))


def test_phases_in_different_units_draw_a_warning():
    with pytest.warns(UserWarning, match="different units"):
        jh.homogenize(np.zeros((1, 1, 1), int), [jh.isotropic(E=3.1e9, nu=0.35), jh.isotropic(E=72.0, nu=0.2)])
