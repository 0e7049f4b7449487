"""Running a study, from its file to its results."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxhom._base.files import PathLike
from jaxhom._base.text import read_toml
from jaxhom._base.workers import run_tasks
from jaxhom.io.tables.phases import located
from jaxhom.study import bias, outputs
from jaxhom.study.engines import Block, Task, evaluate, plan
from jaxhom.study.journal import Journal, fingerprint
from jaxhom.study.problem import Problem, pose
from jaxhom.study.spec import Spec
from jaxhom.study.summary import analyze, cautions, constants_of, describe_outputs, describe_setup, plain
from jaxhom.study.tables import check, spelled
from jaxhom.uq import Expansion, Sample
from jaxhom.uq.inputs import sobol_scores
from jaxhom.uq.rules import Rule
from jaxhom.uq.statistics import Statistics


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What a study found. The outputs are the nine engineering constants and the isotropic E and nu, by name."""

    summary: dict[str, Any]
    """The content of summary.json."""
    total: Statistics
    """The outputs over inputs and packings: `mean`, `std`, `covariance`, `skewness`, `quantile`, `cdf`, `pdf`."""
    parametric: Expansion | Sample
    """The outputs' mean over the packings, as a function of the inputs."""
    points: dict[str, np.ndarray]
    """The value of each input at each node."""
    stiffness: Float[np.ndarray, "packings nodes 6 6"]
    files: tuple[Path, ...]
    """What was written."""


def run(
    study: PathLike | Mapping[str, Any],
    out: PathLike | None = None,
    *,
    engine: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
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
    """
    folder = None if out is None else Path(out)
    if folder:
        outputs.check_folder(folder, overwrite)
    title, home = ("study", Path()) if isinstance(study, Mapping) else (Path(study).name, Path(study).parent)
    tables = study if isinstance(study, Mapping) else read_toml(study)
    with located(title):
        spec = _with_engine(check(Spec, tables), engine)
    with jax.enable_x64(spec.solver.float64 or jax.config.jax_enable_x64):  # type: ignore[attr-defined]
        with located(title):
            problem, inputs, nodes = pose(spec, home.resolve())
        germs = inputs.germs_of(nodes.points)
        count = germs.shape[1]
        # Only a tensor rule's weights are probabilities; those of a sparse one are large and of both signs.
        weights = nodes.weights if isinstance(nodes, Rule) and spec.uq.rule == "gauss" else np.full(count, 1 / count)
        wanted = spec.surrogate.checks if spec.uq.engine == "surrogate" else 0
        targets = sobol_scores(len(germs), wanted, np.random.default_rng(spec.uq.seed))
        checks = bias.choose_checks(germs, inputs.germs_at(targets))

        tasks = plan(problem, nodes.points, weights, checks)
        journal = Journal(folder, fingerprint(problem, tasks)) if folder else None
        blocks = journal.recall(overwrite=overwrite) if journal else {}
        resumed = sum(len(tasks[index].rows) for index in blocks)
        _complete(blocks, problem, tasks, journal, workers, scheduler, progress or (lambda done, total: None))

        stiffness, network = _gather(tasks, blocks, count, ("basis", "solve"))[0], None
        if spec.uq.engine == "surrogate":
            guess, trusted = _gather(tasks, blocks, count, ("network",))
            stiffness, network = _assess(problem, guess, trusted, stiffness[:, checks], checks, germs, weights)
        constants = constants_of(stiffness)
        parametric, total, means = analyze(nodes, constants)
        solves = np.bincount([tasks[index].packing for index in blocks], [block.solves for block in blocks.values()])
        summary = {
            "format": "jaxhom study summary",
            "version": 1,
            "study": title,
            "outputs": describe_outputs(parametric, total, means, spec.limits),
            "mean_stiffness": np.tensordot(getattr(nodes, "weights", weights), stiffness.mean(axis=0), 1),
            "nodes": count,
            "resumed_nodes": resumed,
            "solves": int(solves.sum()),
            "solves_per_packing": solves.astype(int),
            "surrogate": network,
        }
        summary = plain(summary | describe_setup(problem, inputs))
        summary["warnings"] = cautions(summary, spec.cell.random)
        files = outputs.write(folder, summary, problem, nodes.points, constants, parametric, total) if folder else ()
    if journal:
        journal.discard()
    return Result(summary, total, parametric, nodes.points, stiffness, files)


def _with_engine(spec: Spec, engine: str | None) -> Spec:
    if engine is None:
        return spec
    uq = spec.uq.model_copy(update={"engine": spelled(engine, ("fft", "surrogate"), "engine")})
    return spec.model_copy(update={"uq": uq})


def _complete(
    blocks: dict[int, Block],
    problem: Problem,
    tasks: Sequence[Task],
    journal: Journal | None,
    workers: int | None,
    scheduler: str | None,
    progress: Callable[[int, int], None],
) -> None:
    """Run the tasks that `blocks` lacks, and add their results to it."""
    missing = [index for index in range(len(tasks)) if index not in blocks]
    done, total = (sum(len(tasks[index].rows) for index in indices) for indices in (blocks, range(len(tasks))))
    progress(done, total)
    remaining = (tasks[index] for index in missing)
    results = run_tasks(partial(evaluate, problem), remaining, workers=workers, scheduler=scheduler, per_device=True)
    with closing(results):
        for position, block in results:
            blocks[missing[position]] = block
            if journal:
                journal.keep(missing[position], block)
            done += len(block.trusted)
            progress(done, total)


def _gather(
    tasks: Sequence[Task], blocks: Mapping[int, Block], count: int, methods: tuple[str, ...]
) -> tuple[bias.Tensors, np.ndarray]:
    """The stiffness and the trust at every node that one of `methods` has evaluated."""
    shape = tasks[-1].packing + 1, count
    stiffness, trusted = np.full((*shape, 6, 6), np.nan), np.zeros(shape, bool)
    for index, task in enumerate(tasks):
        if task.method in methods:
            stiffness[task.packing, task.rows], trusted[task.packing, task.rows] = blocks[index][:2]
    return stiffness, trusted


def _assess(
    problem: Problem,
    guess: bias.Tensors,
    trusted: np.ndarray,
    exact: bias.Tensors,
    checks: np.ndarray,
    germs: np.ndarray,
    weights: np.ndarray,
) -> tuple[bias.Tensors, dict[str, Any]]:
    """The network's tensors, corrected if the study asks for it, and how far to trust them."""
    options = problem.spec.surrogate
    report: dict[str, Any] = {
        "model": options.model,
        "trusted_share": trusted.mean(),
        "trusted_probability": np.average(trusted.mean(axis=0), weights=weights),
        "checks": exact[..., 0, 0].size,
        "corrected": options.correct,
        **dict.fromkeys(("mean_error", "max_error", "bias", "mean_error_corrected")),
    }
    if len(checks):
        errors = bias.stress_error(guess[:, checks], exact)
        predicted, solved = constants_of(guess[:, checks]), constants_of(exact)
        with np.errstate(divide="ignore", invalid="ignore"):
            shifts = {name: predicted[name].mean() / solved[name].mean() - 1 for name in solved}
        report |= {"mean_error": errors.mean(), "max_error": errors.max(), "bias": shifts}
    if options.correct:
        guess, left_out = bias.correct(guess, exact, checks, germs)
        report["mean_error_corrected"] = bias.stress_error(left_out, exact).mean()
    return guess, report
