"""Running a study, from its file to its results."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxhom._base.files import PathLike
from jaxhom._base.limits import require_shallow
from jaxhom._base.text import read_toml
from jaxhom.io.tables.phases import located
from jaxhom.study import networks, release_1
from jaxhom.study.cells import Generated
from jaxhom.study.checks import controls, network, tails
from jaxhom.study.checks.grid import check_grid, grid_shifts
from jaxhom.study.engines import Block
from jaxhom.study.journal import Journal, fingerprint
from jaxhom.study.nodes import Plan, make_plan
from jaxhom.study.problem import pose
from jaxhom.study.properties import Response, outputs_of
from jaxhom.study.report import files
from jaxhom.study.report.cautions import cautions
from jaxhom.study.report.summary import describe_curve, describe_outputs, describe_setup, plain
from jaxhom.study.result import Result
from jaxhom.study.runner import Runner, gather
from jaxhom.study.spec import Spec
from jaxhom.study.spec.tables import check, spelled
from jaxhom.study.statistics import analyze
from jaxhom.study.tasks import Task

Done = list[tuple[Task, Block]]


def run(
    study: PathLike | Mapping[str, Any],
    out: PathLike | None = None,
    *,
    engine: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
    status: Callable[[str], None] | None = None,
) -> Result:
    """Run a study, as `jaxhom uq` does.

    Args:
        study: a TOML file, or a dict with the same tables.
        out: a folder for the results. It also keeps the finished nodes, so that an interrupted run resumes.
        engine: "fft" or "surrogate", in place of the study's own.
        workers: the number of processes of a local Dask cluster.
        scheduler: the address of a running Dask cluster.
        overwrite: replace results in `out`, and discard finished nodes of a different study.
        progress: called with the numbers of finished and of all nodes.
        status: called with a few words on each step that follows the nodes.
    """
    folder = None if out is None else Path(out)
    title, home = ("study", Path()) if isinstance(study, Mapping) else (Path(study).name, Path(study).parent)
    tables = study if isinstance(study, Mapping) else read_toml(study)
    require_shallow(tables, title)
    with located(title):
        spec = _with_engine(check(Spec, tables), engine)
    if folder:
        files.check_folder(folder, overwrite, spec.has_path)
    journal = Journal(folder) if folder else None
    runner = Runner(journal, workers, scheduler, status or (lambda doing: None))
    with jax.enable_x64(spec.solver.float64 or jax.config.jax_enable_x64):  # type: ignore[attr-defined]
        with _remarks() as remarks:
            with located(title):
                plan = _plan(spec, home.resolve(), runner, overwrite)
            done, resumed = _complete(plan, runner, progress or (lambda done, total: None))
            means = (marginal.mean for marginal in plan.inputs.marginals)
            picture = plan.problem.cell.picture(dict(zip(plan.inputs.names, means, strict=True)))
        head = {"format": "jaxhom study summary", "version": 1, "study": title, "resumed_nodes": resumed}
        result, outputs = _conclude(plan, runner, done, head, remarks)
        if folder:
            runner.status("Writing the report")
            written = files.write(folder, result.summary, picture, result.points, outputs, result.total)  # type: ignore[arg-type]
            result = replace(result, files=written)
    if journal:
        journal.discard()
    return result


def _with_engine(spec: Spec, engine: str | None) -> Spec:
    if engine is None:
        return spec
    uq = spec.uq.model_copy(update={"engine": spelled(engine, ("fft", "surrogate"), "engine")})
    return spec.model_copy(update={"uq": uq})


def _plan(spec: Spec, home: Path, runner: Runner, overwrite: bool) -> Plan:
    (problem, inputs), journal = pose(spec, home), runner.journal
    if isinstance(problem.cell, Generated) and runner.scheduler is None:
        problem.cell.require_memory()
    if journal and journal.from_release_1 and (plan := release_1.resumed_plan(problem, journal)):
        return plan
    plan = make_plan(problem, inputs)
    if journal:
        journal.begin(fingerprint(plan.problem), overwrite=overwrite)
    return plan


def _complete(plan: Plan, runner: Runner, progress: Callable[[int, int], None]) -> tuple[Done, int]:
    """Every task of the plan with its block, and the number of nodes that were finished before."""
    jobs = [(plan.problem, task) for task in plan.tasks]
    nodes = [int((task.rows < plan.count).sum()) for task in plan.tasks]
    done = resumed = sum(nodes[index] for index in runner.recall(jobs))

    def finished(index: int) -> None:
        nonlocal done
        done += nodes[index]
        if nodes[index]:
            progress(done, sum(nodes))
        if done == sum(nodes):
            runner.status("Checking between the nodes")

    progress(done, sum(nodes))
    return list(zip(plan.tasks, runner.run(jobs, finished), strict=True)), resumed


def _conclude(
    plan: Plan, runner: Runner, done: Done, head: Mapping[str, Any], remarks: list[str]
) -> tuple[Result, dict[str, np.ndarray]]:
    """The result without its files, and the outputs at the nodes."""
    spec, count, germs = plan.problem.spec, plan.count, plan.inputs.germs_of(plan.points)
    size = spec.cell.packings, germs.shape[1]
    response = solved = gather(plan.problem, [pair for pair in done if pair[0].method != "network"], *size)
    assessment = None
    if spec.uq.engine == "surrogate":
        response, assessment = _assess(plan, [pair for pair in done if pair[0].method == "network"], solved, germs)
    spent = sum(block.solves for _, block in done)
    solves = np.bincount(
        [task.packing for task, _ in done], [block.solves * (not task.optional) for task, block in done]
    )

    # What the solver or a generator remarks on other grids and in the far tails is not about the study's own cells.
    with _remarks():
        correction, grid = check_grid(plan, runner, solved, spent)
        limit = correction(response, germs) if correction else response
        shifts = grid_shifts(plan, response, limit, grid)
        response, correction = (limit, correction) if spec.solver.extrapolate else (response, None)
        outputs = outputs_of(response, spec.stressed)
        undefined = [name for name, values in outputs.items() if not np.isfinite(values[:, :count]).all()]
        outputs = {name: values for name, values in outputs.items() if name not in undefined}
        total = analyze(plan.nodes, outputs, count)
        curve = describe_curve(plan, response["curve"]) if "curve" in response else None
        risks = tails.probabilities(plan, runner, total, correction)

    at_nodes = {kind: values[:, :count] for kind, values in response.items()}
    summary = {
        **head,
        "outputs": describe_outputs(total, {name: shifts[name] for name in outputs}, risks, assessment),
        "mean_stiffness": None,
        **{
            f"mean_{kind}": np.tensordot(plan.weights, v.mean(axis=0), 1)
            for kind, v in at_nodes.items()
            if kind in spec.properties
        },
        "limits": risks,
        "nodes": count,
        "solves": int(solves.sum()),
        "solves_per_packing": solves.astype(int),
        "check_solves": spent - int(solves.sum()),
        "grid": grid,
        "surrogate": assessment,
        "curve": curve,
    }
    summary = plain(summary | describe_setup(plan))
    summary["warnings"] = remarks + cautions(plan, summary, total, undefined)
    stiffness, *thermal = map(at_nodes.get, ("stiffness", "conductivity", "expansion"))
    result = Result(summary, total, total.parametric, plan.nodes.points, stiffness, (), *thermal)
    return result, {name: values[:, :count] for name, values in outputs.items()}


def _assess(plan: Plan, done: Done, solved: Response, germs: np.ndarray) -> tuple[Response, dict[str, Any]]:
    """The network's response, corrected if the study asks for it, and how far to trust it."""
    options, rows = plan.problem.spec.surrogate, plan.solved
    response = gather(plan.problem, done, *solved["stiffness"].shape[:2])
    trusted = np.zeros(solved["stiffness"].shape[:2], bool)
    for task, block in done:
        trusted[task.packing, task.rows] = block.trusted
    trusted, guess, exact = trusted[:, : plan.count], response["stiffness"][:, rows], solved["stiffness"][:, rows]
    report: dict[str, Any] = {
        "model": options.model,
        "network": networks.kind_of(plan.problem),
        "control_variate": bool(plan.controls),
        "trusted_share": trusted.mean(),
        "trusted_probability": np.average(trusted.mean(axis=0), weights=plan.probabilities),
        "checks": exact[..., 0, 0].size,
        "corrected": options.correct,
        **dict.fromkeys(("mean_error", "max_error", "bias", "mean_error_corrected")),
        **(network.measure(guess, exact) if len(rows) and not plan.controls else {}),
    }
    if plan.controls:
        stiffness, found = controls.controlled(response["stiffness"], solved["stiffness"], germs, plan.controls)
        return {"stiffness": stiffness}, report | found
    if options.correct:
        correction, report["mean_error_corrected"] = network.fit_bias(guess, exact, germs[:, rows])
        response = correction(response, germs)
    return response, report


@contextmanager
def _remarks() -> Iterator[list[str]]:
    """Yields a list that gets the warnings raised meanwhile. Those that differ only in their numbers count once."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield texts
    own = (str(entry.message) for entry in caught if issubclass(entry.category, UserWarning))
    texts += {re.sub(r"[-+.\d]+(e[-+]?\d+)?", "", text): text for text in own}.values()
