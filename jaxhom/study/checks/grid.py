"""The grid's error in a study: a few of its points are solved on other grids, and their limit is estimated."""

import itertools
import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxhom.io.tables.phases import located
from jaxhom.solver.failure import ConvergenceError
from jaxhom.solver.grids import Ladder, extrapolate, extrapolate_tensor
from jaxhom.solver.grids.ladders import CHEAP_VOXELS, MOST_VOXELS
from jaxhom.study.checks.corrections import Correction, relative_change, size_of, terms
from jaxhom.study.nodes import Plan
from jaxhom.study.problem import Points, Problem, count_of, take
from jaxhom.study.properties import TENSORS, Response, outputs_of
from jaxhom.study.runner import Runner, gather
from jaxhom.study.tasks import one_by_one, plan
from jaxhom.uq.inputs import sobol_scores

# The share of the study's own solving that the quick check may add, and the most nodes that it solves again.
_SHARE, _NODES = 0.6, 16
# In solves of the study's grid: what grids 1.5 and 2 times as fine take, and what a scan's own grids take.
_ENOUGH, _OF_A_SCAN = 12, 3
# In voxels solved: the time of compiling for one more grid, and of starting any solve.
_COMPILATION, _START = 8 * 10**5, 4000
# What the study has compiled for each of its methods, in compilations for one grid and with a margin.
_COMPILED = {"solve": 0.9, "basis": 1.7, "network": 1.0}
# At this many standard deviations, a parabola through three points has the mean of any curve up to degree five.
_PROBE = math.sqrt(3)


class GridCheck(NamedTuple):
    """`correction` leads from the study's grid to the limit. Without one, `report` may tell why."""

    correction: Correction | None
    report: dict[str, Any] | None


def check_grid(study: Plan, runner: Runner, solved: Response, solves: int) -> GridCheck:
    """The check that the study asks for. `solved` is what FFT has found at its points, in `solves` homogenizations."""
    solver = study.problem.spec.solver
    if solver.extrapolate:
        with located("solver.extrapolate"):
            return _full(study, runner)
    try:
        if solver.grid_check == "full":
            return _full(study, runner)
        return (
            _quick(study, runner, solved, solves) if solver.grid_check and len(study.solved) else GridCheck(None, None)
        )
    except (ConvergenceError, ValueError) as error:
        return GridCheck(None, {"failure": str(error)})


def grid_shifts(study: Plan, plain: Response, limit: Response, report: Any) -> dict[str, float | None]:
    """By how much each output's mean on the study's grid exceeds its limit; None if that is not known."""
    here, there = (outputs_of(response, study.problem.spec.stressed) for response in (plain, limit))
    if report is None or "failure" in report:
        return dict.fromkeys(here)
    return {name: (here[name] - there[name])[:, : study.count].mean(axis=0) @ study.weights for name in here}


def _quick(study: Plan, runner: Runner, solved: Response, solves: int) -> GridCheck:
    """One relative change for all nodes: the mean over as many typical ones of the first packing as the time allows.

    That time is reckoned and not measured, so that a study's figures are the same on any machine.
    """
    problem, voxels = study.problem, math.prod(study.problem.cell.shape)
    methods = {task.method for task in study.tasks}
    work = _SHARE * solves / len(set(TENSORS) & set(problem.kinds)) * (voxels + _START)
    spare = work + _COMPILATION * (sum(_COMPILED[method] for method in methods) - 1)
    # One fine grid tells more than two coarse ones.
    extra = 2 if spare - _COMPILATION >= min(_ENOUGH * voxels, _COMPILATION) else 1
    allowed = max(min(work + _SHARE * (spare - work), spare - _COMPILATION * (extra - 1)), 0)
    budget = min(allowed / voxels, max(_ENOUGH, CHEAP_VOXELS / voxels), max(_OF_A_SCAN, MOST_VOXELS / voxels))
    ladder, rungs = _ladder(study, runner, budget=budget, extra=extra)
    if len(rungs) == 1:
        return GridCheck(None, _report(study, ladder, 0, 0, []))

    affordable = min(allowed, work) / sum(math.prod(shape) + _START for shape in ladder.shapes[1:])
    rows, shares = _typical(study, min(int(affordable), _NODES))
    responses, spent = _solve(runner, rungs[1:], take(study.points, rows), 1)
    responses.insert(0, {kind: values[:1, rows] for kind, values in solved.items()})
    coefficients, unsteady = {}, []
    for kind in problem.kinds:
        values = np.stack([response[kind][0] for response in responses])
        change, steady = _change(kind, ladder, values, rungs[0].spec.solver.tol)
        coefficients[kind] = np.broadcast_to(np.tensordot(shares, change, 1), (len(solved[kind]), 1, *change.shape[1:]))
        unsteady += [] if steady else [kind]
    correction = Correction(np.zeros(len(study.inputs.names)), 0, coefficients)
    return GridCheck(correction, _report(study, ladder, len(rows), spent, unsteady))


