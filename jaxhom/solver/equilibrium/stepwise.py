"""Driving CG from Python, a few steps at a time: it can be watched and interrupted, and run two loads at once.

XLA runs a program to its end, and its loops in turn. Separate calls from separate threads lift both limits. That
takes values, so under `jit` and `vmap` a solve stays one program. The steps are the same either way.
"""

import functools
import math
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_EXCEPTION, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhom._base.tracing import is_traced
from jaxhom.solver.algebra import Vector
from jaxhom.solver.devices.memory import return_freed_memory, threads_for
from jaxhom.solver.equilibrium import cg
from jaxhom.solver.equilibrium.loads import Goal, Loads, system_under
from jaxhom.solver.equilibrium.stopping import Status, Watch
from jaxhom.solver.medium.discrete import Medium
from jaxhom.solver.medium.problem import Problem

# A smaller cell is solved in seconds at worst, and would feel the cost of the calls.
_LEAST_VOXELS = 16_000
_SECONDS_PER_CALL = 0.25


class Progress(NamedTuple):
    """How far load case number `load` of `loads` has come. It is `done` at an `error` of about `aim`."""

    load: int
    loads: int
    steps: int
    error: float
    aim: float
    done: bool


_observer: ContextVar[Callable[[Progress], None] | None] = ContextVar("observer", default=None)


@contextmanager
def observed(observer: Callable[[Progress], None]) -> Iterator[None]:
    """Have the stepwise solves within report to `observer`, which is called from their threads."""
    token = _observer.set(observer)
    try:
        yield
    finally:
        _observer.reset(token)


def is_stepwise(problem: Problem, *others: Any) -> bool:
    """The answer ignores the cores and memory at hand, so that they cannot change a result's last digits."""
    if math.prod(problem.cell.shape) < _LEAST_VOXELS or jax.config.values["jax_disable_jit"]:
        return False
    # An enclosing `jit` traces even an array of constants; `grad` alone leaves the values at hand.
    traced = [leaf for leaf in jax.tree.leaves((problem, others)) if is_traced(leaf)]
    return not is_traced((jnp.zeros(()), jax.lax.stop_gradient(traced)))


def solved_ahead(problem: Problem, medium: Medium, loads: Loads | np.ndarray, goal: Goal) -> Goal:
    """`goal` with the solution for each load. No derivative passes through them."""
    medium, loads, fixed = jax.lax.stop_gradient((medium, loads, goal))
    green, zeros, watch = _set_out(medium, loads[0], fixed)
    cases: list[Any] = [
        (medium, green, *case, fixed.max_iter) for case in zip(*jax.device_get((loads, *fixed[:2])), strict=True)
    ]
    # JAX's settings belong to a thread, so the programs are compiled in this one.
    restart = _restart.lower(cases[0], zeros, watch).compile()
    advance = _advance.lower(cases[0], restart.out_info, np.int32(0)).compile()
    x64, observer, abandoned = jax.config.values["jax_enable_x64"], _observer.get(), threading.Event()
    pace = 1

    def solve(index: int) -> tuple[Vector, Status] | None:
        nonlocal pace
        with jax.enable_x64(x64):
            state, steps = restart(cases[index], zeros, watch), 0
            while not abandoned.is_set():
                began, before = time.perf_counter(), steps
                state, report = advance(cases[index], state, np.int32(steps + pace))
                status, stop, unfinished = jax.device_get(report)
                steps, done = int(status.iterations), bool(stop & ~unfinished)
                if steps > before:
                    pace = math.ceil(_SECONDS_PER_CALL * (steps - before) / (time.perf_counter() - began))
                if observer:
                    observer(Progress(index, len(cases), steps, float(status.error), float(cases[index][4]), done))
                if done:
                    return state.u, status
                if stop:
                    state = restart(cases[index], state.u, state.watch)
        return None

    return_freed_memory(problem)
    with ThreadPoolExecutor(threads_for(problem)) as pool:
        try:
            futures = [pool.submit(solve, index) for index in range(len(cases))]
            # Not every system lets Ctrl-C end a wait that has no time limit.
            while not all(future.done() for future in futures):
                for future in wait(futures, _SECONDS_PER_CALL, FIRST_EXCEPTION).done:
                    future.result()
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)
    return_freed_memory(problem)
    return goal._replace(reached=[solution for future in futures if (solution := future.result())])


@jax.jit
def _set_out(medium: Medium, load: Array, goal: Goal) -> tuple[Any, Vector, Watch]:
    green = medium.green()
    system = system_under(medium, green, load, goal.parity[0], goal.aim[0], goal.max_iter)
    return green, medium.scheme.zeros(), system.rule.start()


@jax.jit
def _restart(case: Any, u: Vector, watch: Watch) -> cg.Iterate:
    return cg.restart(system_under(*case), u, watch)


@functools.partial(jax.jit, donate_argnums=1)
def _advance(case: Any, state: cg.Iterate, pause: Array) -> tuple[cg.Iterate, tuple[Status, Array, Array]]:
    system = system_under(*case)
    state = cg.advance(system, state, pause)
    return state, (state.watch.status, state.watch.stop, system.rule.unfinished(state.watch))
