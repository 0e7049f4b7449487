"""What a reader must know before trusting a study's figures."""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxhom.solver.scans import mismatched_faces
from jaxhom.study.cells import Scanned
from jaxhom.study.nodes import Plan
from jaxhom.study.properties import is_signed, kind_of
from jaxhom.study.report.text import Summary, listed
from jaxhom.study.spec.phases import is_void
from jaxhom.study.statistics import Total
from jaxhom.uq.rules import Rule
from jaxhom.uq.statistics import LARGE_ERROR

# The grid's error matters from this share of the standard deviation, unless it is below this share of the mean.
_GRID_SHARE, _GRID_FLOOR = 0.25, 0.002
_TAILS = (0.01, 0.05, 0.95, 0.99)
_UNCHECKED, _ROUGH_RISK = 0.01, 0.25


def cautions(study: Plan, summary: Summary, total: Total, undefined: Sequence[str]) -> list[str]:
    """The warnings, from those on the cell to those on the engine."""
    return [
        *of_cell(study, undefined),
        *_of_grid(summary),
        *_of_statistics(study, summary, total),
        *_of_limits(summary),
        *_of_network(summary),
    ]


def of_cell(study: Plan, undefined: Sequence[str]) -> Iterator[str]:
    """The warnings that the cell and its phases call for."""
    spec, cell = study.problem.spec, study.problem.cell
    if (
        isinstance(cell, Scanned)
        and spec.solver.boundary == "periodic"
        and (seams := mismatched_faces(cell.image.cell))
    ):
        yield (
            f"The opposite faces of {spec.cell.file} do not match along {listed([seam.axis for seam in seams])}, but "
            'it is solved as periodic, which cuts its load paths there. Set boundary = "mirror" in [solver].'
        )
    if study.release_1 and spec.solver.scheme == "rotated" and any(map(is_void, spec.phase.values())):
        yield (
            'This study was begun by jaxhom 0.1.0 and is finished with its scheme, "rotated", which can make a porous '
            "cell far too soft. Run it once more, with --overwrite, for today's default."
        )
    if "yield_strength" in undefined:
        yield (
            "yield_strength is left out: at some nodes the first leg of the path ends before 0.2 % of plastic strain, "
            "or gets there in its first step. Raise the load, or the number of steps, in [load]."
        )
    if undefined := [name for name in undefined if name != "yield_strength"]:
        yield (
            f"{listed(undefined)} {'is' if len(undefined) == 1 else 'are'} left out, as undefined at some nodes: an "
            "expansion needs a direction that carries load, and a stress needs a voxel that its phase fills."
        )
    if spec.cell.random and spec.cell.packings == 1:
        yield "One packing cannot show the scatter between packings. Set packings = 3 or more in [cell]."


def _of_grid(summary: Summary) -> Iterator[str]:
    grid, outputs = summary["grid"] or {}, summary["outputs"]
    finer = "use a finer grid" if "kind" in summary["cell"] else "use a finer scan"
    if "failure" in grid:
        yield f"The grid's error is unknown, as another grid failed. {grid['failure']}"
    shares = {
        name: abs(figures["grid_shift"]) / max(figures["std"], np.finfo(float).tiny ** 0.5)
        for name, figures in outputs.items()
        if figures["grid_shift"] and (figures["grid_error"] or np.inf) > _GRID_FLOOR
    }
    large = [name for name, share in shares.items() if share > _GRID_SHARE]
    if large and not grid["extrapolated"]:
        worst = max(large, key=lambda name: (not is_signed(name), outputs[name]["grid_error"] or 0))
        yield (
            f"The grid's error matters beside the standard deviation of {listed(large)}: {worst} is about "
            f"{outputs[worst]['grid_error'] or 0:.1%} too {'high' if outputs[worst]['grid_shift'] > 0 else 'low'}. "
            f"Remove it with extrapolate = true in [solver], or {finer}."
        )
    if unsteady := [name for name in outputs if kind_of(name) in grid.get("unsteady", ())]:
        consequence = "their limit is only a guess" if grid["extrapolated"] else "their grid_error is only a guess"
        cause = f": {grid['doubt']}" if grid["doubt"] else ""
        yield f"The grids show no steady trend in {listed(unsteady)}{cause}. So {consequence}; to settle it, {finer}."


