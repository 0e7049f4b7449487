"""The error of a prediction's moduli: the exponential of a weighted sum of signs of trouble."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhom.materials.constants import engineering_constants
from jaxhom.materials.phases import Isotropic

LARGE = 0.1
"""Above this error a prediction is not trusted."""
UNKNOWN = 1.0
"""The least error of a prediction that no calibration speaks for."""
# A phase is a pore below this share of the other's shear modulus, as for the solver.
_PORE = 1.001e-5
_MARGINS = (0.05, 0.01, 0.01)


class Calibration(NamedTuple):
    """For each group of cells, the weights of the signs; and the ends of its `material_traits` in training."""

    weights: Float[Array, "groups signs"]
    limits: Float[Array, "groups 3 2"]


def moduli_of(stiffness: Float[Array, "*batch 6 6"]) -> Float[Array, "*batch 6"]:
    """E1, E2, E3, G12, G13 and G23."""
    return jnp.stack(engineering_constants(stiffness)[:6], -1)


def modulus_error(predicted: Float[Array, "*batch 6 6"], true: Float[Array, "*batch 6 6"]) -> Float[Array, "*batch"]:
    """The greatest relative error among the six moduli. One that vanishes counts as a millionth of the greatest."""
    found, exact = moduli_of(predicted), moduli_of(true)
    return (abs(found - exact) / jnp.maximum(exact, 1e-6 * exact.max(-1, keepdims=True) + 1e-30)).max(-1)


def material_traits(moduli: Float[Any, "*batch 2 2"]) -> tuple[Bool[Array, "*batch"], Float[Array, "*batch 3"]]:
    """Whether the softer phase, which is the first, is a pore; and the logarithm of the contrast, and both nu."""
    phases = Isotropic(moduli[..., 0], moduli[..., 1])
    pore = (phases.G[..., 0] <= _PORE * phases.G[..., 1]) & (phases.K[..., 0] <= 1e3 * _PORE * phases.G[..., 1])
    softer = [jnp.log(phases.G[..., 1] / (phases.G[..., 0] + 1e-30)), phases.nu[..., 0]]
    return pore, jnp.stack([*(jnp.where(pore, 0, trait) for trait in softer), phases.nu[..., 1]], -1)


def is_covered(limits: Float[Array, "3 2"], traits: Float[Array, " 3"]) -> Bool[Array, ""]:
    margins = jnp.asarray(_MARGINS, traits.dtype)
    return ((traits >= limits[:, 0] - margins) & (traits <= limits[:, 1] + margins)).all()
