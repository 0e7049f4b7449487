"""The stiffness at a study's nodes, in tasks that can run anywhere and in any order."""

import math
from collections.abc import Iterator
from contextlib import nullcontext
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

import jaxhom as jh
from jaxhom.materials.phases import Isotropic
from jaxhom.study.problem import Points, Problem, at_node, take

Method = Literal["basis", "solve", "network"]

# A reduced basis takes a few solves itself, so it pays only from this many nodes on one cell.
_BASIS_NODES = 5
_LOOSEST_BASIS_TOL = 0.1
# Nodes of one task that are solved one by one: as many as hold this many voxels, so that a kill loses little.
_TASK_VOXELS, _TASK_NODES = 2**19, 32


class Task(NamedTuple):
    """Some nodes of one packing. For "basis" they share one cell."""

    method: Method
    packing: int
    rows: Int[np.ndarray, " nodes"]
    points: Points
    tol: Float[np.ndarray, " nodes"]


class Block(NamedTuple):
    """What a task finds, and the homogenizations that it spends."""

    stiffness: Float[np.ndarray, "nodes 6 6"]
    trusted: Bool[np.ndarray, " nodes"]
    solves: int


def plan(problem: Problem, points: Points, weights: np.ndarray, checks: np.ndarray) -> list[Task]:
    """Tasks that cover every node of every packing, and solve the nodes `checks` by FFT as well."""
    spec = problem.spec
    # The moments see the errors as sum(weight * error**2), to which every node then adds equally.
    loosened = spec.solver.basis_tol * np.sqrt(weights.max() / np.maximum(weights, 1e-30))
    tol = np.minimum(loosened, max(_LOOSEST_BASIS_TOL, spec.solver.basis_tol))
    cells = list(_by_cell(points))
    size = int(np.clip(_TASK_VOXELS // math.prod(problem.shape), 1, _TASK_NODES))
    by_network = spec.uq.engine == "surrogate"
    least = _BASIS_NODES if by_network or spec.solver.reduced_basis else math.inf
    shared = [rows for rows in cells if len(rows) >= least]
    single = np.array([row for rows in cells if len(rows) < least for row in rows], int)
    groups: dict[Method, list[np.ndarray]] = (
        {"network": shared + _split(single, _TASK_NODES), "solve": _split(checks, size)}
        if by_network
        else {"basis": shared, "solve": _split(single, size)}
    )
    return [
        Task(method, packing, rows, take(points, rows), tol[rows])
        for packing in range(spec.cell.packings)
        for method in groups
        for rows in groups[method]
    ]


def evaluate(problem: Problem, task: Task) -> Block:
    """Run one task. A node that fails stops it with an error that gives the node's inputs."""
    stiffness, trusted, solves = np.empty((len(task.rows), 6, 6)), np.ones(len(task.rows), bool), 0
    for rows in _by_cell(task.points):
        points = take(task.points, rows)
        with at_node(points, 0):
            cell = problem.cell(task.packing, take(points, 0))
        if task.method == "network":
            stiffness[rows], trusted[rows] = _predict(problem, cell, points)
        elif task.method == "basis":
            stiffness[rows], solves = _reduce(problem, cell, points, task.tol[rows])
        else:
            stiffness[rows], solves = _solve(problem, cell, points), solves + len(rows)
    for row in np.flatnonzero(~np.isfinite(stiffness).all(axis=(1, 2))).tolist():
        with at_node(task.points, row):
            raise ValueError("The stiffness is not finite. Narrow the inputs with lower and upper.")
    return Block(stiffness, trusted, solves)


def _solve(problem: Problem, cell: Any, points: Points) -> np.ndarray:
    options = problem.spec.solver.model_dump(include={"scheme", "tol", "max_iter"}, exclude_none=True)
    found = []
    for row in range(_count(points)):
        with at_node(points, row):
            materials = problem.materials(take(points, row))
            found.append(jh.homogenize(cell, materials, spacing=problem.spacing, **options).stiffness)
    return np.array(found)


def _reduce(problem: Problem, cell: Any, points: Points, tol: np.ndarray) -> tuple[np.ndarray, int]:
    options = problem.spec.solver.model_dump(include={"scheme", "max_iter"}, exclude_none=True)
    # Copies of the heaviest node round the count up, so that cells with unequal numbers of nodes compile alike.
    rows = _padded(len(tol), int(tol.argmin()))
    candidates = problem.materials(take(points, rows))
    try:
        basis = jh.reduced_basis(cell, candidates, tol=tol[rows], spacing=problem.spacing, **options)
    except (jh.ConvergenceError, ValueError) as error:
        failure = type(error)(f"{error} Or solve each node on its own, with reduced_basis = false in [solver].")
        culprit = getattr(error, "candidate", None)
        with nullcontext() if culprit is None else at_node(points, rows[culprit]):
            raise failure from error
    return np.asarray(_project_each(basis, _stacked(candidates, len(rows))))[: len(tol)], basis.solves


def _predict(problem: Problem, cell: Any, points: Points) -> tuple[np.ndarray, np.ndarray]:
    count, path = _count(points), problem.network_file
    rows = _padded(count, 0)
    network = _network(path, path.stat().st_mtime_ns) if path else jh.surrogate.load()
    materials = _stacked(problem.materials(take(points, rows)), len(rows))
    stiffness, trusted = jax.device_get(_predict_each(network, cell, materials, np.array(problem.spacing)))
    return stiffness[:count], trusted[:count]


@lru_cache(maxsize=1)
def _network(path: Path, modified: int) -> Any:
    return jh.surrogate.load(path)


@jax.jit
def _predict_each(network: Any, cell: Any, materials: Any, spacing: Any) -> Any:
    # Within a batch the convolutions, which see only the cell, run once.
    return jax.lax.map(partial(jh.surrogate.predict, network, cell, spacing=spacing), materials, batch_size=128)


@jax.jit
def _project_each(basis: Any, materials: Any) -> Any:
    return jax.lax.map(basis, materials)


def _stacked(materials: Any, count: int) -> Any:
    """`materials`, with the fixed ones repeated for each of `count` nodes."""

    def stack(material: Any) -> Any:
        entry = () if isinstance(material, Isotropic) else (6, 6)
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *entry)), material)

    return {label: stack(material) for label, material in materials.items()}


def _padded(count: int, filler: int) -> Int[np.ndarray, " rows"]:
    """All rows, then `filler` up to a power of two."""
    return np.pad(np.arange(count), (0, (1 << (count - 1).bit_length()) - count), constant_values=filler)


def _by_cell(points: Points) -> Iterator[Int[np.ndarray, " nodes"]]:
    """The rows of each distinct cell."""
    fractions = points.get("fraction", np.zeros(_count(points)))
    order = np.argsort(fractions, kind="stable")
    # The grids of a sparse rule meet in nodes that differ by round-off.
    yield from np.split(order, np.flatnonzero(np.diff(fractions[order]) > 1e-12) + 1)


def _split(rows: np.ndarray, size: int) -> list[np.ndarray]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _count(points: Points) -> int:
    return len(next(iter(points.values())))
