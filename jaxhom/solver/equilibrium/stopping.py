"""When CG is done: the error of the energy, from CG's own coefficients.

A step lowers the squared error in the energy norm by exactly alpha r.z, so the error is the sum of the drops to come.

- The Gauss-Radau rule bounds that sum from above, given a lower bound on the spectrum (Golub and Meurant).
- With voids there is no such bound, and with very soft inclusions it is far too cautious. There the sum is estimated
  from the drops over the last quarter of the steps, and from the residual as if it all lay in a soft mode.
- The updated residual drifts from the true one by round-off. Once the energy has lost its digits to that, a new
  round starts from the true residual.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from jaxhom.solver.devices.xla import late_zero
from jaxhom.solver.medium.reference import Reference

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


class Status(NamedTuple):
    """The relative `error` of the energy, and `softness`: its ratio to the first. That is 0 if no load is carried."""

    error: Array
    iterations: Array
    softness: Array


class Watch(NamedTuple):
    """What the rule remembers. `error` is absolute, and below `unreliable` the energy must be evaluated anew."""

    radau: Array
    noise: Array
    energy: Array
    first_energy: Array
    unreliable: Array
    error: Array
    steps: Array
    rounds: Array
    drops: Array
    unloaded: Array
    stop: Array

    @property
    def status(self) -> Status:
        relative = jnp.where(self.energy < self.unreliable, 1, jnp.minimum(self.error / self.energy, 1))
        softness = jnp.where(self.unloaded, 0, self.energy / self.first_energy)
        return Status(jnp.where(self.error == 0, 0, relative), self.steps, softness)


class Rule(NamedTuple):
    """Stop at a relative error of `aim`, on a system whose eigenvalues are bounded as `reference` says.

    Where `softness` is None the energy is the stored one, which falls to its minimum. Otherwise it is the work b.u,
    which rises, and `softness` is the cell's stiffness over its Voigt bound. `foreseeable` allows the estimate in
    place of the bound.
    """

    reference: Reference
    aim: Array
    max_iter: Array
    foreseeable: bool
    softness: Array | None = None

    def start(self) -> Watch:
        zero = late_zero(self.aim).astype(self.reference.highest.dtype)
        count, no = zero.astype(jnp.int32), zero != 0
        return Watch(zero, zero, zero, zero, zero, zero, count, count, jnp.zeros(_HISTORY, zero.dtype), no, ~no)

    def unfinished(self, watch: Watch) -> Array:
        open_ = (watch.status.error > self.aim) & (watch.steps < self._most_steps) & (watch.rounds < _ROUNDS)
        return open_ | (watch.rounds == 0)

    def new_round(self, watch: Watch, energy: Array) -> Watch:
        falling, eps = self.softness is None, jnp.finfo(energy.dtype).eps
        first_energy = jnp.where(watch.rounds == 0, energy, watch.first_energy)
        none = self._negligible * first_energy
        unloaded = falling & (energy <= none)
        return watch._replace(
            radau=jnp.ones_like(energy),
            noise=(4 * eps) ** 2 * self.reference.highest * energy * falling,
            energy=energy,
            first_energy=first_energy,
            unreliable=jnp.maximum(1000 * eps * energy, none / 2) * falling,
            error=jnp.zeros_like(energy),
            rounds=watch.rounds + 1,
            unloaded=unloaded,
            stop=unloaded,
        )

    def step_length(self, watch: Watch, rz: Array, beta: Array, curvature: Array) -> tuple[Array, Watch]:
        """CG's alpha, or 0 where only round-off is left; and the watch after that step."""
        noise = jnp.maximum(watch.noise, jnp.where(beta > 0, 0, (4 * jnp.finfo(rz.dtype).eps) ** 2 * rz))
        exhausted = rz <= noise
        moving = (curvature > 0) & ~exhausted
        alpha = jnp.where(moving, rz / curvature, 0)

        lowest = _MARGIN * self.reference.lowest
        radau = watch.radau / (watch.radau + beta)
        watch = watch._replace(
            radau=jnp.where(radau > lowest * alpha, radau - lowest * alpha, radau),
            noise=noise,
            energy=watch.energy + (-alpha if self.softness is None else alpha) * rz,
            steps=watch.steps + moving,
            drops=watch.drops.at[watch.steps % _HISTORY].set(alpha * rz),
        )
        remainder = watch.radau * abs(rz) + noise
        estimate = jnp.maximum(remainder / self._soft_mode(watch), jnp.where(exhausted, 0, self._tail(watch)))
        error = jnp.where(remainder == 0, 0, jnp.fmin(remainder / lowest, estimate))
        stop = ~moving | (error <= self.aim * watch.energy) | (watch.energy < watch.unreliable)
        return alpha, watch._replace(error=error, stop=stop | (watch.steps >= self._most_steps))

    @property
    def _most_steps(self) -> Array:
        judged = self.foreseeable | (self.reference.lowest > 0)
        return jnp.where(judged, self.max_iter, jnp.minimum(self.max_iter, _STEPS_WITHOUT_ESTIMATE))

    @property
    def _negligible(self) -> Array:
        """The share of the first energy that counts as none: far less than a thin path of the softest solid holds."""
        reference = self.reference
        round_off = jnp.minimum((100 * jnp.finfo(reference.highest.dtype).eps) ** 2, 1e-6 * reference.faintest)
        return jnp.where(reference.lowest > 0, 0, jnp.maximum(1e-4 * self.aim * reference.faintest, round_off))

    def _tail(self, watch: Watch) -> Array | float:
        age = (watch.steps - 1 - jnp.arange(_HISTORY, dtype=watch.steps.dtype)) % _HISTORY
        return _TAIL * watch.drops.sum(where=age < 3 + watch.steps // 4) if self.foreseeable else jnp.inf

    def _soft_mode(self, watch: Watch) -> Array:
        reference, softness = self.reference, self.softness
        if softness is None:
            softness = jnp.maximum(watch.energy, watch.unreliable) / watch.first_energy
        guess = _SOFT_MODE * reference.highest * jnp.minimum(softness, reference.squeeze)
        return jnp.maximum(_MARGIN * reference.lowest, guess)
