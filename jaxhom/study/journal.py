"""The finished tasks of a study, kept on disk until its results are written."""

import hashlib
import json
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxhom._base.archive import load_archive, save_archive
from jaxhom.study.cells import Scanned
from jaxhom.study.engines import Block, blank_response
from jaxhom.study.problem import Problem
from jaxhom.study.tasks import Task

_FORMAT, _VERSION = "jaxhom study task", 2
# What may change while a study is unfinished.
_FREE = {
    "limits": True,
    "surrogate": {"correct"},
    "solver": {"grid_check", "grids", "extrapolate"},
    "uq": {"rare_samples"},
}


def settings(problem: Problem) -> dict[str, Any]:
    """The tables on which the tasks' results depend: not the file's comments, layout or limits.

    Defaults are left out, so that a later release with further keys still resumes the study.
    """
    return problem.spec.model_dump(exclude=_FREE, exclude_defaults=True)  # type: ignore[arg-type]


def fingerprint(problem: Problem) -> str:
    """A digest of everything on which the tasks' results depend."""
    measured = {name: quantity.values for name, quantity in problem.quantities.items() if quantity.values}
    return digest(problem, {name: table for name, table in settings(problem).items() if table}, measured)


def digest(problem: Problem, tables: Mapping[str, Any], further: Any) -> str:
    """A digest of `tables` and `further` facts, and of the problem's image, network and precision."""
    cell, x64 = problem.cell, jax.config.jax_enable_x64  # type: ignore[attr-defined]
    found = hashlib.sha256(json.dumps([tables, further, cell.shape, cell.spacing, x64], sort_keys=True).encode())
    for array in (cell.grid.cell, cell.grid.rotations) if isinstance(cell, Scanned) else ():
        found.update(b"" if array is None else np.ascontiguousarray(array).data)
    if problem.spec.uq.engine == "surrogate":
        from jaxhom.surrogate.model import model_file  # Brings in Flax.

        found.update(model_file(problem.network_file).read_bytes())
    return found.hexdigest()


class Journal:
    """One file per finished task, marked with the fingerprint of its study and named for what the task asks."""

    def __init__(self, out: Path) -> None:
        self._folder, self._study = out / "unfinished", ""
        self._stored: dict[Any, tuple[Path, dict[str, Any], dict[str, np.ndarray]]] = {}
        for path in self._folder.glob("task-*.npz"):
            with suppress(ValueError, KeyError, TypeError):  # A damaged file only means that its task runs again.
                header, arrays = load_archive(path, _FORMAT, _VERSION)
                header |= {"study": str(header["study"]), "solves": int(header["solves"])}
                self._stored[header["task"]] = path, header, arrays

    @property
    def studies(self) -> set[str]:
        """The fingerprints among the stored tasks."""
        return {header["study"] for _, header, _ in self._stored.values()}

    @property
    def from_release_1(self) -> bool:
        return any(header["version"] == 1 for _, header, _ in self._stored.values())

    def begin(self, study: str, *, overwrite: bool) -> None:
        """Take up the study of this fingerprint. Another's tasks are an error, or with `overwrite` are removed."""
        if self.studies - {study} and not overwrite:
            raise FileExistsError(
                f"{self._folder} holds finished nodes of another study: the study file, or a file that it names, "
                "has changed since. Undo the change to resume, or start afresh with --overwrite."
            )
        for key in [key for key, (_, header, _) in self._stored.items() if header["study"] != study]:
            self._stored.pop(key)[0].unlink()
        self._study = study

    def adopt(self, problem: Problem, tasks: list[Task]) -> None:
        """Know the tasks of format 1, which go by their place among `tasks`."""
        for index, task in enumerate(tasks):
            if index in self._stored:
                self._stored[_key(problem, task)] = self._stored.pop(index)

    def recall(self, problem: Problem, task: Task) -> Block | None:
        if (stored := self._stored.get(_key(problem, task))) is None:
            return None
        _, header, arrays = stored
        shapes = {kind: values.shape for kind, values in blank_response(problem, len(task.rows)).items()}
        if {name: values.shape for name, values in arrays.items()} != shapes | {"trusted": task.rows.shape}:
            return None
        return Block({kind: arrays[kind] for kind in shapes}, arrays["trusted"], header["solves"])

    def keep(self, problem: Problem, task: Task, block: Block) -> None:
        key = _key(problem, task)
        header, arrays = {"study": self._study, "task": key, "solves": int(block.solves)}, {"trusted": block.trusted}
        save_archive(
            self._folder / f"task-{key}.npz", _FORMAT, _VERSION, header, block.response | arrays, overwrite=True
        )

    def discard(self) -> None:
        for path in [*self._folder.glob("task-*.npz"), *self._folder.glob(".partial-*.npz")]:
            path.unlink()
        self._stored = {}
        with suppress(OSError):  # Files that are not ours stay.
            self._folder.rmdir()


def _key(problem: Problem, task: Task) -> str:
    """What a task asks. Single precision hides the round-off by which machines differ in the nodes."""
    found = hashlib.sha256(json.dumps([task.method, task.packing, problem.cell.identity, problem.kinds]).encode())
    for values in task.points.values():
        found.update(np.asarray(values, "<f4").tobytes())
    return found.hexdigest()[:24]
