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
from jaxhom.solver.devices.batches import width
from jaxhom.solver.devices.memory import return_freed_memory, threads_for, workspace_bytes
from jaxhom.solver.devices.programs import program
from jaxhom.solver.equilibrium import cg
from jaxhom.solver.equilibrium.loads import Goal, Loads, system_under
from jaxhom.solver.equilibrium.stopping import Status
from jaxhom.solver.medium.discrete import Medium
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.schemes.green import Green

# A smaller cell is solved in seconds at worst, and would feel the cost of the calls.
_LEAST_VOXELS = 16_000
_SECONDS_PER_CALL = 0.25
# Processes that share a cell must all pause at the same steps, so they go by a device's voxels and not by a clock.
_VOXEL_STEPS_PER_CALL = 2**23

Solution = tuple[Vector, Status]


class Progress(NamedTuple):
    """How far load case number `load` of `loads` has come. It is `done` at an `error` of about `aim`."""

    load: int
    loads: int
    steps: int
    error: float
    aim: float
    done: bool


class _Cases(NamedTuple):
    """One load case, or a batch of them along a first axis."""

    load: Any
    parity: Any
    aim: Any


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
    if math.prod(problem.shape) < _LEAST_VOXELS or jax.config.values["jax_disable_jit"]:
        return False
    # An enclosing `jit` traces even an array of constants; `grad` alone leaves the values at hand.
    traced = [leaf for leaf in jax.tree.leaves((problem, others)) if is_traced(leaf)]
    return not is_traced((jnp.zeros(()), jax.lax.stop_gradient(traced)))


def solved_ahead(problem: Problem, medium: Medium, loads: Loads | np.ndarray, goal: Goal) -> Goal:
    """`goal` with the solution for each load. No derivative passes through them."""
    medium, loads, fixed = jax.lax.stop_gradient((medium, loads, goal))
    cases, count = _Cases(*jax.device_get((loads, fixed.parity, fixed.aim))), len(loads)
    size = 1 if problem.slabs else width(count, workspace_bytes(medium.scheme))
    groups = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)

    def cases_of(group: np.ndarray) -> _Cases:
        return _Cases(*(values[group if size > 1 else group[0]] for values in cases))

    # JAX's settings belong to a thread, so the programs are compiled in this one.
    shared = medium, _green(medium), fixed.max_iter
    begin = _begin.lower(*shared, cases_of(groups[0])).compile()  # type: ignore[attr-defined]
    advance = _advance.lower(*shared, cases_of(groups[0]), begin.out_info, np.int32(0)).compile()  # type: ignore[attr-defined]
    x64, observer, abandoned = jax.config.values["jax_enable_x64"], _observer.get(), threading.Event()
    solutions: dict[int, Solution] = {}
    pace = math.ceil(_VOXEL_STEPS_PER_CALL / math.prod(medium.scheme.held)) if problem.slabs else 1

    def solve(group: np.ndarray) -> None:
        nonlocal pace
        with jax.enable_x64(x64):
            state, steps, done = begin(*shared, cases_of(group)), 0, np.zeros(size, bool)
            while not (done.all() or abandoned.is_set()):
                began, before, were_done = time.perf_counter(), steps, done
                state, report = advance(*shared, cases_of(group), state, np.int32(pace))
                (errors, iterations, _), done = jax.tree.map(np.atleast_1d, jax.device_get(report))
                steps = int(iterations.max())
                if steps > before and not problem.slabs:
                    pace = math.ceil(_SECONDS_PER_CALL * (steps - before) / (time.perf_counter() - began))
                for load, k in {int(load): k for k, load in enumerate(group) if not were_done[k]}.items():
                    if done[k]:
                        solution = state.u, report[0]
                        solutions[load] = jax.tree.map(lambda a, k=k: a[k], solution) if size > 1 else solution
                    if observer:
                        numbers = int(iterations[k]), float(errors[k]), float(cases.aim[load]), bool(done[k])
                        observer(Progress(load, count, *numbers))

    return_freed_memory(problem)
    _in_threads(solve, list(groups), threads_for(problem), abandoned)
    return_freed_memory(problem)
    return goal._replace(reached=[solutions[load] for load in range(count)])


def _in_threads(work: Callable[[Any], None], items: list[Any], threads: int, abandoned: threading.Event) -> None:
    """An exception in one thread or in this one, as from Ctrl-C, sets `abandoned` for the others to see."""
    with ThreadPoolExecutor(threads) as pool:
        try:
            pending = {pool.submit(work, item) for item in items}
            while pending:
                # Not every system lets Ctrl-C end a wait that has no time limit.
                finished, pending = wait(pending, _SECONDS_PER_CALL, FIRST_EXCEPTION)
                for future in finished:
                    future.result()
        finally:
            abandoned.set()
            pool.shutdown(cancel_futures=True)


_green = program(Medium.green)


@program
def _begin(medium: Medium, green: Green, max_iter: Array, cases: _Cases) -> cg.Iterate:
    def begin(case: _Cases) -> cg.Iterate:
        return cg.at_rest(system_under(medium, green, *case, max_iter), medium.scheme.zeros())

    return (jax.vmap(begin) if cases.aim.ndim else begin)(cases)


@functools.partial(program, donated=(4,))
def _advance(
    medium: Medium, green: Green, max_iter: Array, cases: _Cases, state: cg.Iterate, steps: Array
) -> tuple[cg.Iterate, tuple[Status, Array]]:
    def advance(case: _Cases, state: cg.Iterate) -> tuple[cg.Iterate, tuple[Status, Array]]:
        system = system_under(medium, green, *case, max_iter)
        state = cg.resume(system, state, steps)
        return state, (state.watch.status, state.watch.stop & ~system.rule.unfinished(state.watch))

    return (jax.vmap(advance) if cases.aim.ndim else advance)(cases, state)