def _of_statistics(study: Plan, summary: Summary, total: Total) -> Iterator[str]:
    solver, outputs = study.problem.spec.solver, summary["outputs"]
    # No order can fit what the solver does not resolve. Checks outside the nodes' basis see that basis's error too.
    apart = {task.optional for task in study.tasks} == {False, True} and "basis" in (t.method for t in study.tasks)
    noise = solver.basis_tol if apart else solver.tol / 10
    varying = {name: figures for name, figures in outputs.items() if figures["std"] > noise * abs(figures["mean"])}
    errors = {
        name: error
        for name, figures in varying.items()
        if (error := figures["expansion_error"] or 0) * figures["std"] > noise * abs(figures["mean"])
    }
    if rough := [name for name, error in errors.items() if error > LARGE_ERROR]:
        yield (
            f"The expansion of {listed(rough)} may be off by up to {max(errors.values()):.0%} of the standard "
            'deviation. Raise the order, use a smooth or finer cell, or sample with rule = "sobol".'
        )
    if (unchecked := _unchecked(study, total)) > _UNCHECKED:
        yield (
            f"The cell could not be built or solved at checks that stand for {unchecked:.0%} of the probability, so "
            "the expansion's error is unknown there. Narrow the inputs with lower and upper, or raise the order."
        )
    resolved = total.resolves_quantiles(np.array(_TAILS))
    judged = varying if summary["order"] is None else errors
    if loose := [name for name in judged if not resolved[name].all() and name not in rough]:
        levels = [f"{level:.0%}" for i, level in enumerate(_TAILS) if not all(resolved[name][i] for name in loose)]
        remedy = "Use more samples" if summary["order"] is None else "Raise the order"
        yield (
            f"The tails of {listed(loose)} are not resolved out to the quantiles at {listed(levels)}. "
            f"{remedy}, or ask for a probability in [limits], which is then sampled on the solver."
        )


def _unchecked(study: Plan, total: Total) -> float:
    """The probability of the checks that failed, but for those beyond the outer nodes, where no packing was made."""
    if not isinstance(study.nodes, Rule):
        return 0.0
    checks, ranges = study.nodes.checks, getattr(study.problem.cell, "ranges", {})
    beyond = np.zeros(len(study.nodes.check_weights), bool)
    for name, (low, high) in ranges.items():
        beyond |= (checks[name] > high) | ((checks[name] < low) & (name != "fraction"))
    return float(getattr(total.parametric, "unchecked", 0) - study.nodes.check_weights[beyond].sum())


def _of_limits(summary: Summary) -> Iterator[str]:
    for risk in summary["limits"]:
        subject = f"The probability of {risk['output']} {risk['side']} {risk['limit']:g}"
        if risk["method"] == "unresolved":
            yield f"{subject} is beyond what the nodes resolve. {risk['cause']}"
        elif risk["error"] and risk["error"] > _ROUGH_RISK * risk["probability"] > 0:
            share = risk["error"] / risk["probability"]
            yield f"{subject} has a standard error of {share:.0%}. Raise rare_samples in [uq]."


def _of_network(summary: Summary) -> Iterator[str]:
    network = summary["surrogate"]
    if network and network["trusted_share"] < 1 and not network["control_variate"]:
        yield (
            f"{1 - network['trusted_share']:.1%} of the nodes, with {1 - network['trusted_probability']:.2%} of the "
            "probability, are unlike the network's training data, or have a large error. If that is much, use "
            "--engine fft."
        )
    if network and not network["checks"]:
        yield "No node was solved by FFT, so the network's error is unknown. Set checks in [surrogate]."
