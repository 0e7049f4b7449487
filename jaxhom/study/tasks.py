"""Points shared out among tasks that can run anywhere and in any order."""

import math
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxhom.materials.phases import Isotropic
from jaxhom.study.problem import Points, Problem, count_of, take
from jaxhom.study.spec.phases import property_of

Method = Literal["basis", "solve", "network"]
Rows = Int[np.ndarray, " nodes"]

# A reduced basis takes a few solves itself, so it pays only from this many nodes on one cell.
BASIS_NODES = 5
# Phases with more moduli in all than this are beyond a reduced basis.
_BASIS_TERMS = 256
_LOOSEST_BASIS_TOL = 0.1
# Nodes of one task that are solved one by one: as many as hold this many voxels, so that a kill loses little.
_TASK_VOXELS, _TASK_NODES = 2**19, 32
_PATH_SOLVES = 8


class Task(NamedTuple):
    """Some nodes of one packing. For "basis" they share one cell. Where an `optional` one fails, it gives NaN."""

    method: Method
    packing: int
    rows: Rows
    points: Points
    tol: Float[np.ndarray, " nodes"]
    optional: bool


def divide(
    problem: Problem, points: Points, rows: Rows, engine: str, least: float | None = None
) -> dict[Method, list[Rows]]:
    """These `rows` of the points, by the tasks that they make. At `least` this many on one cell share a task."""
    # Beside a load path a solve costs little, and short tasks resume and spread better.
    if engine == "fft" and (not problem.spec.solver.reduced_basis or problem.spec.has_path):
        least = math.inf
    least = least or (BASIS_NODES if engine == "surrogate" else basis_cost(problem))
    cells = [rows[part] for part in by_cell(problem, take(points, rows))]
    shared = [rows for rows in cells if len(rows) >= least]
    single = np.array([row for rows in cells if len(rows) < least for row in rows], int)
    if engine == "surrogate":
        return {"network": shared + _split(single, _TASK_NODES)}
    return {"basis": shared, **one_by_one(problem, single)}


def basis_cost(problem: Problem) -> float:
    """About how many solves a reduced basis takes as long as. It tabulates each modulus of each phase."""
    phases, thermal = problem.spec.phase.values(), "expansion" in problem.kinds
    directed = {property_of(name) for phase in phases for name in phase if any(map(str.isdigit, name))}
    if "stiffness" in problem.kinds:
        moduli = (28 if directed - {"conductivity"} else 4) if thermal else 21 if "stiffness" in directed else 2
    else:
        moduli = 6 if "conductivity" in directed else 1
    terms = moduli * len(phases)
    return math.inf if terms > _BASIS_TERMS else max(BASIS_NODES, terms / 2)


def one_by_one(problem: Problem, rows: Rows) -> dict[Method, list[Rows]]:
    voxels = math.prod(problem.cell.shape) * (_PATH_SOLVES if problem.spec.has_path else 1)
    return {"solve": _split(rows, int(np.clip(_TASK_VOXELS // voxels, 1, _TASK_NODES)))}


def plan(
    problem: Problem,
    points: Points,
    groups: dict[Method, list[Rows]],
    packings: Iterable[int],
    weights: np.ndarray | None = None,
    *,
    optional: bool = False,
) -> list[Task]:
    """A task for each of the `groups` in each packing."""
    tol = np.full(count_of(points), problem.spec.solver.basis_tol)
    if weights is not None:
        # The moments see the errors as sum(weight * error**2), to which every node then adds equally.
        tol = np.minimum(tol * np.sqrt(weights.max() / np.maximum(weights, 1e-30)), np.maximum(tol, _LOOSEST_BASIS_TOL))
    return [
        Task(method, packing, rows, take(points, rows), tol[rows], optional)
        for packing in packings
        for method in groups
        for rows in groups[method]
    ]


def by_cell(problem: Problem, points: Points) -> list[Rows]:
    """The rows of each distinct cell."""
    cells = [np.arange(count_of(points))]
    for values in (points[name] for name in problem.shaping):
        ordered = (rows[np.argsort(values[rows], kind="stable")] for rows in cells)
        # The grids of a sparse rule meet in nodes that differ by round-off.
        cells = [part for rows in ordered for part in np.split(rows, np.flatnonzero(np.diff(values[rows]) > 1e-12) + 1)]
    return cells


def _split(rows: Rows, size: int) -> list[Rows]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def stacked(materials: Any, count: int) -> Any:
    """`materials`, with the fixed ones repeated for each of `count` nodes."""

    def stack(material: Any) -> Any:
        entry = () if isinstance(material, Isotropic) else (6, 6)
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *entry)), material)

    return {label: stack(material) for label, material in materials.items()}


def padded(count: int, filler: int, least: int = 1) -> Int[np.ndarray, " rows"]:
    """All rows, then `filler` up to a power of two."""
    return np.pad(np.arange(count), (0, max(1 << (count - 1).bit_length(), least) - count), constant_values=filler)
