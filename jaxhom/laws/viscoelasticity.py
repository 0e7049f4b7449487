"""Linear viscoelasticity as a Prony series."""

from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Complex

from jaxhom._base.pytrees import pytree
from jaxhom.laws.base import Components, Law, deviator, parameter, require_isotropic, with_pressure
from jaxhom.materials.checks import demand, namespace
from jaxhom.materials.phases import Isotropic


@pytree
@dataclass(frozen=True, eq=False)
class Prony(Law):
    elastic: Isotropic
    times: Any
    shear: Any
    bulk: Any

    @property
    def timed(self) -> bool:
        return True

    @property
    def state(self) -> dict[str, Any]:
        """The strain at the last step, and that in the spring of each term."""
        return {"last_strain": np.zeros(6), "spring_strain": np.zeros((np.shape(self.times)[-1], 6))}

    def respond(self, strain: Components, state: Any, dt: Array) -> tuple[Components, Any]:
        volume, shape = deviator(strain)
        volume, shape = (1 - self.bulk.sum()) * volume, [(1 - self.shear.sum()) * e for e in shape]
        springs = []
        for term, before in enumerate(state["spring_strain"]):
            # Exact for a strain that is linear in time over the step.
            x = jnp.maximum(dt / self.times[term], 1e-12)
            kept, gained = jnp.exp(-x), -jnp.expm1(-x) / x
            own = [kept * before[i] + gained * (e - state["last_strain"][i]) for i, e in enumerate(strain)]
            springs.append(jnp.stack(own))
            own_volume, own_shape = deviator(own)
            volume += self.bulk[term] * own_volume
            shape = [e + self.shear[term] * part for e, part in zip(shape, own_shape, strict=True)]
        stress = with_pressure(self.elastic.K * volume, [2 * self.elastic.G * e for e in shape])
        return stress, {"last_strain": jnp.stack(jnp.broadcast_arrays(*strain)), "spring_strain": jnp.stack(springs)}

    def moduli_at(self, frequency: Any) -> Complex[Array, " 2"]:
        """The complex K and G at an angular `frequency`."""
        relaxed = 1 / (1 + 1j * frequency * self.times)
        shares = (1 - (weights * relaxed).sum() for weights in (self.bulk, self.shear))
        return jnp.stack(
            [modulus * share for modulus, share in zip((self.elastic.K, self.elastic.G), shares, strict=True)]
        )


def prony(elastic: Isotropic, times: ArrayLike, shear: ArrayLike = 0.0, bulk: ArrayLike = 0.0) -> Prony:
    """G(t) = G (1 - sum(shear * (1 - exp(-t / times)))), and likewise K with `bulk`.

    `elastic` is the instantaneous material, and `shear` and `bulk` are the shares of it that each term relaxes.
    """
    xp = namespace(times, shear, bulk)
    times = xp.atleast_1d(parameter("times", times, above=0))
    shares = []
    for name, given in ("shear", shear), ("bulk", bulk):
        weights = parameter(name, given)
        absent = np.ndim(weights) == 0 and namespace(weights) is np and weights == 0
        weights = xp.zeros_like(times) if absent else xp.atleast_1d(weights)
        if times.ndim != 1 or weights.shape != times.shape or not times.size:
            raise ValueError(f"{name} has a share for each of the times; got shapes {weights.shape} and {times.shape}.")
        holds = weights.sum() <= 1 + 1e-6
        demand(holds, f"The shares in {name} add up to more than 1. Divide them by the instantaneous modulus")
        shares.append(weights * xp.where(holds, 1, np.nan).astype(weights.dtype))
    return Prony(require_isotropic(elastic, "prony"), times, *shares)
