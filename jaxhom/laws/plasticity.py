"""Plasticity at small strain, integrated by backward Euler. Stresses are in units of 2 G within, as strains are."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxhom._base.pytrees import pytree
from jaxhom.laws.base import (
    Components,
    Law,
    deviator,
    engineering,
    equivalent,
    parameter,
    require_isotropic,
    with_pressure,
)
from jaxhom.materials.checks import demand, namespace, real
from jaxhom.materials.phases import Isotropic

# Newton's method approaches a saturating curve from below, and gains at least a factor of e on the gap each time.
_NEWTON_STEPS = 12


class _Plastic(Law):
    @property
    def state(self) -> dict[str, Any]:
        return {"plastic_strain": np.zeros(6), "equivalent_plastic_strain": np.zeros(())}

    def _trial(self, strain: Components, state: Any) -> tuple[Any, list[Any]]:
        return deviator([e - state["plastic_strain"][i] for i, e in enumerate(strain)])

    def _flowed(self, state: Any, flow: Components, amount: Array) -> dict[str, Any]:
        return {
            "plastic_strain": jnp.stack([state["plastic_strain"][i] + e for i, e in enumerate(engineering(flow))]),
            "equivalent_plastic_strain": state["equivalent_plastic_strain"] + amount,
        }


@pytree
@dataclass(frozen=True, eq=False)
class J2(_Plastic):
    """The parts that are None are absent. `plastic_strain` are the knots of a table of yield stresses."""

    elastic: Isotropic
    yield_stress: Any
    hardening: Any
    plastic_strain: Any
    saturation_stress: Any
    saturation_rate: Any
    kinematic: Any
    viscosity: Any

    @property
    def timed(self) -> bool:
        return self.viscosity is not None

    def respond(self, strain: Components, state: Any, dt: Array) -> tuple[Components, Any]:
        unit, (volume, trial) = 2 * self.elastic.G, self._trial(strain, state)
        relative, resistance = trial, 1.5 + self.hardening / unit
        if self.kinematic is not None:
            back = deviator(list(state["plastic_strain"]))[1]
            relative = [e - 2 / 3 * self.kinematic / unit * b for e, b in zip(trial, back, strict=True)]
            resistance += self.kinematic / unit
        if self.viscosity is not None:
            resistance += self.viscosity / unit / jnp.maximum(dt, 1e-12 * self.viscosity / unit + 1e-30)
        size, before = equivalent(relative), state["equivalent_plastic_strain"]
        amount = self._amount(size - self.hardening / unit * before, before, resistance)
        flow = [1.5 * amount / size * e for e in relative]
        stress = [unit * (e - d) for e, d in zip(trial, flow, strict=True)]
        return with_pressure(self.elastic.K * volume, stress), self._flowed(state, flow, amount)

    def _amount(self, drive: Array, before: Array, resistance: Array) -> Array:
        """The root of drive = resistance * amount + yield stress(before + amount), or 0."""
        unit = 2 * self.elastic.G
        first = self.yield_stress / unit
        if self.plastic_strain is not None:
            # Both sides are linear between the knots, and the yield stress stays level beyond the last.
            reached = jnp.interp(drive + resistance * before, first + resistance * self.plastic_strain, first)
            return jnp.maximum(drive - reached, 0) / resistance
        if self.saturation_stress is None:
            return jnp.maximum(drive - first, 0) / resistance

        def newton(_: int, amount: Array) -> Array:
            gap = (self.saturation_stress / unit - first) * jnp.exp(-self.saturation_rate * (before + amount))
            excess = drive - resistance * amount - self.saturation_stress / unit + gap
            return jnp.maximum(amount + excess / (resistance + self.saturation_rate * gap), 0)

        # Two last steps from the root give it exact derivatives up to the third.
        root = jax.lax.stop_gradient(jax.lax.fori_loop(0, _NEWTON_STEPS, newton, jnp.zeros_like(drive), unroll=True))
        return newton(0, newton(0, root))


def j2(
    elastic: Isotropic,
    yield_stress: ArrayLike,
    hardening: ArrayLike = 0.0,
    *,
    plastic_strain: ArrayLike | None = None,
    saturation_stress: ArrayLike | None = None,
    saturation_rate: ArrayLike | None = None,
    kinematic: ArrayLike | None = None,
    viscosity: ArrayLike | None = None,
) -> J2:
    """Von Mises plasticity. It flows where that stress is `yield_stress + hardening * p`, at a plastic strain p.

    Args:
        plastic_strain: makes a table, with a `yield_stress` for each. It starts at 0, and is level beyond its end.
        saturation_stress, saturation_rate: the yield stress tends to the first as exp(-saturation_rate * p) decays.
        kinematic: the slope of a uniaxial test that comes from moving the yield surface (Prager).
        viscosity: the stress beyond the yield surface for each unit of dp/dt (Perzyna).
    """
    elastic, yield_stress = require_isotropic(elastic, "j2"), parameter("yield_stress", yield_stress, above=0)
    if (saturation_stress is None) != (saturation_rate is None):
        raise ValueError("Saturating hardening takes both saturation_stress and saturation_rate.")
    if plastic_strain is not None:
        if saturation_stress is not None:
            raise ValueError("Give either a table with plastic_strain, or saturation_stress and saturation_rate.")
        yield_stress, plastic_strain = _table(elastic, yield_stress, plastic_strain)
    given = {"saturation_stress": saturation_stress, "saturation_rate": saturation_rate}
    given |= {"kinematic": kinematic, "viscosity": viscosity}
    others = (None if value is None else parameter(name, value) for name, value in given.items())
    return J2(elastic, yield_stress, parameter("hardening", hardening), plastic_strain, *others)


def _table(elastic: Isotropic, stresses: Any, strains: Any) -> tuple[Any, Any]:
    strains = real(strains)
    if np.ndim(strains) != 1 or np.shape(stresses) != np.shape(strains) or len(strains) < 2:
        raise ValueError(
            "A table has two rows or more, with a yield_stress for each plastic_strain; "
            f"got shapes {np.shape(stresses)} and {np.shape(strains)}."
        )
    xp = namespace(stresses, strains)
    demand(strains[0] == 0, "The table's first plastic_strain must be 0", plastic_strain=strains[0])
    demand(
        strains[1:] > strains[:-1], "The table's plastic_strain must rise from row to row", plastic_strain=strains[1:]
    )
    holds = (strains[0] == 0) & (strains[1:] > strains[:-1]) & (xp.diff(stresses) > -3 * elastic.G * xp.diff(strains))
    demand(holds, "The table's yield_stress falls faster than the material unloads, so no step has one answer")
    return stresses * xp.where(holds.all(), 1, np.nan).astype(stresses.dtype), strains


@pytree
@dataclass(frozen=True, eq=False)
class DruckerPrager(_Plastic):
    elastic: Isotropic
    yield_stress: Any
    compression: Any
    hardening: Any

    def respond(self, strain: Components, state: Any, dt: Array) -> tuple[Components, Any]:
        unit, (volume, trial) = 2 * self.elastic.G, self._trial(strain, state)
        friction = (self.compression - self.yield_stress) / (self.compression + self.yield_stress)
        bulk, size, slope = self.elastic.K / unit, equivalent(trial), self.hardening / unit
        strength = self.yield_stress / unit + slope * state["equivalent_plastic_strain"]
        excess = 3 * friction * bulk * volume - (1 + friction) * strength
        resistance = 9 * bulk * friction**2 + (1 + friction) ** 2 * slope
        # Under enough tension the stress returns to the cone's apex, where no deviator is left.
        at_apex = jnp.where(excess > 0, excess / jnp.where(excess > 0, resistance, 1), 0)
        amount = jnp.maximum(jnp.maximum((size + excess) / (1.5 + resistance), 0), at_apex)
        share = jnp.minimum(1.5 * amount / size, 1)
        stress = with_pressure(
            self.elastic.K * (volume - 3 * friction * amount), [unit * (1 - share) * e for e in trial]
        )
        flow = with_pressure(friction * amount, [share * e for e in trial])
        return stress, self._flowed(state, flow, (1 + friction) * amount)


def drucker_prager(
    elastic: Isotropic, yield_stress: ArrayLike, compression: ArrayLike, hardening: ArrayLike = 0.0
) -> DruckerPrager:
    """Plasticity that pressure hinders, as in polymers. The flow is normal to the cone, so the material dilates.

    It yields at `yield_stress` in uniaxial tension, and at the greater `compression` in uniaxial compression.
    `hardening` is the slope of the tensile yield stress over the plastic strain of that test.
    """
    yield_stress = parameter("yield_stress", yield_stress, above=0)
    compression = parameter("compression", compression, least=yield_stress)
    elastic = require_isotropic(elastic, "drucker_prager")
    return DruckerPrager(elastic, yield_stress, compression, parameter("hardening", hardening))