def _typical(study: Plan, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The solved nodes nearest to a fair sample of at most `count` points, and the share that each stands for."""
    germs = study.inputs.germs_of(take(study.points, study.solved))
    # A Sobol sample is balanced at powers of two, and one of fewer than four is worse than the median.
    size, rng = 1 << (count.bit_length() - 1) if count >= 4 else 0, np.random.default_rng(0)
    targets = study.inputs.germs_at(sobol_scores(len(germs), size, rng) if size else np.zeros((len(germs), 1)))
    nearest = [np.square(germs.T - target).sum(axis=1).argmin() for target in targets.T]
    rows, counts = np.unique(study.solved[nearest], return_counts=True)
    return rows, counts / counts.sum()


def _full(study: Plan, runner: Runner) -> GridCheck:
    """A change of its own for each packing, and a parabola along each input, which the first packing gives."""
    problem, packings = study.problem, study.problem.spec.cell.packings
    ladder, rungs = _ladder(study, runner)
    if len(rungs) == 1:
        return GridCheck(None, _report(study, ladder, 0, 0, []))

    probes = _probes(study)
    responses, spent = _solve(runner, rungs, probes, packings)
    germs = study.inputs.germs_of(probes)
    slopes = np.linalg.pinv(terms(germs[:, 1:], germs[:, 0], 2)[:, 1:], rcond=1e-6)
    coefficients, unsteady = {}, []
    for kind in problem.kinds:
        values = np.stack([np.concatenate([response[kind][:, 0], response[kind][0, 1:]]) for response in responses])
        change, steady = _change(kind, ladder, values, rungs[0].spec.solver.tol)
        shared = np.tensordot(slopes, change[packings:] - change[0], 1)
        coefficients[kind] = np.stack([np.concatenate([central[None], shared]) for central in change[:packings]])
        unsteady += [] if steady else [kind]
    correction = Correction(germs[:, 0], 2, coefficients)
    return GridCheck(correction, _report(study, ladder, count_of(probes), spent, unsteady))


def _probes(study: Plan) -> Points:
    """The median inputs, and a point to either side along each of them."""
    steps = _PROBE * np.eye(len(study.inputs.names))
    points = study.inputs.points_at(np.hstack([0 * steps[:, :1], -steps, steps]))
    ranges = getattr(study.problem.cell, "ranges", {})
    return points | {name: np.clip(points[name], *ends) for name, ends in ranges.items()}


def _ladder(study: Plan, runner: Runner, **cost: Any) -> tuple[Ladder, list[Problem]]:
    """The ladder of grids, and the problem on each of them."""
    runner.status("Preparing other grids")
    problem, solver = study.problem, study.problem.spec.solver
    method = {key: value for key, value in solver.options.items() if key != "max_iter"}
    cost |= {"extra": solver.grids - 1} if solver.grids else {}
    ladder, cells = problem.cell.on_ladder(take(_probes(study), 0), **method, **cost)
    # The other grids need be no more exact than the nodes.
    if any(task.method == "basis" for task in study.tasks):
        solver = solver.model_copy(update={"tol": max(solver.tol, solver.basis_tol)})
    spec = problem.spec.model_copy(update={"solver": solver})
    return ladder, [replace(problem, spec=spec, cell=cell) for cell in cells]


def _solve(runner: Runner, rungs: list[Problem], points: Points, packings: int) -> tuple[list[Response], int]:
    """On each rung all points of the first packing and the first point of the others; and the solves spent."""
    count = count_of(points)
    jobs = [
        (rung, task)
        for rung in rungs
        for rows, which in ((np.arange(count), [0]), (np.arange(1), range(1, packings)))
        for task in plan(rung, points, one_by_one(rung, rows), which)
    ]
    finished = itertools.count(1)
    blocks = runner.run(jobs, lambda index: runner.status(f"Other grids: {next(finished)} of {len(jobs)} tasks"))
    done = [[(task, block) for (own, task), block in zip(jobs, blocks, strict=True) if own is rung] for rung in rungs]
    return [gather(rungs[0], part, packings, count) for part in done], sum(block.solves for block in blocks)


def _report(study: Plan, ladder: Ladder, points: int, solves: int, unsteady: list[str]) -> dict[str, Any]:
    facts = {"shapes": ladder.shapes, "points": points, "solves": solves, "unsteady": unsteady, "doubt": ladder.doubt}
    return facts | {"extrapolated": study.problem.spec.solver.extrapolate}


def _change(kind: str, ladder: Ladder, values: np.ndarray, noise: float) -> tuple[np.ndarray, bool]:
    """The relative change from the first grid to the limit, and whether the grids approach that steadily."""
    if kind in TENSORS:
        found = extrapolate_tensor(ladder, values, noise=noise)
    else:
        # What one grid leaves undefined, such as the stress of a phase that it misses, is as on the first.
        values = np.nan_to_num(np.where(np.isnan(values) | np.isnan(values[0]), values[0], values))
        scale = np.maximum(size_of(kind, values[0]), np.finfo(float).tiny)
        found = extrapolate(ladder, values, scale, noise=noise, positive=kind in ("stress", "strength"))
    return relative_change(kind, values[0], found.limit), bool(found.steady)
