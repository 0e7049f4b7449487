"""Newton's method for one load step, with CG for its linear systems, a line search, and cuts where it fails."""

import dataclasses
from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhom.laws.base import deviator
from jaxhom.solver.algebra import Vector, add_scaled, dot, reciprocal, scaled
from jaxhom.solver.equilibrium import cg
from jaxhom.solver.histories.balance import Balance, Preconditioner
from jaxhom.solver.histories.points import Values

# A Newton step solves its system this far, in at most so many CG steps. More would be lost on a changing tangent.
_FORCING, _MOST_CG_STEPS = 0.1, 400
# Newton's method gives up after so many steps in all, or in a row that do not lower the residual by a tenth.
_MOST_STEPS, _PATIENCE = 200, 12
_FIRST_CUT, _LEAST_CUT, _TOL_OF_CUTS = 1 / 32, 1 / 256, 1e-3
# This share of the elastic stiffness keeps the tangent of perfect plasticity regular. It leaves the solution as it is.
_STIFFENING = 1e-5
# A free strain runs away if it is beyond 0.1, and 30 times what the softest phase would take elastically, while the
# residual has stopped falling for some steps. The limit load is then sought to this share of the step.
_RUNAWAY, _TIMES_ELASTIC, _IDLE_STEPS, _LEAST_CUT_AT_LIMIT = 0.1, 30, 4, 1 / 40


class Ending(IntEnum):
    CONVERGED, MAX_ITER, STALLED, RUNAWAY, NOT_FINITE = range(5)


class Goal(NamedTuple):
    """The residual is measured against the greater of the step's stresses and the `peak` of the earlier ones."""

    tol: Array
    max_iter: Array
    peak: Array


class Outcome(NamedTuple):
    """`reached` is the share of the step that was solved. `size` is that of its stresses."""

    x: Vector
    ending: Array
    error: Array
    iterations: Array
    size: Array
    reached: Array


class _Watch(NamedTuple):
    first: Array
    left: Array
    steps: Array
    stop: Array


class _Rule(NamedTuple):
    """Stop once the residual is down to `aim` of the first, or in a direction that has no stiffness."""

    aim: Array
    most: Array

    def step_length(self, watch: _Watch, rz: Array, beta: Array, curvature: Array) -> tuple[Array, _Watch]:
        first, steps = jnp.where(watch.steps == 0, rz, watch.first), watch.steps + 1
        left = jnp.sqrt(abs(rz) * reciprocal(first))
        alpha = jnp.where(curvature > 0, rz * reciprocal(curvature), (watch.steps == 0) * rz * reciprocal(-curvature))
        return alpha, _Watch(first, left, steps, ~((left > self.aim) & (curvature > 0) & (steps < self.most)))


def solve_linear(
    operator: Callable[[Vector], Vector], precondition: Preconditioner, b: Vector, aim: Any, most: Any
) -> tuple[Vector, Array, Array]:
    """The solution, the residual's share of the first, and the steps."""
    zero = jnp.zeros((), b[0].dtype)
    watch = _Watch(zero, zero, jnp.int32(0), jnp.array(False))
    u, watch = cg.from_zero(cg.Recurrence(operator, precondition, dot, _Rule(aim, most)), b, watch)
    return u, watch.left, watch.steps


def linearize(balance: Balance, x: Vector, stiffening: float) -> tuple[Callable[[Vector], Vector], Preconditioner]:
    """The tangent, and the Green operator of a medium that is as nearly incompressible as the flow has made it."""
    (operator, (rows, *_)), body = balance.tangent(x, stiffening), balance.body
    shears = (1, 2, 5) if body.finite else (3, 4, 5)
    shear = jnp.asarray(sum(rows[k][0] for k in shears)) / 3
    solid = jnp.broadcast_to(body.rigidity > 0, shear.shape)
    softening = jnp.log(jnp.clip(shear * reciprocal(body.rigidity), 0.01, 1)).sum(where=solid) * reciprocal(solid.sum())
    return operator, balance.preconditioner(body.reference.bulk * jnp.exp(-softening).astype(shear.dtype))


