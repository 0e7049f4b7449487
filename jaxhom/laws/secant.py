"""Elasticity that follows a plastic curve under a growing load, as FANS's pseudo-plastic models do."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from jaxhom._base.pytrees import pytree
from jaxhom.laws.base import Components, Law, deviator, equivalent, with_pressure
from jaxhom.materials.phases import Isotropic


@pytree
@dataclass(frozen=True, eq=False)
class Secant(Law):
    """Beyond the elastic line the von Mises stress is that of linear `hardening`.

    With an `exponent` it is `yield_stress * (equivalent strain / reference_strain) ** exponent`.
    """

    elastic: Isotropic
    yield_stress: Any
    hardening: Any = 0.0
    exponent: Any = None
    reference_strain: Any = None

    def respond(self, strain: Components, state: Any, dt: Array) -> tuple[Components, Any]:
        (volume, shape), G = deviator(strain), self.elastic.G
        size = equivalent(shape) / 1.5
        if self.exponent is None:
            curve = (self.yield_stress + self.hardening * size) / (3 * G + self.hardening)
        else:
            curve = self.yield_stress / (3 * G) * (size / self.reference_strain) ** self.exponent
        secant = 2 * G * jnp.minimum(curve, size) / size
        return with_pressure(self.elastic.K * volume, [secant * e for e in shape]), state
