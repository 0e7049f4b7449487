"""A study's load path: the curve of its leading component at one node, and that curve's 0.2 % yield strength."""

import numpy as np
from jaxtyping import Float

from jaxhom.solver.grids import Grid
from jaxhom.solver.simulation import simulate
from jaxhom.study.problem import Points, Problem
from jaxhom.study.properties import Response

OFFSET = 0.002


def curve_at(problem: Problem, grid: Grid, point: Points, stiffness: Float[np.ndarray, "6 6"]) -> Response:
    (values, strained), path = problem.load(point), problem.spec.load
    assert path is not None
    loads = path.factors[:, None] * values
    strain, stress = ([loads[:, k] if strained[k] == side else None for k in range(6)] for side in (True, False))
    times = None if path.time is None else path.times
    options = problem.options(grid, tol=problem.spec.solver.tol, times=times)
    test = simulate(grid.cell, problem.laws(point), strain=strain, stress=stress, **options)
    strains, stresses, leading = (
        np.asarray(test.mean_strain, float),
        np.asarray(test.mean_stress, float),
        problem.leading,
    )
    plastic = (strains - stresses @ np.linalg.pinv(stiffness, rcond=1e-7, hermitian=True))[: path.count, leading]
    strength = _offset_strength(abs(plastic), abs(stresses[: path.count, leading]))
    found = {"curve": np.stack([strains[:, leading], stresses[:, leading]], -1), "strength": np.array([strength])}
    return {kind: values for kind, values in found.items() if kind in problem.kinds}


def _offset_strength(plastic: np.ndarray, stress: np.ndarray) -> float:
    """Between the two steps around the offset. NaN if the path ends before it, or gets there in one step from rest."""
    beyond = int(np.argmax(plastic >= OFFSET))
    if not beyond:
        return np.nan
    # The curve bends at the onset of yield, so a step from before it is no guide: two later ones are.
    start = beyond if plastic[beyond - 1] < OFFSET / 10 and beyond + 1 < len(plastic) else beyond - 1
    slope = (stress[start + 1] - stress[start]) / (plastic[start + 1] - plastic[start])
    return float(stress[start] + slope * (OFFSET - plastic[start]))
