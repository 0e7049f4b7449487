"""The folder of a training run: Orbax checkpoints, the curves, and at the end the model."""

import hashlib
import logging
import shutil
from dataclasses import asdict
from itertools import pairwise
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from jaxhom._base.archive import require_version
from jaxhom._base.files import PathLike, atomic, refuse_overwrite
from jaxhom._base.text import read_json, write_csv
from jaxhom.surrogate.data.dataset import Dataset
from jaxhom.surrogate.model import MODEL_FILE, Model
from jaxhom.surrogate.settings import Settings

_CURVES = "curves.csv"
_VERSION = 1


class Run:
    """Saves and restores a pytree of arrays with a history of rows, and notices when the run is another one."""

    def __init__(
        self, folder: PathLike, settings: Settings, dataset: Dataset, start: Model | None, overwrite: bool
    ) -> None:
        # Orbax takes absolute paths only.
        self.folder = Path(folder).resolve()
        self.checkpoints = self.folder / "checkpoints"
        refuse_overwrite(Path(folder) / MODEL_FILE, overwrite)
        refuse_overwrite(Path(folder) / _CURVES, overwrite or self.checkpoints.exists())
        self.overwrite, self.total = overwrite, settings.steps + settings.head_steps
        self.identity = asdict(settings) | {
            "dataset": _digest([sample.stiffness for sample in dataset.samples]),
            "starting model": _digest(jax.tree.leaves(start)),
        }
        options = ocp.CheckpointManagerOptions(
            max_to_keep=1, enable_async_checkpointing=False, cleanup_tmp_directories=True
        )
        self.manager = ocp.CheckpointManager(self.checkpoints, options=options)

    def restore(self, state: Any) -> tuple[Any, list[dict[str, float]]]:
        """The last checkpoint in the form of `state`, or `state` if there is none; and the history so far."""
        step = self.manager.latest_step()
        if step is None:
            return state, []
        folder = self.checkpoints / str(step)
        try:
            notes = read_json(folder / "notes" / "metadata")
        except (ValueError, FileNotFoundError) as error:
            return self._start_again(state, step, f"a damaged checkpoint ({str(error).rstrip('.')}). Remove it")
        require_version(notes.get("version", 1), _VERSION, self.checkpoints)
        identity = notes["identity"] if isinstance(notes.get("identity"), dict) else {}
        if changed := [name for name, value in self.identity.items() if identity.get(name) != value]:
            problem = f"an unfinished run with another {', '.join(changed)}. Repeat that run's options to resume it"
            return self._start_again(state, step, problem)
        try:
            history = self._checked_history(notes.get("history"), step)
            return self._arrays(state, step), history
        except MemoryError:
            raise
        except Exception as error:  # Orbax and TensorStore have many exceptions for a broken checkpoint.
            cause = " ".join(str(error).split())[:200].rstrip(".")
            return self._start_again(state, step, f"a damaged checkpoint ({cause}). Remove it")

    def _start_again(self, state: Any, step: int, problem: str) -> tuple[Any, list[dict[str, float]]]:
        if not self.overwrite:
            raise ValueError(f"{self.folder} holds {problem}, or start again with --overwrite (overwrite=True).")
        self.manager.delete(step)
        return state, []

    def _checked_history(self, history: Any, count: int) -> list[dict[str, float]]:
        steps = [row["step"] for row in history]
        is_numbers = all(type(value) in (int, float) for row in history for value in (row["validation"], *row.values()))
        if not (is_numbers and len(steps) == count and all(a < b for a, b in pairwise([0, *steps, self.total + 1]))):
            raise ValueError("its history is not that of this run")
        return history

    def _arrays(self, state: Any, step: int) -> Any:
        folder, named = self.checkpoints / str(step) / "state", _named(state)
        # Orbax merges what each process wrote by a glob, which finds nothing if the path has a "[". There is only one.
        if not (folder / "manifest.ocdbt").exists() and (folder / "ocdbt.process_0").is_dir():
            shutil.copytree(folder / "ocdbt.process_0" / "d", folder / "d", dirs_exist_ok=True)
            with atomic(folder / "manifest.ocdbt", overwrite=False) as partial:
                shutil.copyfile(folder / "ocdbt.process_0" / "manifest.ocdbt", partial)
        read_json(folder / "_METADATA")
        stored = ocp.StandardCheckpointHandler().metadata(self.manager.directory / str(step) / "state")
        if {name: tuple(stored[name].shape) for name in named} != {name: array.shape for name, array in named.items()}:
            raise ValueError("its arrays do not fit the network")
        arrays = self.manager.restore(step, args=ocp.args.Composite(state=ocp.args.StandardRestore(named))).state
        return jax.tree.unflatten(jax.tree.structure(state), [arrays[name] for name in named])

    def save(self, state: Any, history: list[dict[str, float]]) -> None:
        notes = ocp.args.JsonSave({"version": _VERSION, "identity": self.identity, "history": history})
        parts = ocp.args.Composite(state=ocp.args.StandardSave(_named(state)), notes=notes)
        logging.getLogger("absl").addFilter(_is_news)
        try:
            self.manager.save(len(history), args=parts)
        finally:
            logging.getLogger("absl").removeFilter(_is_news)
        rows: list[list[Any]] = [list(history[0]), *(list(row.values()) for row in history)]
        write_csv(self.folder / _CURVES, rows, overwrite=True)

    def finish(self, model: Model) -> None:
        model.save(self.folder / MODEL_FILE, overwrite=True)
        self.manager.close()
        shutil.rmtree(self.checkpoints)


def _is_news(record: logging.LogRecord) -> bool:
    """Orbax warns of the merge that `Run` makes up for when it restores."""
    return "Skipping merge" not in str(record.msg)


def _named(state: Any) -> dict[str, np.ndarray]:
    """Host arrays carry no device layout, so a run resumes on any number of devices."""
    return {str(index): np.asarray(leaf) for index, leaf in enumerate(jax.tree.leaves(state))}


def _digest(arrays: list[Any]) -> str:
    return hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in arrays)).hexdigest()
