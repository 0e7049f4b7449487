"""A study's response at the nodes of one task: by a reduced basis, by a solve at each node, or by the network."""

from collections.abc import Callable
from contextlib import nullcontext, suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxhom.materials.phases import Isotropic
from jaxhom.solver.effective import conductivity, homogenize, thermal_expansion
from jaxhom.solver.failure import ConvergenceError
from jaxhom.solver.grids import Grid
from jaxhom.solver.reduced.greedy import reduced_basis
from jaxhom.study.problem import Points, Problem, at_node, count_of, take
from jaxhom.study.properties import Response
from jaxhom.study.stresses import phase_stresses
from jaxhom.study.tasks import Task, by_cell

_FAILURES = ConvergenceError, ValueError


class Block(NamedTuple):
    """What a task finds, and the homogenizations that it spends."""

    response: Response
    trusted: Bool[np.ndarray, " nodes"]
    solves: int


def evaluate(problem: Problem, task: Task) -> Block:
    """Run one task. A node that fails stops it with an error that gives the node's inputs, unless it is optional."""
    count = len(task.rows)
    response, trusted, solves = blank_response(problem, count), np.ones(count, bool), 0
    attempt = partial(suppress, *_FAILURES) if task.optional else nullcontext

    def keep(rows: Any, found: Response) -> None:
        for kind, values in found.items():
            response[kind][rows] = values

    for rows in by_cell(problem, task.points):
        with attempt():
            with at_node(task.points, rows[0]):
                grid = problem.cell.at(task.packing, take(task.points, rows[0]))
            rows = problem.possible(task.points, rows) if task.optional else rows
            points, left = take(task.points, rows), rows
            if task.method == "network":
                response["stiffness"][rows], trusted[rows] = _predict(problem, grid, points)
                continue
            if task.method == "basis":
                # One point that the solver cannot take spoils the basis of all, which are then solved one by one.
                with attempt():
                    found, spent = _reduce(problem, grid, points, task.tol[rows])
                    keep(rows, found)
                    solves, left = solves + spent, rows[:0]
            for row in left:
                with attempt(), at_node(task.points, row):
                    solves += len({"stiffness", "conductivity"} & set(response))
                    keep(row, _solve(problem, grid, take(task.points, row)))
            for row in rows if "stress" in response else ():
                with attempt(), at_node(task.points, row):
                    stiffness = response["stiffness"][row]
                    response["stress"][row] = phase_stresses(problem, grid, take(task.points, row), stiffness)
    if "stiffness" in response and not task.optional:
        for row in np.flatnonzero(~np.isfinite(response["stiffness"]).all(axis=(1, 2))).tolist():
            with at_node(task.points, row):
                raise ValueError("The stiffness is not finite. Narrow the inputs with lower and upper.")
    return Block(response, trusted, solves)


def blank_response(problem: Problem, *leading: int) -> Response:
    """A response of NaN."""
    shapes = {"stiffness": (6, 6), "conductivity": (3, 3), "expansion": (6,), "stress": (len(problem.spec.stressed), 2)}
    return {kind: np.full((*leading, *shapes[kind]), np.nan) for kind in problem.kinds}


def _solve(problem: Problem, grid: Grid, point: Points) -> Response:
    options, wanted = problem.options(grid, tol=problem.spec.solver.tol), problem.kinds
    found = {}
    if "expansion" in wanted:
        both = thermal_expansion(
            grid.cell, problem.materials(point), problem.coefficients("expansion", point), **options
        )
        found = {"stiffness": both.stiffness, "expansion": both.expansion}
    elif "stiffness" in wanted:
        found = {"stiffness": homogenize(grid.cell, problem.materials(point), **options).stiffness}
    if "conductivity" in wanted:
        phases = problem.coefficients("conductivity", point)
        found["conductivity"] = conductivity(grid.cell, phases, **options).conductivity
    return jax.device_get(found)


def _reduce(problem: Problem, grid: Grid, points: Points, tol: Float[np.ndarray, " nodes"]) -> tuple[Response, int]:
    # Copies of the heaviest node round the count up, so that cells with unequal numbers of nodes compile alike.
    rows = _padded(len(tol), int(tol.argmin()))
    padded, wanted = take(points, rows), problem.kinds
    found, bases = {}, []

    def build(candidates: Any, **more: Any) -> Any:
        try:
            bases.append(reduced_basis(grid.cell, candidates, **problem.options(grid, tol=tol[rows], **more)))
        except _FAILURES as error:
            failure = type(error)(f"{error} Or solve each node on its own, with reduced_basis = false in [solver].")
            culprit = getattr(error, "candidate", None)
            with nullcontext() if culprit is None else at_node(points, rows[culprit]):
                raise failure from error
        return bases[-1]

    if "stiffness" in wanted:
        candidates = problem.materials(padded)
        thermal = {"expansions": problem.coefficients("expansion", padded)} if "expansion" in wanted else {}
        basis, materials = build(candidates, **thermal), _stacked(candidates, len(rows))
        found["stiffness"] = _project_each(basis, materials)
        if thermal:
            found["expansion"] = _expand_each(basis, materials, thermal["expansions"])
    if "conductivity" in wanted:
        phases = problem.coefficients("conductivity", padded)
        found["conductivity"] = _project_each(build(phases, quantity="conductivity"), phases)
    return {kind: np.asarray(each)[: len(tol)] for kind, each in found.items()}, sum(basis.solves for basis in bases)


def _predict(problem: Problem, grid: Grid, points: Points) -> tuple[np.ndarray, np.ndarray]:
    from jaxhom import surrogate  # Brings in Flax.

    if grid.rotations is not None:
        raise ValueError('The network takes no grains or yarns with directions of their own. Use engine = "fft".')
    count, path = count_of(points), problem.network_file
    rows = _padded(count, 0)
    network = _network(surrogate.load, path, path.stat().st_mtime_ns) if path else surrogate.load()
    materials = _stacked(problem.materials(take(points, rows)), len(rows))
    found = _predict_each(surrogate.predict, network, grid.cell, materials, np.array(grid.spacing))
    return np.asarray(found.stiffness)[:count], np.asarray(found.trusted)[:count]


@lru_cache(maxsize=1)
def _network(load: Callable[[Path], Any], path: Path, modified: int) -> Any:
    return load(path)


@partial(jax.jit, static_argnums=0)
def _predict_each(predict: Callable[..., Any], network: Any, cell: Any, materials: Any, spacing: Any) -> Any:
    # Within a batch the convolutions, which see only the cell, run once.
    return jax.lax.map(partial(predict, network, cell, spacing=spacing), materials, batch_size=128)


@jax.jit
def _project_each(basis: Any, phases: Any) -> Any:
    return jax.lax.map(basis, phases)


@jax.jit
def _expand_each(basis: Any, materials: Any, expansions: Any) -> Any:
    return jax.lax.map(lambda node: basis.expansion(*node), (materials, expansions))


def _stacked(materials: Any, count: int) -> Any:
    """`materials`, with the fixed ones repeated for each of `count` nodes."""

    def stack(material: Any) -> Any:
        entry = () if isinstance(material, Isotropic) else (6, 6)
        return jax.tree.map(lambda leaf: np.broadcast_to(leaf, (count, *entry)), material)

    return {label: stack(material) for label, material in materials.items()}


def _padded(count: int, filler: int) -> Int[np.ndarray, " rows"]:
    """All rows, then `filler` up to a power of two."""
    return np.pad(np.arange(count), (0, (1 << (count - 1).bit_length()) - count), constant_values=filler)
