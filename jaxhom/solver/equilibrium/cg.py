"""Preconditioned conjugate gradients. `stopping` says when they are done."""

from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhom.solver.algebra import Vector, add_scaled
from jaxhom.solver.equilibrium.stopping import Rule, Status, Watch

AnyWatch = TypeVar("AnyWatch")


class StepRule(Protocol):
    """Gives a step's length, and the next state of a watch whose `stop` ends the steps."""

    def step_length(self, watch: Any, rz: Array, beta: Array, curvature: Array) -> tuple[Array, Any]: ...


class Recurrence(NamedTuple):
    """Those parts of a `System` that a step needs, under a rule of the caller's own."""

    operator: Callable[[Vector], Vector]
    precondition: Callable[[Vector], tuple[Vector, Array]]
    dot: Callable[[Vector, Vector], Array]
    rule: StepRule


class System(NamedTuple):
    """A u = b.

    `precondition(r)` gives z and r.z. `evaluate(u)` gives the true residual, and the energy that `rule` measures
    errors against.
    """

    operator: Callable[[Vector], Vector]
    precondition: Callable[[Vector], tuple[Vector, Array]]
    evaluate: Callable[[Vector], tuple[Vector, Array]]
    dot: Callable[[Vector, Vector], Array]
    rule: Rule


class Iterate(NamedTuple):
    u: Vector
    r: Vector
    p: Vector
    rz: Array
    watch: Any


def step(system: System | Recurrence, s: Iterate) -> Iterate:
    z, rz = system.precondition(s.r)
    beta = jnp.where(s.rz > 0, rz / s.rz, 0)
    p = add_scaled(z, beta, s.p)
    Ap = system.operator(p)
    alpha, watch = system.rule.step_length(s.watch, rz, beta, system.dot(p, Ap))
    return Iterate(add_scaled(s.u, alpha, p), add_scaled(s.r, -alpha, Ap), p, rz, watch)


def from_zero(recurrence: Recurrence, b: Vector, watch: AnyWatch) -> tuple[Vector, AnyWatch]:
    """One round from u = 0, which never looks at the true residual."""
    zeros, none = tuple(map(jnp.zeros_like, b)), jnp.zeros_like(jax.eval_shape(recurrence.dot, b, b))
    end = _to_stop(recurrence, Iterate(zeros, b, zeros, none, watch))
    return end.u, end.watch


def conjugate_gradients(system: System, zeros: Vector) -> tuple[Vector, Status]:
    """Rounds of steps, each from the true residual, until the rule is met or can be met no better."""

    def one_round(state: tuple[Vector, Watch]) -> tuple[Vector, Watch]:
        end = _to_stop(system, _restart(system, *state))
        return end.u, end.watch

    rule = system.rule
    u, watch = jax.lax.while_loop(lambda state: rule.unfinished(state[1]), one_round, (zeros, rule.start()))
    return u, watch.status


def at_rest(system: System, zeros: Vector) -> Iterate:
    """The state from which `resume` takes the same steps as `conjugate_gradients`."""
    watch = system.rule.start()
    return Iterate(zeros, zeros, zeros, watch.energy, watch)


def resume(system: System, s: Iterate, steps: Array) -> Iterate:
    """At most `steps` more, in a new round if one is due."""
    due = system.rule.unfinished
    s = jax.lax.while_loop(lambda s: s.watch.stop & due(s.watch), lambda s: _restart(system, s.u, s.watch), s)
    pause = s.watch.steps + steps
    return jax.lax.while_loop(lambda s: ~s.watch.stop & (s.watch.steps < pause), lambda s: step(system, s), s)


def _to_stop(system: System | Recurrence, s: Iterate) -> Iterate:
    return jax.lax.while_loop(lambda s: ~s.watch.stop, lambda s: step(system, s), s)


def _restart(system: System, u: Vector, watch: Watch) -> Iterate:
    r, energy = system.evaluate(u)
    return Iterate(u, r, tuple(map(jnp.zeros_like, u)), jnp.zeros_like(energy), system.rule.new_round(watch, energy))
