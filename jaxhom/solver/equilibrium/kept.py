"""Finished load cases on disk, from which an interrupted solve resumes.

A file holds a box of one load case's solution, and is named after a fingerprint of the problem and the load. Each
process writes its own slabs and reads the boxes that overlap them, so a solve may resume on other devices.
"""

import hashlib
import re
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import multihost_utils
from jax.sharding import NamedSharding
from jaxtyping import Array

from jaxhom._base.archive import load_archive, save_archive
from jaxhom._base.limits import checking_entries
from jaxhom.solver.algebra import Vector
from jaxhom.solver.devices.programs import program
from jaxhom.solver.devices.slabs import total
from jaxhom.solver.equilibrium.stopping import Status
from jaxhom.solver.medium.discrete import Medium
from jaxhom.solver.medium.problem import Problem

Solution = tuple[Vector, Status]

_FORMAT, _VERSION = "jaxhom load case", 1
_NODES_PER_FILE = 2**23
_NAME = re.compile(r"[0-9a-f]{24}-(\d+)_(\d+)_(\d+)-(\d+)_(\d+)_(\d+)\.npz")


class Shelf:
    """The load cases in `folder`. `on_resume(found, loads)` hears of those that need no solving."""

    def __init__(self, folder: Path, on_resume: Callable[[int, int], None]) -> None:
        self.folder, self.on_resume = folder, on_resume
        self.fingerprints: set[str] = set()

    def files(self, fingerprint: str = "") -> list[Path]:
        return sorted(path for path in self.folder.glob(f"{fingerprint}*.npz") if _NAME.fullmatch(path.name))

    def discard(self, *fingerprints: str) -> None:
        for path in (path for fingerprint in fingerprints for path in self.files(fingerprint)):
            path.unlink(missing_ok=True)


class KeptLoads:
    """The part of a `shelf` that belongs to one problem under `loads`."""

    def __init__(self, shelf: Shelf, problem: Problem, medium: Medium, loads: np.ndarray) -> None:
        self.shelf, self.slabs = shelf, problem.slabs
        self.zeros = jax.eval_shape(medium.scheme.zeros)
        self.nodes = np.array(self.zeros[0].shape)
        if self.slabs:
            self.nodes[self.slabs.axis] = self.slabs.planes
        self.fingerprints = _fingerprints(problem, medium, loads)
        shelf.fingerprints.update(self.fingerprints)

    def keep(self, load: int, solution: Solution) -> None:
        u, status = solution
        header = {name: np.asarray(value).item() for name, value in status._asdict().items()}
        header["fingerprint"] = self.fingerprints[load]
        for shards in zip(*(component.addressable_shards for component in u), strict=True):
            origin, end = self._box(shards[0].index)
            for start, stop in _pieces(origin, end):
                window = _window(start - origin, stop - origin)
                arrays = {"u": np.stack([np.asarray(shard.data)[window] for shard in shards])}
                name = "-".join([self.fingerprints[load], *("_".join(map(str, corner)) for corner in (start, stop))])
                path, entries = self.shelf.folder / f"{name}.npz", header | {"start": start.tolist()}
                save_archive(path, _FORMAT, _VERSION, entries, arrays, overwrite=True, compress=False)

    def restored(self, aims: np.ndarray) -> dict[int, Solution]:
        """The load cases of which every process has its part. What is left of the others is removed."""
        found = {}
        for load, fingerprint in enumerate(self.fingerprints):
            if solution := self._restored(fingerprint, aims[load]):
                found[load] = solution
            else:
                self.shelf.discard(fingerprint)
        if found:
            self.shelf.on_resume(len(found), len(aims))
        return found

    def _restored(self, fingerprint: str, aim: float) -> Solution | None:
        shape, dtype, slabs = list(self.zeros[0].shape), self.zeros[0].dtype, self.slabs
        indices: dict[Any, Any] = {None: (slice(None),) * 3}
        if slabs:
            shape[slabs.axis] *= slabs.mesh.size
            sharding = NamedSharding(slabs.mesh, slabs.spec)
            indices = dict(sharding.addressable_devices_indices_map(tuple(shape)))
        statuses: set[tuple[float, ...]] = set()
        blocks = {device: self._block(fingerprint, index, statuses) for device, index in indices.items()}
        # Boxes from two solves of a load case do not join, and their statuses tell them apart.
        is_whole = len(statuses) <= 1 and all(block is not None for block in blocks.values())
        rows = np.array([[is_whole, len(statuses), *next(iter(statuses), (0, 0, 0))]], float)
        if slabs and slabs.mesh.is_multi_process:
            rows = multihost_utils.process_allgather(rows[0].view(np.uint8)).copy().view(float)
        stated = np.unique(rows[rows[:, 1] > 0, 2:], axis=0)
        if not (rows[:, 0].all() and len(stated) == 1 and stated[0, 0] <= aim):
            return None

        def component(index: int) -> Array:
            parts = [jax.device_put(block[index], device) for device, block in blocks.items()]  # type: ignore[index]
            return jax.make_array_from_single_device_arrays(tuple(shape), sharding, parts) if slabs else parts[0]

        status = Status(*(np.asarray(x, kind) for x, kind in zip(stated[0], (dtype, np.int32, dtype), strict=True)))  # type: ignore[arg-type]
        return tuple(map(component, range(len(self.zeros)))), status

    def _block(self, fingerprint: str, index: Any, statuses: set[tuple[float, ...]]) -> np.ndarray | None:
        """One device's part of a solution, unless some of it is missing. Its files add to `statuses`."""
        origin, end = self._box(index)
        block = np.zeros((len(self.zeros), *self.zeros[0].shape), self.zeros[0].dtype)
        missing = np.ones(np.maximum(end - origin, 0), bool)
        for path in self.shelf.files(fingerprint):
            start, stop = np.array(_NAME.findall(path.name)[0], int).reshape(2, 3)
            low, high = np.maximum(start, origin), np.minimum(stop, end)
            if (low >= high).any():
                continue
            try:
                u, status = _read(path, fingerprint, start, (len(block), *(stop - start)))
            except ValueError as error:
                warnings.warn(f"{error} Its load case is solved again.", stacklevel=2)
                return None
            statuses.add(status)
            block[:, *_window(low - origin, high - origin)] = u[:, *_window(low - start, high - start)]
            missing[_window(low - origin, high - origin)] = False
        return None if missing.any() else block

    def _box(self, index: tuple[slice, ...]) -> np.ndarray:
        """The corners of a shard without its spare planes."""
        return np.array([part.indices(side)[:2] for part, side in zip(index, self.nodes, strict=True)]).T


