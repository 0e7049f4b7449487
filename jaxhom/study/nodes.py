"""Where a study evaluates its cell: the rule's nodes, the checks between them, and the tasks that cover both."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxhom._base.limits import require_at_most
from jaxhom.io.tables.phases import located
from jaxhom.study import networks
from jaxhom.study.cells import Generated
from jaxhom.study.checks.controls import Controls, choose_controls
from jaxhom.study.checks.network import choose_checks
from jaxhom.study.problem import Points, Problem, at_node, count_of, take
from jaxhom.study.spec import MAX_EVALUATIONS, SAMPLING_RULES
from jaxhom.study.spec.tables import respelled
from jaxhom.study.tasks import BASIS_NODES, Task, basis_cost, by_cell, divide, one_by_one, plan
from jaxhom.uq.inputs import Inputs
from jaxhom.uq.rules import Rule, choose_rule, make_rule
from jaxhom.uq.sampling import Design, make_design

DEFAULT_ORDER = 4
# A rule that the study picks itself stays within this many nodes, and about this many homogenizations a packing.
_NODES, _SOLVES = 5000, 700
# Checks off the nodes, where each needs a cell of its own though the nodes share theirs.
_DEAR_CHECKS = 32
# From this many packings on, a network is a control variate; and the least and most solves that it then takes unasked.
_MANY_PACKINGS, _CONTROLS = 10, (16, 200)


@dataclass(frozen=True, eq=False)
class Plan:
    """`points` holds the `count` nodes, and after them the rule's checks."""

    problem: Problem
    inputs: Inputs
    rule: str
    order: Any
    nodes: Rule | Design
    points: Points
    solved: np.ndarray
    """The nodes that are solved by FFT."""
    tasks: list[Task]
    release_1: bool
    controls: Controls | None
    """The solves beside a network that is a control variate. `solved` then has those of the first packing."""

    @property
    def count(self) -> int:
        return count_of(self.nodes.points)

    @property
    def probabilities(self) -> np.ndarray:
        return getattr(self.nodes, "probabilities", np.full(self.count, 1 / self.count))

    @property
    def weights(self) -> np.ndarray:
        """Each node's weight in a mean, which may be negative."""
        return getattr(self.nodes, "weights", self.probabilities)


def make_plan(problem: Problem, inputs: Inputs, *, release_1: bool = False) -> Plan:
    """The plan, once the phases are known to exist at every node. With `release_1`, it has the tasks of 0.1.0."""
    spec, packings = problem.spec, range(problem.spec.cell.packings)
    with located("uq"):
        rule, order, nodes = _nodes(problem, inputs, 1 if release_1 else 2)
        count = count_of(nodes.points)
        require_at_most("Nodes times packings are", count * len(packings), MAX_EVALUATIONS, "evaluations")
    rows = np.arange(count)
    for row in problem.impossible(nodes.points, rows):
        with at_node(nodes.points, row):
            problem.require_phases(take(nodes.points, row))
    if isinstance(problem.cell, Generated):
        problem = replace(problem, cell=problem.cell.spanning(nodes.points))
    controls = None
    if not release_1:
        means = {name: marginal.mean for name, marginal in zip(inputs.names, inputs.marginals, strict=True)}
        problem, controls = networks.with_shipped_model(problem, means), _controls(problem, rule, nodes)
        problem = replace(problem, controlled=controls is not None)

    checks = getattr(nodes, "checks", None) or take(nodes.points, rows[:0])
    points = {name: np.append(values, checks[name]) for name, values in nodes.points.items()}
    spare = np.arange(count, count_of(points))
    groups, solved = divide(problem, points, rows, spec.uq.engine, BASIS_NODES if release_1 else None), rows
    if controls:
        solved = np.unique(controls.rows[controls.packings == 0])
        if not problem.shaping:
            # Each packing is then drawn and measured once.
            groups["network"], spare = [np.append(rows, problem.possible(points, spare))], spare[:0]
    elif spec.uq.engine == "surrogate":
        solved = choose_checks(inputs, nodes.points, spec.surrogate.checks, spec.uq.seed)
        groups |= one_by_one(problem, solved)
    elif groups["basis"] and not (problem.shaping or release_1):
        # The one basis serves the checks too. They have no weight, and so ask next to nothing of it.
        groups["basis"], spare = [np.append(rows, problem.possible(points, spare))], spare[:0]
    # Only a tensor rule's weights are probabilities; those of a sparse one are large and of both signs.
    weights = np.append(getattr(nodes, "weights", 0) if rule == "gauss" else np.ones(count), np.zeros(count_of(checks)))
    tasks = plan(problem, points, groups, packings, weights)
    tasks += plan(problem, points, divide(problem, points, spare, spec.uq.engine), packings, optional=True)
    for packing in np.unique(controls.packings).tolist() if controls else ():
        own = np.unique(controls.rows[controls.packings == packing])  # type: ignore[union-attr]
        tasks += plan(problem, points, one_by_one(problem, own), [packing])
    return Plan(problem, inputs, rule, order, nodes, points, solved, tasks, release_1, controls)


