"""The finished tasks of a study, kept on disk until its results are written."""

import hashlib
import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import jax
import numpy as np

from jaxhom._base.archive import load_archive, save_archive
from jaxhom.study.engines import Block, Task
from jaxhom.study.problem import Problem

_FORMAT, _VERSION = "jaxhom study task", 1


def fingerprint(problem: Problem, tasks: Sequence[Task]) -> str:
    """A digest of everything on which the tasks' results depend: not the file's comments, layout or limits.

    Defaults are left out, so that a later release with further keys still resumes the study.
    """
    settings = problem.spec.model_dump(exclude={"limits": True, "surrogate": {"correct"}}, exclude_defaults=True)
    x64 = jax.config.jax_enable_x64  # type: ignore[attr-defined]
    layout = [(task.method, task.packing, task.rows.tolist()) for task in tasks]
    facts = [settings, layout, problem.shape, problem.spacing, x64]
    digest = hashlib.sha256(json.dumps(facts, sort_keys=True).encode())
    if problem.scan is not None:
        digest.update(np.ascontiguousarray(problem.scan.cell).data)
    if problem.spec.uq.engine == "surrogate":
        from jaxhom.surrogate.model import model_file  # Brings in Flax.

        digest.update(model_file(problem.network_file).read_bytes())
    return digest.hexdigest()


class Journal:
    """One file per finished task, each marked with the fingerprint of its study."""

    def __init__(self, out: Path, study: str) -> None:
        self._folder, self._study = out / "unfinished", study

    def recall(self, *, overwrite: bool) -> dict[int, Block]:
        """The blocks of an interrupted run. Those of another study are an error, or with `overwrite` are removed."""
        blocks = {}
        for path in self._folder.glob("task-*.npz"):
            try:
                header, arrays = load_archive(path, _FORMAT, _VERSION)
            except ValueError:
                continue  # A damaged file only means that its task runs again.
            if header["study"] == self._study:
                blocks[header["task"]] = Block(arrays["stiffness"], arrays["trusted"], header["solves"])
            elif overwrite:
                path.unlink()
            else:
                raise FileExistsError(
                    f"{self._folder} holds finished nodes of another study: the study file, its image or its model "
                    "has changed since. Undo the change to resume, or start afresh with --overwrite."
                )
        return blocks

    def keep(self, index: int, block: Block) -> None:
        header = {"study": self._study, "task": index, "solves": int(block.solves)}
        arrays = {"stiffness": block.stiffness, "trusted": block.trusted}
        save_archive(self._folder / f"task-{index}.npz", _FORMAT, _VERSION, header, arrays, overwrite=True)

    def discard(self) -> None:
        for path in [*self._folder.glob("task-*.npz"), *self._folder.glob(".partial-*.npz")]:
            path.unlink()
        with suppress(OSError):  # Files that are not ours stay.
            self._folder.rmdir()
