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
from contextlib import AbstractContextManager, contextmanager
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
from jaxhom.solver.equilibrium.kept import KeptLoads, Shelf, Solution
from jaxhom.solver.equilibrium.loads import Goal, Loads, system_under
from jaxhom.solver.equilibrium.precision import in_single, single_suffices
from jaxhom.solver.equilibrium.stopping import Status
from jaxhom.solver.medium.discrete import Medium
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.schemes import Scheme
from jaxhom.solver.schemes.green import Green

# A smaller cell is solved in seconds at worst, and would feel the cost of the calls.
_LEAST_VOXELS = 16_000
_SECONDS_PER_CALL = 0.25
# Processes that share a cell must all pause at the same steps, so they go by a device's voxels and not by a clock.
_VOXEL_STEPS_PER_CALL = 2**23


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
_shelf: ContextVar[Shelf | None] = ContextVar("shelf", default=None)


def observed(observer: Callable[[Progress], None]) -> AbstractContextManager[None]:
    """Have the stepwise solves within report to `observer`, which is called from their threads."""
    return _holding(_observer, observer)


def keeping(shelf: Shelf) -> AbstractContextManager[None]:
    """Have the solves within put each finished load case on `shelf`, and take from it those that it has."""
    return _holding(_shelf, shelf)


@contextmanager
def _holding(variable: ContextVar[Any], value: Any) -> Iterator[None]:
    token = variable.set(value)
    try:
        yield
    finally:
        variable.reset(token)


def is_stepwise(problem: Problem, *others: Any) -> bool:
    """The answer ignores the cores and memory at hand, so that they cannot change a result's last digits."""
    if (math.prod(problem.shape) < _LEAST_VOXELS and not _shelf.get()) or jax.config.values["jax_disable_jit"]:
        return False
    # An enclosing `jit` traces even an array of constants; `grad` alone leaves the values at hand.
    traced = [leaf for leaf in jax.tree.leaves((problem, others)) if is_traced(leaf)]
    return not is_traced((jnp.zeros(()), jax.lax.stop_gradient(traced)))


def solved_ahead(problem: Problem, medium: Medium, loads: Loads | np.ndarray, goal: Goal) -> Goal:
    """`goal` with the solution for each load. No derivative passes through them."""
    medium, loads, fixed = jax.lax.stop_gradient((medium, loads, goal))
    dtype = fixed.aim.dtype
    if single_suffices(medium, fixed):
        medium, loads, fixed = in_single((medium, loads, fixed))
    cases, shelf = _Cases(*jax.device_get((loads, fixed.parity, fixed.aim))), _shelf.get()
    kept = shelf and KeptLoads(shelf, jax.lax.stop_gradient(problem), medium, cases.load)
    solutions = kept.restored(cases.aim) if kept else {}

    def report(load: int, status: Status, done: bool) -> None:
        if observer:
            numbers = int(status.iterations), float(status.error), float(cases.aim[load])
            observer(Progress(load, len(loads), *numbers, done))

    def finish(load: int, solution: Solution) -> None:
        solutions[load] = solution
        if kept and float(solution[1].error) <= cases.aim[load]:
            kept.keep(load, solution)

    observer = _observer.get()
    for load, (_, status) in solutions.items():
        report(load, status, True)
    if pending := [load for load in range(len(loads)) if load not in solutions]:
        _solve(problem, medium, fixed.max_iter, cases, np.array(pending), report, finish)
    us, statuses = zip(*(solutions.pop(load) for load in range(len(loads))), strict=True)
    # One component at a time, so that the solutions are never held twice.
    components = list(zip(*us, strict=True))
    del us
    stacks = tuple(
        _stacked(medium.scheme, components.pop(0), dtype).block_until_ready() for _ in range(len(components))
    )
    status = jax.tree.map(lambda *parts: np.stack(parts), *jax.device_get(statuses))
    status = status._replace(error=status.error.astype(dtype), softness=status.softness.astype(dtype))
    return goal._replace(reached=(stacks, status))


def _solve(
    problem: Problem,
    medium: Medium,
    max_iter: Array,
    cases: _Cases,
    pending: np.ndarray,
    report: Callable[[int, Status, bool], None],
    finish: Callable[[int, Solution], None],
) -> None:
    """Work through the `pending` ones of `cases`, which `report` at each pause and `finish` once."""
    count = len(pending)
    size = 1 if problem.slabs else width(count, workspace_bytes(medium.scheme))
    groups = pending[np.minimum(np.arange(-(-count // size) * size), count - 1)].reshape(-1, size)

    def cases_of(group: np.ndarray) -> _Cases:
        return _Cases(*(values[group if size > 1 else group[0]] for values in cases))

    # JAX's settings belong to a thread, so the programs are compiled in this one.
    shared = medium, _green(medium), max_iter
    begin = _begin.lower(*shared, cases_of(groups[0])).compile()  # type: ignore[attr-defined]
    advance = _advance.lower(*shared, cases_of(groups[0]), begin.out_info, np.int32(0)).compile()  # type: ignore[attr-defined]
    x64, abandoned = jax.config.values["jax_enable_x64"], threading.Event()
    pace = math.ceil(_VOXEL_STEPS_PER_CALL / math.prod(medium.scheme.held)) if problem.slabs else 1

    def solve(group: np.ndarray) -> None:
        nonlocal pace
        with jax.enable_x64(x64):
            state, steps, done = begin(*shared, cases_of(group)), 0, np.zeros(size, bool)
            while not (done.all() or abandoned.is_set()):
                began, before, were_done = time.perf_counter(), steps, done
                state, news = advance(*shared, cases_of(group), state, np.int32(pace))
                status, done = jax.tree.map(np.atleast_1d, jax.device_get(news))
                steps = int(status.iterations.max())
                if steps > before and not problem.slabs:
                    pace = math.ceil(_SECONDS_PER_CALL * (steps - before) / (time.perf_counter() - began))
                for load, k in {int(load): k for k, load in enumerate(group) if not were_done[k]}.items():
                    if done[k]:
                        solution = state.u, news[0]
                        finish(load, jax.tree.map(lambda a, k=k: a[k], solution) if size > 1 else solution)
                    report(load, Status(*(values[k] for values in status)), bool(done[k]))

    return_freed_memory(problem)
    _in_threads(solve, list(groups), threads_for(problem), abandoned)
    return_freed_memory(problem)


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


@functools.partial(program, static=(2,))
def _stacked(_: Scheme, fields: Vector, dtype: Any) -> Array:
    return jnp.stack(fields, dtype=dtype)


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
