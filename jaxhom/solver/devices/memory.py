"""How much memory a solve takes, and refusing one that cannot fit."""

import ctypes
import math
import os
import sys
from collections.abc import Sequence

import jax.numpy as jnp
from jax.typing import DTypeLike

from jaxhom.solver.devices import capacity
from jaxhom.solver.devices.slabs import Slabs
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.schemes import Scheme, scheme_named
from jaxhom.solver.schemes.physics import ELASTICITY, Physics

# Asking the system would be a noticeable part of a smaller solve.
_WORTH_ASKING = 2**28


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


def refuse_too_large(
    shape: Sequence[int], scheme: str, itemsize: int, physics: Physics, tensorial: bool, slabs: Slabs | None
) -> None:
    subject, needed = f"A {'x'.join(map(str, shape))} cell", _bytes(shape, scheme, itemsize, physics, tensorial)
    advice = f"Crop or downsample the cell{', or use float32' * (itemsize > 4)}, or share it among more devices"
    if slabs is None:
        return refuse_beyond_memory(subject, needed, advice)
    devices = slabs.mesh.local_devices
    # The CPU devices of a process draw on one memory.
    together = len(devices) if devices[0].platform == "cpu" else 1
    for device in devices:
        refuse_beyond_memory(
            f"This process's part of {subject.lower()}", needed * together // slabs.mesh.size, advice, device
        )


def refuse_beyond_memory(subject: str, needed: int, advice: str, device: object = None) -> None:
    if needed > _WORTH_ASKING and needed > (available := capacity.available_bytes(device)):
        raise CellTooLargeError(
            f"{subject} needs about {needed / 1e9:.1f} GB of memory, and {available / 1e9:.1f} GB are available. "
            f"{advice}."
        )


def bytes_to_solve(problem: Problem) -> int:
    return _bytes(problem.shape, problem.scheme, problem.tol.dtype.itemsize, problem.physics, problem.tensorial)


def workspace_bytes(scheme: Scheme) -> int:
    """What one load case holds on one device while it is solved."""
    return scheme.workspace * scheme.physics.components * math.prod(scheme.held) * scheme.spacing.dtype.itemsize // 3


def threads_for(problem: Problem) -> int:
    """Load cases to solve at a time. Each holds a workspace: a third would take a 128^3 cell past 1 GB."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    if problem.slabs or cores == 1 or not capacity.on_cpu():
        return 1
    return 2 if 2 * bytes_to_solve(problem) < capacity.available_bytes() else 1


def return_freed_memory(problem: Problem) -> None:
    """glibc keeps what the compiler and other threads have freed, which adds a sixth to the peak at 128^3."""
    if problem.cell.size > 2**19 and sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)


def _bytes(shape: Sequence[int], scheme: str, itemsize: int, physics: Physics, tensorial: bool) -> int:
    voxels, loads = math.prod(shape), physics.strains
    workspace = scheme_named(scheme).workspace * physics.components / 3 * (1.25 if tensorial else 1)
    law = loads * (loads + 1) / 2 if tensorial else 3
    fields = workspace + (loads + 1) * physics.components + law
    return int(fields * voxels * itemsize)
