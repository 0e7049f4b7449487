"""How much memory a solve takes, and refusing one that cannot fit."""

import math
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import psutil
from jax.typing import DTypeLike

from jaxhom.solver.devices.xla import on_cpu
from jaxhom.solver.schemes import scheme_named
from jaxhom.solver.schemes.physics import ELASTICITY, Physics


class CellTooLargeError(ValueError, MemoryError):
    """The cell needs more memory than there is."""


def memory_needed(
    shape: Sequence[int], *, scheme: str = "rotated", dtype: DTypeLike = float, anisotropic: bool = False
) -> int:
    """About how many bytes `homogenize` takes for a cell of this shape.

    `anisotropic` is for anisotropic phases and for laminate mixing. `dtype` follows JAX's mode by default.
    """
    itemsize = jnp.dtype(jnp.result_type(float) if dtype is float else dtype).itemsize
    return _bytes(shape, scheme, itemsize, ELASTICITY, anisotropic)


def refuse_too_large(shape: Sequence[int], scheme: str, itemsize: int, physics: Physics, tensorial: bool) -> None:
    needed = _bytes(shape, scheme, itemsize, physics, tensorial)
    refuse_beyond_memory(f"A {'x'.join(map(str, shape))} cell", needed, itemsize)


def fits_twice(shape: Sequence[int], scheme: str, itemsize: int, physics: Physics, tensorial: bool) -> bool:
    return 2 * _bytes(shape, scheme, itemsize, physics, tensorial) < _available()


def refuse_beyond_memory(subject: str, needed: int, itemsize: int) -> None:
    # Asking the system would be a noticeable part of a small solve.
    if needed > 2**28 and needed > (available := _available()):
        raise CellTooLargeError(
            f"{subject} needs about {needed / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB are available. "
            f"Crop or downsample the cell{', or use float32' * (itemsize > 4)}."
        )


def _bytes(shape: Sequence[int], scheme: str, itemsize: int, physics: Physics, tensorial: bool) -> int:
    voxels, loads = math.prod(shape), physics.strains
    workspace = scheme_named(scheme).workspace * physics.components / 3 * (1.25 if tensorial else 1)
    law = loads * (loads + 1) / 2 if tensorial else 3
    fields = workspace + (loads + 1) * physics.components + law
    return int(fields * voxels * itemsize)


def _available() -> int:
    if not on_cpu() and (stats := jax.local_devices()[0].memory_stats()) and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    available = psutil.virtual_memory().available
    container = Path("/sys/fs/cgroup/memory.max")
    limit = container.read_text().strip() if container.exists() else ""
    return min(available, int(limit)) if limit.isdigit() else available
