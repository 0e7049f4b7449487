"""How much memory a solve takes, and refusing one that cannot fit."""

import ctypes
import math
import os
import sys
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import psutil
from jax.typing import DTypeLike

from jaxhom.solver.devices.xla import on_cpu
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.schemes import scheme_named
from jaxhom.solver.schemes.physics import ELASTICITY, Physics


class CellTooLargeError(ValueError, MemoryError):
    """The cell needs more memory than there is."""


def memory_needed(
    shape: Sequence[int], *, scheme: str = "auto", dtype: DTypeLike = float, anisotropic: bool = False
) -> int:
    """About how many bytes `homogenize` takes for a cell of this shape.

    `anisotropic` is for anisotropic phases and for laminate mixing. `dtype` follows JAX's mode by default.
    "auto" stands for solid phases here; with pores it takes what "stabilized" does.
    """
    itemsize = jnp.dtype(jnp.result_type(float) if dtype is float else dtype).itemsize
    return _bytes(shape, "rotated" if scheme == "auto" else scheme, itemsize, ELASTICITY, anisotropic)


def refuse_too_large(shape: Sequence[int], scheme: str, itemsize: int, physics: Physics, tensorial: bool) -> None:
    needed = _bytes(shape, scheme, itemsize, physics, tensorial)
    refuse_beyond_memory(f"A {'x'.join(map(str, shape))} cell", needed, itemsize)


def bytes_to_solve(problem: Problem) -> int:
    return _bytes(problem.cell.shape, problem.scheme, problem.tol.dtype.itemsize, problem.physics, problem.tensorial)


def threads_for(problem: Problem) -> int:
    """Load cases to solve at a time. Each holds a workspace: a third would take a 128^3 cell past 1 GB."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    return 2 if on_cpu() and cores > 1 and 2 * bytes_to_solve(problem) < _available() else 1


def return_freed_memory(problem: Problem) -> None:
    """glibc keeps what the compiler and other threads have freed, which adds a sixth to the peak at 128^3."""
    if problem.cell.size > 2**19 and sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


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
