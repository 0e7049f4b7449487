"""The paper's Algorithm 1: cells and materials drawn uniformly, and labelled by the FFT solver.

A label is the whole 6x6, so the six load cases have equal shares. A dataset is a folder of chunk files. A cell
depends only on the settings and its number, and a file's name says which cells it holds, so runs resume and folders
merge with nothing lost or doubled.
"""

import hashlib
import json
import os
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxhom._base.archive import load_archive, save_archive
from jaxhom._base.files import PathLike
from jaxhom._base.limits import checking_entries, require_grid
from jaxhom._base.workers import run_tasks
from jaxhom.materials.phases import isotropic
from jaxhom.solver.effective import homogenize
from jaxhom.surrogate.data.sampling import Family, Ranges

_FORMAT, _VERSION = "jaxhom dataset", 1
_CHUNK = 25


class _Task(NamedTuple):
    settings: dict[str, Any]
    numbers: range
    source: Family | list[np.ndarray]


def generate(
    folder: PathLike,
    cells: Family | Sequence[ArrayLike],
    count: int | None = None,
    *,
    ranges: Ranges | None = None,
    materials: int = 1,
    seed: int = 0,
    tol: float = 1e-3,
    name: str | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: Callable[[int, int], None] | None = None,
) -> int:
    """Add labelled cells to the dataset in `folder`, and return how many were not there yet.

    Args:
        cells: a `Family` to draw `count` cells from, or your own cells, of labels 0 and 1 or fractions of phase 1.
        ranges: of the materials; by default those of the shipped model.
        materials: how many pairs of materials each cell is solved for.
        tol: the solver's. A solve that does not reach it is stored as such and left out of training.
        name: of the family in training and its reports; by default the generator's, or "own".
        workers: start this many processes; or join the Dask cluster at `scheduler`.
        progress: called with the cells done and their total.
    """
    if isinstance(cells, Family):
        source: Family | list[np.ndarray] = (family := cells.completed())
        identity, name = asdict(family), name or family.name
    elif count is None:
        source = own = [_as_stored(cell) for cell in cells]
        identity, name, count = {"own": [_digest(cell.shape, cell.tobytes()) for cell in own]}, name or "own", len(own)
    else:
        raise ValueError("A count applies to a family. For your own cells, set the number of materials for each.")
    if count is None or count < 1 or materials < 1 or seed < 0:
        raise ValueError(
            f"The counts of cells ({count}) and materials ({materials}) must be at least 1, and the seed ({seed}) 0."
        )
    settings = {"cells": identity, "ranges": asdict(ranges or Ranges()), "materials": materials, "seed": seed}
    settings |= {"tol": tol, "family": name}

    def path(numbers: range) -> Path:
        return Path(folder) / f"{_digest(settings)}-{numbers.start:07d}.npz"

    # Own cells may be large, so each is a task of its own.
    size = _CHUNK if isinstance(source, Family) else 1
    chunks = [range(start, min(start + size, count)) for start in range(0, count, size)]
    missing = [chunk for chunk in chunks if not path(chunk).exists() or _read(path(chunk))[0]["stop"] < chunk.stop]
    tasks = [_Task(settings, part, source if isinstance(source, Family) else [source[part.start]]) for part in missing]
    done = present = count - sum(map(len, missing))
    report = progress or (lambda done, total: None)
    report(done, count)
    for index, (shape, arrays) in run_tasks(_label, tasks, workers=workers, scheduler=scheduler):
        chunk = missing[index]
        header = {"settings": settings, "start": chunk.start, "stop": chunk.stop, "shape": list(map(int, shape))}
        # All that this can replace is a shorter chunk of the same cells.
        save_archive(path(chunk), _FORMAT, _VERSION, header, arrays, overwrite=True)
        report(done := done + len(chunk), count)
    return count - present


def _label(task: _Task) -> tuple[tuple[int, ...], dict[str, np.ndarray]]:
    """Algorithm 1, for one chunk."""
    settings, ranges = task.settings, Ranges(**task.settings["ranges"])
    cells, moduli, stiffness = [], [], []
    for number in task.numbers:
        rng = np.random.default_rng([int(_digest(settings), 16), number])
        cell = _as_stored(task.source.draw(rng)) if isinstance(task.source, Family) else task.source[0]
        pairs = ranges.draw(rng, settings["materials"]).astype(np.float32)
        cells.append(cell)
        moduli.append(pairs)
        stiffness.append([_solve(cell, pair, settings["tol"]) for pair in pairs])
    # Cutting the cells together keeps them of one shape.
    arrays = {"cells": _slices(np.stack(cells)), "moduli": np.array(moduli), "stiffness": np.array(stiffness)}
    return cells[0].shape, arrays


def _solve(cell: np.ndarray, moduli: np.ndarray, tol: float) -> np.ndarray:
    cell = cell.astype(np.uint8 if np.isin(cell, (0, 1)).all() else np.float32)
    result = homogenize(cell, [isotropic(K=K, G=G) for K, G in moduli], tol=tol, throw=False)
    return np.where(result.converged, result.stiffness, np.nan).astype(np.float32)