def _controls(problem: Problem, rule: str, nodes: Rule | Design) -> Controls | None:
    """The solves of a control variate, where the study asks for one, or has more geometries than it can check."""
    spec, count = problem.spec, count_of(nodes.points)
    options, packings, given = spec.surrogate, spec.cell.packings, spec.surrogate.model_fields_set
    varied = packings >= _MANY_PACKINGS or (problem.shaping and rule in (*SAMPLING_RULES, "regression"))
    suits = varied and options.checks >= 2 and (options.correct or "correct" not in given)
    if spec.uq.engine != "surrogate" or not (suits if options.control_variate is None else options.control_variate):
        return None
    # A tenth of what solving every node would take, with a reduced basis where that pays.
    usual = packings * sum(min(len(rows), BASIS_NODES) for rows in by_cell(problem, nodes.points)) // 10
    solves = options.checks if "checks" in given else int(np.clip(usual, *_CONTROLS))
    probabilities = getattr(nodes, "probabilities", np.ones(count))
    return choose_controls(probabilities, packings, max(min(solves, packings * count), 2), spec.uq.seed)


def _nodes(problem: Problem, inputs: Inputs, version: int) -> tuple[str, Any, Rule | Design]:
    uq = problem.spec.uq

    def build(rule: str, order: Any, samples: int | None = uq.samples) -> tuple[str, Any, Rule | Design]:
        if rule in SAMPLING_RULES:
            return rule, None, make_design(inputs, rule, samples or 0, uq.seed)
        dear = problem.shaping and rule != "regression" and uq.engine == "fft" and problem.spec.solver.reduced_basis
        checks = _DEAR_CHECKS if dear else None
        return (
            rule,
            order,
            make_rule(inputs, rule, order, samples, uq.seed, min(uq.max_nodes, MAX_EVALUATIONS), checks, version),
        )

    order: Any = uq.order.get("") or respelled(uq.order, inputs.names, "input") or DEFAULT_ORDER
    if uq.rule != "auto":
        return build(uq.rule, order)
    if uq.order:
        try:
            return build("gauss", order)
        except ValueError:
            with suppress(ValueError):
                return build("sparse", order)
            raise
    budget = min(_NODES, uq.max_nodes)
    while True:
        rule, order = choose_rule(inputs, budget)
        found = build(rule, order, 1 << (max(budget, 2).bit_length() - 1) if order is None else None)
        if budget <= _SOLVES or _solves(problem, found[2].points) <= _SOLVES:
            return found
        budget = max(min(budget, count_of(found[2].points)) * 3 // 4, _SOLVES)


def _solves(problem: Problem, points: Points) -> float:
    """About how many homogenizations one packing takes at these points."""
    groups = divide(problem, points, np.arange(count_of(points)), problem.spec.uq.engine)
    fields = count_of(points) / 3 if "stress" in problem.kinds else 0
    return sum(basis_cost(problem) for _ in groups.get("basis", ())) + sum(map(len, groups.get("solve", ()))) + fields
