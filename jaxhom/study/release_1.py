"""Resuming a study that release 0.1.0 began.

Its stored tasks hold neither their nodes nor the solver's options, so the study is finished with that release's.
"""

import math
from dataclasses import replace
from typing import Any

from jaxhom.study.distributions import bounds, distribution, log_moments
from jaxhom.study.journal import Journal, digest, settings
from jaxhom.study.nodes import DEFAULT_ORDER, Plan, make_plan
from jaxhom.study.problem import Problem, inputs_of, take
from jaxhom.study.spec.tables import Table
from jaxhom.study.spec.values import Quantity
from jaxhom.uq.inputs import Inputs

_SOUND_INTERFACE = 2048
_DEFAULTS: dict[str, dict[str, Any]] = {
    "uq": {"rule": "gauss", "order": {"": DEFAULT_ORDER}},
    "solver": {"scheme": "rotated", "mixing": "laminate"},
}


def resumed_plan(problem: Problem, journal: Journal) -> Plan | None:
    """The plan to which the tasks in `journal` belong, if they are of this study and still hold."""
    spec = problem.spec
    old = spec.model_copy(update={name: _with(getattr(spec, name), values) for name, values in _DEFAULTS.items()})
    try:
        plan = make_plan(replace(problem, spec=old), _old_inputs(problem), release_1=True)
    except ValueError:
        return None
    tasks = [task for task in plan.tasks if not task.optional]
    study = digest(problem, _old_settings(problem), [(task.method, task.packing, task.rows.tolist()) for task in tasks])
    if study not in journal.studies:
        return None
    if _had_wrong_nodes(problem) or _had_wrong_bases(plan):
        journal.discard()
        return None
    journal.begin(study, overwrite=True)
    journal.adopt(plan.problem, tasks)
    return plan


def _with(table: Table, defaults: dict[str, Any]) -> Table:
    return table.model_copy(
        update={key: value for key, value in defaults.items() if getattr(table, key) in ("auto", {})}
    )


def _old_inputs(problem: Problem) -> Inputs:
    """chaospy cuts a lognormal's far tail, which moves the outer nodes of polynomials in its value."""
    import chaospy  # Slow to import.

    def old(name: str, quantity: Quantity) -> Any:
        if quantity.dist != "lognormal":
            return distribution(name, quantity)
        (lower, upper), (center, spread) = bounds(name, quantity), log_moments(quantity.parameters)
        whole = chaospy.LogNormal(center, spread)
        return whole if lower <= 0 and upper == math.inf else chaospy.Trunc(whole, lower, min(upper, 1e300))

    return inputs_of(problem, old)


def _old_settings(problem: Problem) -> dict[str, Any]:
    """The study file as that release wrote it down."""
    tables = settings(problem)
    tables["cell"] |= {name: value.mean for name, value in problem.spec.cell.quantities.items() if name != "fraction"}
    for name, defaults in _DEFAULTS.items():
        if table := {key: value for key, value in tables.pop(name, {}).items() if value != defaults.get(key)}:
            tables[name] = table
    return tables


def _had_wrong_nodes(problem: Problem) -> bool:
    """Whether a lognormal input is bounded on both sides, whose distribution that release got wrong."""
    ranges = (bounds(name, value) for name, value in problem.quantities.items() if value.dist == "lognormal")
    return any(lower > 0 and upper < math.inf for lower, upper in ranges)


def _had_wrong_bases(plan: Plan) -> bool:
    """Whether a reduced basis has so many partly filled voxels that XLA could miscompile that release's laminates."""
    if plan.problem.spec.cell.kind and not plan.problem.spec.cell.options(take(plan.points, 0))["smooth"]:
        return False
    tasks = (task for task in plan.tasks if task.method == "basis" and task.packing == 0)
    cells = (plan.problem.cell.at(0, take(task.points, 0)).cell for task in tasks)
    return any(((cell > 0) & (cell < 1)).sum() > _SOUND_INTERFACE for cell in cells)
