"""Probabilities beyond what a study's nodes resolve, by rare-event sampling on the solver."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.linalg import block_diag

from jaxhom.study.cells import Generated
from jaxhom.study.checks.corrections import Correction
from jaxhom.study.nodes import Plan
from jaxhom.study.problem import Points, Problem, count_of
from jaxhom.study.properties import is_signed, kind_of, outputs_of
from jaxhom.study.runner import Runner, gather
from jaxhom.study.statistics import Total
from jaxhom.study.tasks import basis_cost, divide, plan
from jaxhom.uq.marginal import STANDARD_NORMAL
from jaxhom.uq.rare import estimate

# Evaluations for one probability, where they share a reduced basis and where each is a solve.
_SHARED, _SINGLE = 5000, 1000
_PACKING = "packing"


def probabilities(study: Plan, runner: Runner, total: Total, correction: Correction | None) -> list[dict[str, Any]]:
    """For each limit, its probability and how that was found: by "nodes" or by "sampling", or "unresolved"."""
    found = []
    for name, limits in study.problem.spec.limits.items():
        for side, limit in limits.model_dump(exclude_none=True).items() if name in total.mean else ():
            at = dict.fromkeys(total.mean, np.nan) | {name: limit}
            below = float(total.cdf(at, warn=False)[name])
            entry = {"output": name, "side": side, "limit": limit, "method": "nodes", "error": None}
            entry["probability"] = below if side == "below" else 1 - below
            # A probability near 1 is as well known as its complement is small.
            if not total.resolves(at)[name] and entry["probability"] < 0.99:
                entry |= _sampled(study, runner, total, correction, name, {side: limit})
            found.append(entry)
    return found


def _sampled(
    study: Plan, runner: Runner, total: Total, correction: Correction | None, name: str, limit: Mapping[str, float]
) -> dict[str, Any]:
    spec, kind = study.problem.spec, kind_of(name)
    by_basis = spec.solver.reduced_basis and basis_cost(study.problem) < _SINGLE
    shared = by_basis and not study.problem.shaping and kind != "stress" and not spec.has_path
    budget = spec.uq.rare_samples if spec.uq.rare_samples is not None else _SHARED if shared else _SINGLE
    if not budget:
        return {"method": "unresolved", "cause": "Remove rare_samples = 0 from [uq] to sample it."}
    problem = replace(
        study.problem, kinds=("stiffness", kind) if kind in ("expansion", "stress", "strength") else (kind,)
    )
    # A local cluster would be started anew for every batch.
    runner, spent = replace(runner, workers=None), {"evaluations": 0, "solves": 0}

    def output(problem: Problem, points: Points) -> np.ndarray:
        count = count_of(points)
        tasks = plan(problem, points, divide(problem, points, np.arange(count), "fft"), [0], optional=True)
        blocks = runner.run([(problem, task) for task in tasks])
        response = gather(problem, list(zip(tasks, blocks, strict=True)), 1, count)
        response = correction(response, study.inputs.germs_of(points)) if correction else response
        spent["evaluations"] += count
        spent["solves"] += sum(block.solves for block in blocks)
        runner.status(f"Sampling the tail of {name}: {spent['evaluations']} of at most {budget} points")
        return outputs_of(response, spec.stressed)[name][0].astype(float)

    wide, offset = _widened(study, problem, output)
    offset += total.mean[name] - total.packing_means[name].flat[0]
    inputs, scatter = study.inputs, total.scatter[name]
    if spec.cell.packings > 1:
        marginals, correlation = (*inputs.marginals, STANDARD_NORMAL), block_diag(inputs.correlation, 1)
        inputs = replace(inputs, names=(*inputs.names, _PACKING), marginals=marginals, correlation=correlation)

    def model(points: Points) -> np.ndarray:
        """One packing stands for their mean, and the scatter between them is one more normal input."""
        values = output(wide, {key: np.asarray(points[key], float) for key in study.inputs.names})
        size = 1 if is_signed(name) else values / (total.mean[name] - offset)
        return values + size * (offset + scatter * points.get(_PACKING, 0))

    try:
        risk = estimate(model, inputs, budget=budget, seed=spec.uq.seed, **limit)
    except ValueError as error:
        return {"method": "unresolved", "cause": f"Sampling it failed: {error}"} | spent
    return {"method": "sampling", "probability": risk.probability, "error": risk.error} | spent


def _widened(study: Plan, problem: Problem, output: Callable[[Problem, Points], np.ndarray]) -> tuple[Problem, float]:
    """The problem with a packing that reaches far into the tails, and by how much the study's own exceeds it."""
    if not (isinstance(problem.cell, Generated) and problem.cell.ranges):
        return problem, 0.0
    center = study.inputs.points_at(np.zeros((len(study.inputs.names), 1)))
    for reach in (6.0, 4.5):
        marginals = zip(study.inputs.names, study.inputs.marginals, strict=True)
        ends = {name: marginal.value_at(np.array([-reach, reach])) for name, marginal in marginals}
        wide = replace(problem, cell=problem.cell.spanning(ends))
        if np.isfinite(offset := (output(problem, center) - output(wide, center)).item()):
            return wide, offset
    return problem, 0.0