def _read(path: Path, fingerprint: str, start: np.ndarray, shape: tuple[int, ...]) -> tuple[np.ndarray, Any]:
    header, arrays = load_archive(path, _FORMAT, _VERSION)
    with checking_entries(path):
        if (header["fingerprint"], header["start"], arrays["u"].shape) != (fingerprint, start.tolist(), shape):
            raise ValueError("it does not hold what its name says")
        return arrays["u"], tuple(float(header[name]) for name in Status._fields)


def _window(start: np.ndarray, stop: np.ndarray) -> tuple[slice, ...]:
    return tuple(map(slice, start, stop))


def _pieces(start: np.ndarray, stop: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """A box, cut along x into those of one file each."""
    if (start < stop).all():
        depth = max(_NODES_PER_FILE // (stop - start)[1:].prod(), 1)
        for x in range(start[0], stop[0], depth):
            yield np.r_[x, start[1:]], np.r_[min(x + depth, stop[0]), stop[1:]]


def _fingerprints(problem: Problem, medium: Medium, loads: np.ndarray) -> list[str]:
    """Of all that a solution depends on. That leaves out the devices and `max_iter`."""
    names = problem.shape, problem.labels, problem.scheme, problem.mixing, problem.boundary
    control = medium.springs.control if medium.springs else 0.0
    numbers = jax.device_get((_checksum(problem), problem.moduli, problem.spacing, problem.tol, control))
    text = repr([*names, loads.dtype.name, *(np.asarray(values).tolist() for values in numbers)])
    return [hashlib.sha256(f"{text}{load.tolist()}".encode()).hexdigest()[:24] for load in loads]


@program
def _checksum(problem: Problem) -> Array:
    """Two sums of a hash of each voxel's place and content, which are the same however the cell is shared."""
    slabs, held = problem.slabs, problem.cell.shape
    places, inside = list(jnp.indices(held, sparse=True)), jnp.array(True)
    if slabs:
        places[slabs.axis] = slabs.positions()
        inside = places[slabs.axis] < slabs.shape[slabs.axis]
    words = [place.astype(jnp.uint32) for place in places]
    cell = problem.cell.astype(problem.moduli.dtype if problem.fractional else jnp.int32)
    for field in jax.tree.leaves((cell, problem.rotations)):
        words += jnp.unstack(jax.lax.bitcast_convert_type(field, jnp.uint32).reshape(*held, -1), axis=-1)

    def hashed(seed: int) -> Array:
        state: Any = jnp.uint32(seed)
        for word in words:
            # The finalizer of MurmurHash3.
            state = state ^ word
            state = (state ^ (state >> 16)) * np.uint32(0x85EBCA6B)
            state = (state ^ (state >> 13)) * np.uint32(0xC2B2AE35)
            state = state ^ (state >> 16)
        return jnp.where(inside, state, 0).sum(dtype=jnp.uint32)

    return total(slabs, jnp.stack([hashed(0x243F6A88), hashed(0x13198A2E)]))
