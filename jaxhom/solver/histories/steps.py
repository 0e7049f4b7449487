"""The steps of a path: in one program where values are traced, and otherwise from Python, where they can be watched."""

import dataclasses
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhom._base.pytrees import STATIC, pytree
from jaxhom._base.tracing import with_its_rule
from jaxhom.solver.algebra import Vector, reciprocal, scaled
from jaxhom.solver.devices.xla import one_by_one
from jaxhom.solver.histories.balance import Balance, Past
from jaxhom.solver.histories.body import Body
from jaxhom.solver.histories.implicit import solution
from jaxhom.solver.histories.kept import keeper
from jaxhom.solver.histories.newton import Ending, Goal, Outcome, solve_step
from jaxhom.solver.histories.results import Local, Means, local_fields, means_of
from jaxhom.solver.medium.problem import Problem


@pytree
@dataclass(frozen=True, eq=False)
class Test:
    """A `body` with prescribed stresses in its `free` components, and whether to keep every step's `fields`."""

    problem: Problem
    body: Body
    free: tuple[int, ...] = field(metadata=STATIC)
    fields: bool = field(metadata=STATIC)


class Carry(NamedTuple):
    """The last step's solution `x` and `change` of the load, from which the next is guessed."""

    past: Past
    x: Vector
    change: Array
    peak: Array
    sound: Array


class Row(NamedTuple):
    """One step. If it is not `solved`, the cell is as before it, and `reached` of the step could be taken."""

    means: Means
    local: Local | None
    solved: Array
    ending: Array
    error: Array
    iterations: Array
    reached: Array


@jax.jit
def at_rest(test: Test) -> Carry:
    body = test.body
    none = jnp.zeros(body.scheme.physics.strains, body.modulus.dtype)
    past = Past(body.at_rest(), body.scheme.zeros(), none, none)
    return Carry(past, Balance(body, past, none, none[0], test.free).zeros(), none, none[0], jnp.array(True))


def _guess(carry: Carry, change: Array) -> tuple[Vector, Array]:
    """A load that goes on goes on as before. One that turns starts from a slight retreat, where plasticity unloads."""
    along, before, now = ((a * b).sum() for a, b in ((change, carry.change), (carry.change,) * 2, (change,) * 2))
    onward = along > 0.5 * jnp.sqrt(before * now)
    return scaled(jnp.where(onward, along * reciprocal(before), -0.1 * (now > 0)), carry.x), onward | (now == 0)


def _solved(balance: Balance, guess: Vector, foreseen: Array, goal: Goal, sound: Array) -> Outcome:
    def skipped(*_: Any) -> Outcome:
        zero = jnp.zeros_like(goal.peak)
        return Outcome(balance.zeros(), jnp.int32(Ending.STALLED), zero, jnp.int32(0), zero, zero)

    return jax.lax.cond(sound, solve_step, skipped, balance, guess, foreseen, goal)


@jax.jit
def step(test: Test, carry: Carry, load: Array, dt: Array) -> tuple[Carry, Row]:
    body, past = test.body, carry.past
    balance, goal = Balance(body, past, load, dt, test.free), Goal(test.problem.tol, test.problem.max_iter, carry.peak)
    units = jnp.where(np.isin(np.arange(len(load)), test.free), body.modulus, 1)
    fixed, goal, change = jax.lax.stop_gradient((balance, goal, (load - past.load) / units))
    outcome = one_by_one(_solved)(fixed, *_guess(carry, change), goal, carry.sound)
    solved = outcome.reached == 1
    x = tuple(jnp.where(solved, part, 0) for part in outcome.x)

    # Reverse mode then keeps each step's past and solution, and nothing of its laws' or its solver's work.
    @jax.checkpoint
    def ended(problem: Problem, balance: Balance, x: Vector, goal: Goal) -> tuple[Past, Means, Local | None]:
        past, stress = balance.ended(with_its_rule(solution, balance, x, goal))
        means = means_of(problem, balance.body, past, stress)
        return past, means, local_fields(balance.body, past, stress) if test.fields else None

    past, *found = ended(test.problem, dataclasses.replace(balance, load=jnp.where(solved, load, past.load)), x, goal)
    row = Row(*found, solved, outcome.ending, outcome.error, outcome.iterations, outcome.reached)  # type: ignore[call-arg]
    return Carry(past, x, change, jnp.maximum(carry.peak, outcome.size), solved), row


@jax.jit
def in_one_program(test: Test, loads: Array, dts: Array) -> tuple[Carry, Row]:
    return jax.lax.scan(lambda carry, case: step(test, carry, *case), at_rest(test), (loads, dts))


def stepwise(test: Test, loads: np.ndarray, dts: np.ndarray, identity: Any) -> tuple[Carry, Row]:
    """`identity` is all that the steps depend on."""
    rows: list[Row] = []
    carry, kept = at_rest(test), keeper()
    if kept:
        carry, rows = kept.resumed(identity, carry, jax.eval_shape(step, test, carry, loads[0], dts[0])[1], len(loads))
    while len(rows) < len(loads) and (not rows or rows[-1].solved):
        carry, row = step(test, carry, loads[len(rows)], dts[len(rows)])
        rows.append(jax.device_get(row))
        if kept and row.solved:
            kept.keep(carry, rows, len(loads))
    rows += [rows[-1]._replace(error=0 * rows[-1].reached, iterations=0 * rows[-1].iterations)] * (
        len(loads) - len(rows)
    )
    return carry, jax.tree.map(lambda *values: np.stack(values), *rows)
