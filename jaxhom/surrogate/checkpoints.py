"""The folder of a training run: Orbax checkpoints, the curves, and at the end the model."""

import hashlib
import shutil
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jax
import numpy as np
import orbax.checkpoint as ocp

from jaxhom._base.files import PathLike, refuse_overwrite
from jaxhom._base.text import write_csv
from jaxhom.surrogate.dataset import Dataset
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
        self.overwrite = overwrite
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
        notes = self.manager.restore(step, args=ocp.args.Composite(notes=ocp.args.JsonRestore())).notes
        if notes.get("version", 1) > _VERSION:
            raise ValueError(
                f"{self.checkpoints} has format version {notes['version']}; this jaxhom reads up to {_VERSION}. "
                "Upgrade jaxhom."
            )
        if changed := [name for name, value in self.identity.items() if notes["identity"].get(name) != value]:
            if self.overwrite:
                self.manager.delete(step)
                return state, []
            raise ValueError(
                f"{self.folder} holds an unfinished run with another {', '.join(changed)}. "
                "Repeat that run's options to resume it, or start again with --overwrite (overwrite=True)."
            )
        arrays = self.manager.restore(
            step, args=ocp.args.Composite(state=ocp.args.StandardRestore(_named(state)))
        ).state
        return jax.tree.unflatten(jax.tree.structure(state), [arrays[name] for name in _named(state)]), notes["history"]

    def save(self, state: Any, history: list[dict[str, float]]) -> None:
        notes = ocp.args.JsonSave({"version": _VERSION, "identity": self.identity, "history": history})
        self.manager.save(
            len(history), args=ocp.args.Composite(state=ocp.args.StandardSave(_named(state)), notes=notes)
        )
        rows: list[list[Any]] = [list(history[0]), *(list(row.values()) for row in history)]
        write_csv(self.folder / _CURVES, rows, overwrite=True)

    def finish(self, model: Model) -> None:
        model.save(self.folder / MODEL_FILE, overwrite=True)
        self.manager.close()
        shutil.rmtree(self.checkpoints)


def _named(state: Any) -> dict[str, np.ndarray]:
    """Host arrays carry no device layout, so a run resumes on any number of devices."""
    return {str(index): np.asarray(leaf) for index, leaf in enumerate(jax.tree.leaves(state))}


def _digest(arrays: list[Any]) -> str:
    return hashlib.sha256(b"".join(np.asarray(array).tobytes() for array in arrays)).hexdigest()