def _as_stored(cell: ArrayLike) -> np.ndarray:
    """Rounded before it is solved, so that the label belongs to the stored cell."""
    cell = np.asarray(cell)
    if cell.ndim not in (2, 3) or not cell.size:
        raise ValueError(f"A cell has two or three axes, but one has the shape {cell.shape}. Pass a list of cells.")
    if not ((cell >= 0) & (cell <= 1)).all():
        raise ValueError(
            f"A cell holds values from {cell.min()} to {cell.max()}, but a network takes two phases: label 0 for the "
            "matrix and 1 for the inclusions, or fractions between. Relabel or threshold it."
        )
    return np.atleast_3d(cell).astype(np.float16)


def _slices(cells: np.ndarray) -> np.ndarray:
    """One slice along each axis that no cell varies along."""
    for axis in 1, 2, 3:
        first = cells.take([0], axis)
        cells = first if (cells == first).all() else cells
    return cells


def _digest(*content: Any) -> str:
    parts = (part if isinstance(part, bytes) else json.dumps(part, sort_keys=True).encode() for part in content)
    return hashlib.sha256(b"".join(parts)).hexdigest()[:16]


def _read(path: Path) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header, arrays = load_archive(path, _FORMAT, _VERSION)
    with checking_entries(path):
        require_grid(shape := header["shape"])
        Ranges(**header["settings"]["ranges"])
        cells, moduli, stiffness = (arrays[name] for name in ("cells", "moduli", "stiffness"))
        labels = len(range(header["start"], header["stop"])), header["settings"]["materials"]
        fits = (
            isinstance(header["settings"]["family"], str)
            and all(array.dtype.kind == "f" for array in (cells, moduli, stiffness))
            and (moduli.shape, stiffness.shape, len(cells)) == ((*labels, 2, 2), (*labels, 6, 6), labels[0])
            and all(side in (1, full) for side, full in zip(cells.shape[1:], shape, strict=True))
        )
        if not fits:
            raise ValueError("its header does not describe its arrays")
        if not (np.all((cells >= 0) & (cells <= 1)) and np.all(np.isfinite(moduli) & (moduli >= 0))):
            raise ValueError("its cells or moduli are out of range")
    return header, arrays


def fingerprint(cell: np.ndarray) -> str:
    """A name for a geometry that does not change when the cell is shifted, mirrored or has its axes permuted."""
    levels = np.round(_slices(cell[None])[0].astype(np.float32) * 1024).astype(np.int64)
    return _digest(sorted(sorted(levels.sum(others).tolist()) for others in ((1, 2), (0, 2), (0, 1))))


class Sample(NamedTuple):
    """One cell with its labels. `cell` broadcasts to `shape`; a row of `moduli` is (K, G) of each phase."""

    family: str
    shape: tuple[int, ...]
    cell: np.ndarray
    moduli: np.ndarray
    stiffness: np.ndarray
    geometry: str
    ranges: Ranges


@dataclass(frozen=True)
class Dataset:
    """Labelled cells, and the number of solves that were left out because they did not converge."""

    samples: Sequence[Sample]
    failed: int = 0

    def __repr__(self) -> str:
        return f"Dataset({len(self.samples)} cells of {', '.join(self.families)})"

    @property
    def families(self) -> list[str]:
        return sorted({sample.family for sample in self.samples})

    def select(self, *families: str) -> "Dataset":
        """The cells of these families."""
        if unknown := set(families) - set(self.families):
            raise ValueError(f"The dataset has no family {min(unknown)!r}. It has {', '.join(self.families)}.")
        return Dataset([sample for sample in self.samples if sample.family in families])

    def without(self, other: "Dataset") -> "Dataset":
        """The cells whose geometry is not in `other`."""
        known = {sample.geometry for sample in other.samples}
        return Dataset([sample for sample in self.samples if sample.geometry not in known])

    def split(self, share: float) -> tuple["Dataset", "Dataset"]:
        """The rest, and about `share` of the geometries. A geometry's side never depends on the other cells."""
        held = [int(sample.geometry, 16) < share * 16**16 for sample in self.samples]
        rest, part = ([s for s, out in zip(self.samples, held, strict=True) if out == side] for side in (False, True))
        return Dataset(rest), Dataset(part)


def load_dataset(folders: PathLike | Iterable[PathLike]) -> Dataset:
    """The union of the datasets in one or more folders; a cell that is in several counts once."""
    found: dict[tuple[str, int], Sample] = {}
    failed: dict[tuple[str, int], int] = {}
    for folder in [Path(folders)] if isinstance(folders, str | os.PathLike) else map(Path, folders):
        paths = sorted(folder.glob("[!.]*.npz"))
        if not paths:
            raise FileNotFoundError(f"{folder} holds no dataset. Make one with `jaxhom dataset {folder} ...`.")
        for header, arrays in map(_read, paths):
            settings, shape = header["settings"], tuple(header["shape"])
            source, ranges = _digest(settings), Ranges(**settings["ranges"])
            rows = zip(arrays["cells"], arrays["moduli"], arrays["stiffness"], strict=True)
            for number, (cell, moduli, stiffness) in enumerate(rows, header["start"]):
                good = np.isfinite(stiffness).all((1, 2))
                failed[source, number] = int((~good).sum())
                if good.any():
                    labels = moduli[good], stiffness[good]
                    found[source, number] = Sample(settings["family"], shape, cell, *labels, fingerprint(cell), ranges)
    return Dataset([found[key] for key in sorted(found)], sum(failed.values()))
