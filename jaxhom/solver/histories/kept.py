"""The finished steps of a simulation, kept on disk so that an interrupted one resumes."""

import hashlib
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxhom._base.archive import load_archive, save_archive

_FORMAT, _VERSION = "jaxhom simulation", 1
# Saving may take about this share of a run's time.
_SHARE = 0.1


class Keeper:
    """It tells `progress` the steps that are done and their total, and `on_resume` those that it found in `folder`.

    A file is named for its simulation, so that another's is neither used nor replaced.
    """

    def __init__(
        self, folder: Path, progress: Callable[[int, int], None], on_resume: Callable[[int, int], None]
    ) -> None:
        self.folder, self.progress, self.on_resume = folder, progress, on_resume
        self.files: list[Path] = []
        self._due = 0.0

    def resumed(self, identity: Any, carry: Any, row: Any, total: int) -> tuple[Any, list[Any]]:
        """The stored state and rows in the forms of `carry` and `row`; or `carry` and none."""
        self.files.append(self.folder / f"steps-{_digest(identity)}.npz")
        rows: list[Any] = []
        # A damaged file only means that the steps run again.
        with suppress(FileNotFoundError, ValueError, KeyError, TypeError):
            header, arrays = load_archive(self.files[-1], _FORMAT, _VERSION)
            done = min(int(header["steps"]), total)
            state, stacked = _restored(arrays, "state", carry, ()), _restored(arrays, "rows", row, (done,))
            carry, rows = state, [jax.tree.map(lambda values, k=k: values[k], stacked) for k in range(done)]
            self.on_resume(done, total)
        self.progress(len(rows), total)
        return carry, rows

    def keep(self, carry: Any, rows: list[Any], total: int) -> None:
        if (began := time.monotonic()) >= self._due or len(rows) == total:
            stacked = jax.tree.map(lambda *values: np.stack(values), *rows)
            arrays = _named("state", carry) | _named("rows", stacked)
            save_archive(
                self.files[-1], _FORMAT, _VERSION, {"steps": len(rows)}, arrays, overwrite=True, compress=False
            )
            self._due = began + (time.monotonic() - began) / _SHARE
        self.progress(len(rows), total)

    def discard(self) -> None:
        for path in self.files:
            path.unlink(missing_ok=True)
        with suppress(OSError):  # Files that are not ours stay.
            self.folder.rmdir()


_keeper: ContextVar[Keeper | None] = ContextVar("keeper", default=None)
keeper = _keeper.get


@contextmanager
def keeping(steps: Keeper) -> Iterator[None]:
    """Have the simulations within keep their steps, and resume from them."""
    token = _keeper.set(steps)
    try:
        yield
    finally:
        _keeper.reset(token)


def _named(prefix: str, tree: Any) -> dict[str, Any]:
    return {prefix + jax.tree_util.keystr(path): leaf for path, leaf in jax.tree.leaves_with_path(tree)}


def _restored(arrays: dict[str, np.ndarray], prefix: str, like: Any, leading: tuple[int, ...]) -> Any:
    named = _named(prefix, like)
    if any((arrays[name].shape, arrays[name].dtype) != ((*leading, *a.shape), a.dtype) for name, a in named.items()):
        raise ValueError("its arrays do not fit the simulation")
    return jax.tree.unflatten(jax.tree.structure(like), [arrays[name] for name in named])


def _digest(identity: Any) -> str:
    """Single precision hides the round-off by which machines differ."""
    found = hashlib.sha256()
    for name, leaf in _named("", identity).items():
        values = np.asarray(leaf)
        values = np.char.encode(values) if values.dtype.kind == "U" else values.astype("<f4") + 0.0
        found.update(f"{name}{values.shape}".encode() + values.tobytes())
    return found.hexdigest()[:24]