class _State(NamedTuple):
    """`direction` is yet to be searched. `best` is the least error, which was `idle` steps ago."""

    x: Vector
    direction: Vector
    slope: Array
    error: Array
    size: Array
    best: Array
    idle: Array
    steps: Array
    iterations: Array
    ending: Array
    stop: Array


def _newton(balance: Balance, guess: Vector, goal: Goal) -> _State:
    body = balance.body
    measure = balance.preconditioner(body.reference.bulk)

    def step(s: _State) -> _State:
        x, r, size = _line_search(balance, s.x, s.direction, s.slope)
        left = jnp.sqrt(abs(measure(r)[1]) / body.scheme.voxels)
        error = left * reciprocal(jnp.maximum(size, goal.peak))
        error = jnp.where(
            jnp.maximum(size, left) <= _round_off(balance), 0, jnp.where(jnp.isfinite(size), error, jnp.nan)
        )
        idle = jnp.where(error < 0.9 * s.best, 0, s.idle + 1)
        endings = {
            Ending.NOT_FINITE: ~jnp.isfinite(error),
            Ending.CONVERGED: error <= goal.tol,
            Ending.RUNAWAY: (idle >= _IDLE_STEPS) & _is_far(balance, x),
            Ending.MAX_ITER: s.iterations >= goal.max_iter,
            Ending.STALLED: (idle >= _PATIENCE) | (s.steps >= _MOST_STEPS),
        }
        stop, ending = jnp.stack(list(endings.values())).any(), jnp.select(list(endings.values()), list(endings))

        def search() -> tuple[Vector, Array]:
            aim = jnp.maximum(_FORCING, 0.5 * goal.tol / error)
            most = jnp.minimum(_MOST_CG_STEPS, goal.max_iter - s.iterations)
            direction, _, steps = solve_linear(*linearize(balance, x, _STIFFENING), r, aim, most)
            return direction, steps

        direction, steps = jax.lax.cond(stop, lambda: (s.direction, jnp.int32(0)), search)
        progress = jnp.where(idle == 0, error, s.best), idle, s.steps + 1, s.iterations + steps
        return _State(x, direction, dot(direction, r), error, size, *progress, ending.astype(jnp.int32), stop)

    zero, count = jnp.zeros((), balance.load.dtype), jnp.int32(0)
    first = _State(guess, balance.zeros(), zero, zero, zero, zero + jnp.inf, *[count] * 4, jnp.array(False))  # type: ignore[call-arg]
    return jax.lax.while_loop(lambda s: ~s.stop, step, first)


def _line_search(balance: Balance, x: Vector, direction: Vector, slope: Array) -> tuple[Vector, Vector, Array]:
    """The first of ever shorter steps that does not overshoot by far; its residual, and its stresses' size."""

    def shorter(state: tuple[Any, ...]) -> tuple[Any, ...]:
        _, _, length, there, tries = state
        secant = jnp.nan_to_num(slope / (slope - there), nan=0.5)
        length *= jnp.where(tries == 0, 1, jnp.clip(secant, 0.1, 0.8) / 2.0 ** jnp.maximum(tries - 2, 0))
        r, stress = balance.residual(add_scaled(x, length, direction))
        return r, _size(balance, stress), length, dot(direction, r), tries + 1

    def too_long(state: tuple[Any, ...]) -> Array:
        *_, there, tries = state
        return (tries == 0) | (~(there >= -0.5 * slope) & (tries < 10) & (slope > 0))

    r, size, length, *_ = jax.lax.while_loop(
        too_long, shorter, (balance.zeros(), slope, jnp.ones_like(slope), slope, 0)
    )
    return add_scaled(x, length, direction), r, size


