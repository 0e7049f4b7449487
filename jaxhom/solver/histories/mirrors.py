"""A mirrored cell along a load path.

Laws that are not linear do not let loads of unlike parity be solved apart. So the scheme's mirrored faces serve loads
along the axes, and under a shear the cell is joined to its reflections and taken as periodic.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxhom.materials.checks import namespace
from jaxhom.solver.histories.paths import Path
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.schemes.physics import ELASTICITY, FINITE_STRAIN


def with_faces(problem: Problem, path: Path, finite: bool) -> tuple[Problem, Path]:
    if problem.boundary != "mirror":
        return problem, path
    axes = np.array(problem.shape) > 1
    odd = ((FINITE_STRAIN if finite else ELASTICITY).parity() & axes).any(1)
    if not any(path.loaded[index] for index in np.flatnonzero(odd)):
        return problem, path._replace(free=tuple(index for index in path.free if not odd[index]))

    xp, margins = namespace(problem.cell, problem.rotations), [(0, n * (n > 1)) for n in problem.shape]
    cell = xp.pad(problem.cell, margins, "symmetric")
    rotations: Any = problem.rotations
    if problem.moduli.ndim == 3:
        beyond = np.moveaxis(np.indices(cell.shape), 0, -1) >= problem.shape
        turns = np.eye(3) if rotations is None else xp.pad(rotations, [*margins, (0, 0), (0, 0)], "symmetric")
        rotations = (np.where(beyond, -1, 1)[..., None] * turns).astype(problem.moduli.dtype)
    return dataclasses.replace(problem, cell=cell, rotations=rotations, boundary="periodic"), path
