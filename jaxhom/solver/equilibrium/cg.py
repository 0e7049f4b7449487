"""Preconditioned conjugate gradients that stop on the error of the energy.

A step lowers the squared error in the energy norm by exactly alpha r.z, so the error is the sum of the drops to come.

- The Gauss-Radau rule bounds that sum from above, given a lower bound on the spectrum (Golub and Meurant).
- With voids there is no such bound, and with very soft inclusions it is far too cautious. There the sum is estimated
  from the drops over the last quarter of the steps, and from the residual as if it all lay in a soft mode.
- The updated residual drifts from the true one by round-off. The drift counts as error, and when it matters a new
  round starts from the true residual.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhom.solver.algebra import Vector, add_scaled, dot
from jaxhom.solver.schemes.green import Reference

_ROUNDS = 8
_HISTORY = 1024
# With neither bound nor estimate only an exact solution counts, which comes within a few steps or not at all.
_STEPS_WITHOUT_ESTIMATE = 100
# Where the error falls like 1 / steps, it is three times the drop over the last quarter of them.
_TAIL = 3.0
# A soft mode is taken to be this much softer than the cell as a whole, or than a rubbery phase is beside a pore.
_SOFT_MODE = 1e-2
# Gauss-Radau needs a node strictly below the spectrum, round-off included.
_MARGIN = 0.95


class System(NamedTuple):
    """A u = b, whose preconditioned eigenvalues are bounded as `reference` says.

    `evaluate(u)` gives the true residual and the energy that errors are measured against. Where `softness` is None
    that is the stored energy, which falls to its minimum. Otherwise it is the work b.u, which rises, and `softness`
    is the cell's stiffness over its Voigt bound. `foreseeable` allows the estimate in place of the bound.
    """

    operator: Callable[[Vector], Vector]
    precondition: Callable[[Vector], Vector]
    evaluate: Callable[[Vector], tuple[Vector, Array]]
    reference: Reference
    foreseeable: bool
    softness: Array | None = None


class Status(NamedTuple):
    """The relative `error` of the energy, and `softness`: its ratio to the first. That is 0 if no load is carried."""

    error: Array
    iterations: Array
    softness: Array


class _Step(NamedTuple):
    u: Vector
    r: Vector
    p: Vector
    rz: Array
    radau: Array
    noise: Array
    energy: Array
    error: Array
    steps: Array
    drops: Array
    stop: Array


class _Round(NamedTuple):
    u: Vector
    status: Status
    first_energy: Array
    drops: Array
    number: Array


def conjugate_gradients(system: System, zeros: Vector, aim: Array, max_iter: Array) -> tuple[Vector, Status]:
    """Iterate until the relative error of the energy is below `aim`, or can go no lower."""
    zero = jnp.zeros((), zeros[0].dtype)
    eps = jnp.finfo(zero.dtype).eps
    falling, lowest, highest = system.softness is None, _MARGIN * system.reference.lowest, system.reference.highest
    if not system.foreseeable:
        max_iter = jnp.where(lowest > 0, max_iter, jnp.minimum(max_iter, _STEPS_WITHOUT_ESTIMATE))
    # An energy this far below the first one counts as none.
    negligible = jnp.where(lowest > 0, 0, jnp.maximum(1e-4 * aim, (100 * eps) ** 2))

    def advance(s: _Step, first_energy: Array, unreliable: Array) -> _Step:
        z = system.precondition(s.r)
        rz = dot(s.r, z)
        beta = jnp.where(s.rz > 0, rz / s.rz, 0)
        noise = jnp.maximum(s.noise, jnp.where(s.rz > 0, 0, (4 * eps) ** 2 * rz))
        p = add_scaled(z, beta, s.p)
        Ap = system.operator(p)
        curvature, exhausted = dot(p, Ap), rz <= noise
        moving = (curvature > 0) & ~exhausted
        alpha = jnp.where(moving, rz / curvature, 0)

        energy, steps = s.energy + (-alpha if falling else alpha) * rz, s.steps + moving
        drops = s.drops.at[s.steps % _HISTORY].set(alpha * rz)
        radau = s.radau / (s.radau + beta)
        radau = jnp.where(radau > lowest * alpha, radau - lowest * alpha, radau)
        age = (s.steps - jnp.arange(_HISTORY, dtype=s.steps.dtype)) % _HISTORY
        tail = _TAIL * drops.sum(where=age < 3 + steps // 4) if system.foreseeable else jnp.inf
        softness = jnp.maximum(energy, unreliable) / first_energy if system.softness is None else system.softness
        soft_mode = jnp.maximum(lowest, _SOFT_MODE * highest * jnp.minimum(softness, system.reference.squeeze))
        remainder = radau * abs(rz) + noise
        estimate = jnp.maximum(remainder / soft_mode, jnp.where(exhausted, 0, tail))
        error = jnp.where(remainder == 0, 0, jnp.fmin(remainder / lowest, estimate))

        stop = ~moving | (error <= aim * energy) | (energy < unreliable) | (steps >= max_iter)
        u, r = add_scaled(s.u, alpha, p), add_scaled(s.r, -alpha, Ap)
        return _Step(u, r, p, rz, radau, noise, energy, error, steps, drops, stop)

    def run_round(state: _Round) -> _Round:
        r, energy = system.evaluate(state.u)
        first_energy = jnp.where(state.number == 0, energy, state.first_energy)
        unloaded = falling & (energy <= negligible * first_energy)
        # Subtracting drops loses the energy's digits, so it is evaluated anew once most of it is gone.
        unreliable = jnp.maximum(1000 * eps * energy, negligible * first_energy / 2) * falling
        noise = (4 * eps) ** 2 * highest * energy * falling
        start = _Step(
            state.u, r, zeros, zero, zero + 1, noise, energy, zero, state.status.iterations, state.drops, unloaded
        )
        s = jax.lax.while_loop(lambda s: ~s.stop, lambda s: advance(s, first_energy, unreliable), start)
        error = jnp.where(s.error == 0, 0, jnp.where(s.energy < unreliable, 1, jnp.minimum(s.error / s.energy, 1)))
        softness = jnp.where(unloaded, 0, s.energy / first_energy)
        return _Round(s.u, Status(error, s.steps, softness), first_energy, s.drops, state.number + 1)

    def unfinished(state: _Round) -> Array:
        open_ = (state.status.error > aim) & (state.status.iterations < max_iter) & (state.number < _ROUNDS)
        return open_ | (state.number == 0)

    # Zeros that wait for `aim` are not all ready at once, which would cost one of the slots that `fenced` describes.
    later = (0 * aim).astype(zero.dtype)
    count = later.astype(jnp.int32)
    start = _Round(zeros, Status(later, count, later), later, jnp.zeros(_HISTORY, zero.dtype), count)
    return jax.lax.while_loop(unfinished, run_round, start)[:2]