def _size(balance: Balance, stress: Values) -> Array:
    """The root of twice the energy that the reference medium would hold at this stress, or at that prescribed."""
    body = balance.body
    if body.finite:
        stress = [stress[0], stress[4], stress[8], *(stress[k] for k in (1, 2, 3, 5, 6, 7))]
    trace, shape = deviator(stress)
    shear = 4 * sum(s * s for s in shape[3:]) / (1 + body.finite)
    energy = body.scheme.mean((trace / 3) ** 2 / body.reference.bulk + sum(s * s for s in shape[:3]) / 2 + shear)
    return jnp.sqrt(jnp.maximum(energy, _prescribed(balance) ** 2 / (4 + 9 * body.reference.bulk)))


def _prescribed(balance: Balance) -> Array:
    """The greatest mean stress that is asked for."""
    return abs(balance.load[np.array(balance.free, int)]).max(initial=0) / balance.body.modulus


def _round_off(balance: Balance) -> Array:
    """Stresses below this count as none, as after a rigid rotation or across a gap, unless some are prescribed."""
    strain = abs(balance.load).max() * (_prescribed(balance) == 0)
    return jnp.minimum(30 * jnp.finfo(strain.dtype).eps, 1e-3 * balance.body.reference.faintest) * strain


def _is_far(balance: Balance, x: Vector) -> Array:
    body, stress = balance.body, _prescribed(balance)
    elastic = stress * reciprocal(body.rigidity.min(where=body.rigidity > 0, initial=jnp.inf))
    return (stress > 0) & (abs(x[-1]).max(initial=0) > jnp.maximum(_TIMES_ELASTIC * elastic, _RUNAWAY))


def solve_step(balance: Balance, guess: Vector, foreseen: Array, goal: Goal) -> Outcome:
    """A step that fails is approached in parts. All start from the same past, so cuts do not change the result.

    Unless the `guess` is `foreseen` from the step before, a short part comes first: it mostly stays elastic.
    """
    past, one = balance.past, jnp.ones((), balance.load.dtype)

    def attempt(state: tuple[Outcome, Vector, Array]) -> tuple[Outcome, Vector, Array]:
        last, rate, cut = state
        share = jnp.minimum(last.reached + cut, 1)
        load = jnp.where(share == 1, balance.load, past.load + share * (balance.load - past.load))
        part = dataclasses.replace(balance, load=load, dt=share * balance.dt)
        tol = jnp.where(share == 1, goal.tol, jnp.maximum(goal.tol, _TOL_OF_CUTS))
        found = _newton(part, add_scaled(last.x, share - last.reached, rate), goal._replace(tol=tol))
        solved, cut = found.ending == Ending.CONVERGED, share - last.reached
        x = jax.tree.map(partial(jnp.where, solved), found.x, last.x)
        gained = scaled(1 / cut, add_scaled(x, -one, last.x))
        # A guess that has failed from the start of the step is not tried again.
        rate = jax.tree.map(partial(jnp.where, solved | (last.reached == 0)), gained, rate)
        # Against round-off, no shorter step helps.
        hopeless = (found.ending == Ending.STALLED) & (found.best < 3000 * jnp.finfo(one.dtype).eps)
        ending = jnp.where(~solved & (last.ending == Ending.RUNAWAY), last.ending, found.ending)
        ending = jnp.where(solved & (share < 1), last.ending, ending)
        error = jnp.where(solved | jnp.isinf(found.best), found.error, found.best)
        status = ending, error, last.iterations + found.iterations, found.size, jnp.where(solved, share, last.reached)
        cut = jnp.where(solved, jnp.where(ending == Ending.CONVERGED, 1, 1.25 * cut), cut / 2)
        return Outcome(x, *status), rate, jnp.where(hopeless, 0, cut)

    def unfinished(state: tuple[Outcome, Vector, Array]) -> Array:
        last, _, cut = state
        return (last.reached < 1) & (cut >= jnp.where(last.ending == Ending.RUNAWAY, _LEAST_CUT_AT_LIMIT, _LEAST_CUT))

    start = Outcome(balance.zeros(), jnp.int32(Ending.CONVERGED), one, jnp.int32(0), one, 0 * one)
    return jax.lax.while_loop(unfinished, attempt, (start, guess, jnp.where(foreseen, one, _FIRST_CUT)))[0]
