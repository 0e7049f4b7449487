"""The von Mises stress in each phase under a study's load."""

import numpy as np
from jaxtyping import Float

from jaxhom.solver.fields import solve
from jaxhom.solver.grids import Grid
from jaxhom.study.problem import Points, Problem

# A field's error is the root of the error in its energy, so `tol` itself would take several times the steps.
_FIELD_TOL = 10
_PURE = 0.99


def phase_stresses(
    problem: Problem, grid: Grid, point: Points, stiffness: Float[np.ndarray, "6 6"]
) -> Float[np.ndarray, "phases 2"]:
    """The mean and the 99th percentile over each phase's voxels; NaN for a phase that has none."""
    options = problem.options(grid, tol=min(_FIELD_TOL * problem.spec.solver.tol, 0.1))
    fields = solve(grid.cell, problem.materials(point), strain=_mean_strain(stiffness, *problem.load(point)), **options)
    stress, cell = np.asarray(fields.von_mises, float).reshape(grid.cell.shape), grid.cell
    # A partly filled voxel has the stress of both its phases in one number, so it counts for neither.
    each = (stress[abs(cell.astype(float) - label) < 1 - _PURE] for label in problem.spec.stressed)
    return np.array([(own.mean(), np.percentile(own, 99)) if own.size else (np.nan, np.nan) for own in each])


def _mean_strain(stiffness: np.ndarray, load: np.ndarray, strained: np.ndarray) -> np.ndarray:
    """The strain that meets a mixed load. With it the fields take one load case, and not seven."""
    strain, free = np.where(strained, load, 0), ~strained
    block, needed = stiffness[np.ix_(free, free)], (load - stiffness @ strain)[free]
    strain[free] = np.linalg.pinv(block, rcond=1e-7, hermitian=True) @ needed if free.any() else 0
    if np.linalg.norm(block @ strain[free] - needed) > 1e-3 * np.linalg.norm(np.append(needed, stiffness @ strain)):
        raise ValueError(
            "The cell carries no load in a direction where [load] prescribes a stress. Prescribe a strain."
        )
    return strain
