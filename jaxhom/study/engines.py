"""A study's response at the nodes of one task: by a reduced basis, by a solve at each node, or by the network."""

from contextlib import nullcontext, suppress
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxhom.solver.effective import conductivity, homogenize, thermal_expansion
from jaxhom.solver.failure import ConvergenceError
from jaxhom.solver.grids import Grid
from jaxhom.solver.reduced.greedy import reduced_basis
from jaxhom.study import networks
from jaxhom.study.curves import curve_at
from jaxhom.study.problem import Points, Problem, at_node, take
from jaxhom.study.properties import Response
from jaxhom.study.stresses import phase_stresses
from jaxhom.study.tasks import Task, by_cell, padded, stacked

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
                response["stiffness"][rows], trusted[rows] = networks.predict(
                    problem, grid, points, by_likeness=problem.controlled
                )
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
            for row in rows if {"curve", "strength"} & set(response) else ():
                with attempt(), at_node(task.points, row):
                    keep(row, curve_at(problem, grid, take(task.points, row), response["stiffness"][row]))
    if "stiffness" in response and not task.optional:
        for row in np.flatnonzero(~np.isfinite(response["stiffness"]).all(axis=(1, 2))).tolist():
            with at_node(task.points, row):
                raise ValueError("The stiffness is not finite. Narrow the inputs with lower and upper.")
    return Block(response, trusted, solves)


def blank_response(problem: Problem, *leading: int) -> Response:
    """A response of NaN."""
    shapes = {"stiffness": (6, 6), "conductivity": (3, 3), "expansion": (6,), "stress": (len(problem.spec.stressed), 2)}
    shapes |= {"strength": (1,), "curve": (len(problem.spec.load.factors) if problem.spec.load else 0, 2)}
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
    rows = padded(len(tol), int(tol.argmin()))
    filled, wanted = take(points, rows), problem.kinds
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
        candidates = problem.materials(filled)
        thermal = {"expansions": problem.coefficients("expansion", filled)} if "expansion" in wanted else {}
        basis, materials = build(candidates, **thermal), stacked(candidates, len(rows))
        found["stiffness"] = _project_each(basis, materials)
        if thermal:
            found["expansion"] = _expand_each(basis, materials, thermal["expansions"])
    if "conductivity" in wanted:
        phases = problem.coefficients("conductivity", filled)
        found["conductivity"] = _project_each(build(phases, quantity="conductivity"), phases)
    return {kind: np.asarray(each)[: len(tol)] for kind, each in found.items()}, sum(basis.solves for basis in bases)


@jax.jit
def _project_each(basis: Any, phases: Any) -> Any:
    return jax.lax.map(basis, phases)


@jax.jit
def _expand_each(basis: Any, materials: Any, expansions: Any) -> Any:
    return jax.lax.map(lambda node: basis.expansion(*node), (materials, expansions))
