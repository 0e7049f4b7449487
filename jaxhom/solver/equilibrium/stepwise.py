"""Two load cases at a time, for a large cell on a CPU.

XLA runs the loops of one program in turn, and one load case does not keep two cores busy. Separate programs started
from separate threads do. That takes values, so under `jit` and `vmap` the load cases stay in one program.
"""

import ctypes
import math
import os
import sys
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhom.solver.algebra import Vector
from jaxhom.solver.devices.memory import fits_twice
from jaxhom.solver.devices.xla import on_cpu
from jaxhom.solver.equilibrium.cg import Status
from jaxhom.solver.equilibrium.energies import Goal, Medium, solve_load
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.schemes.green import green_operator

# A smaller cell is solved in less time than it takes to compile the separate programs.
_LEAST_VOXELS = 100_000

_green, _solve = jax.jit(green_operator), jax.jit(solve_load)


def worth_threads(problem: Problem) -> bool:
    """The answer ignores the cores and memory at hand, so that they cannot change a result's last digits."""
    if math.prod(problem.cell.shape) < _LEAST_VOXELS or not on_cpu() or jax.config.values["jax_disable_jit"]:
        return False
    # An enclosing `jit` traces even an array of constants; `grad` alone leaves the values at hand.
    leaves = [jnp.zeros(()), *jax.tree.leaves(jax.lax.stop_gradient(problem))]
    return not any(isinstance(leaf, jax.core.Tracer) for leaf in leaves)


def thread_count(problem: Problem) -> int:
    """At most two, since each holds a workspace: a third would take a 128^3 cell past 1 GB."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    size = problem.cell.shape, problem.scheme, problem.tol.dtype.itemsize, problem.physics, problem.tensorial
    return 2 if cores > 1 and fits_twice(*size) else 1


def solve_unit_loads(medium: Medium, goal: Goal, threads: int) -> list[tuple[Vector, Status]]:
    """The solution for each unit load. No derivative passes through it."""
    medium, goal = jax.lax.stop_gradient((medium, goal))
    green, aims = _green(medium.scheme, medium.reference), np.asarray(goal.aim)
    loads = np.eye(len(aims), dtype=aims.dtype)
    cases = [(medium, green, load, aim, goal.max_iter) for load, aim in zip(loads, aims, strict=True)]
    # JAX's settings belong to a thread, so the program is compiled in this one.
    program, x64 = _solve.lower(*cases[0]).compile(), jax.config.values["jax_enable_x64"]

    def solve(case: Any) -> tuple[Vector, Status]:
        with jax.enable_x64(x64):
            return jax.block_until_ready(program(*case))

    _return_freed_memory()
    with ThreadPoolExecutor(threads) as pool:
        solutions = list(pool.map(solve, cases))
    _return_freed_memory()
    return solutions


def _return_freed_memory() -> None:
    """glibc keeps what the compiler and other threads have freed, which adds a sixth to the peak at 128^3."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "malloc_trim"):
        libc.malloc_trim(0)
