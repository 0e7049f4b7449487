"""What held faces add to the stiffness of the coarse grid.

That grid holds only the corners of the blocks on a face. The cell's own holds every node there, so in a thin layer both
phases have the mean strain.
"""

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhom.materials.voigt import isotropic_stiffness, matmul
from jaxhom.surrogate.upscaling.elements import Elements

# The layer's depth in blocks, fitted on 48 cells of the training kinds at 24^3.
_DEPTH = 0.08
UNCERTAIN = 2.0
"""The error bar widens by this many times the layer's effect, since a connected stiff phase has thrice that depth."""


def held_layer(
    elements: Elements, cell: Float[Array, "x y z"], moduli: Float[Array, "2 2"], swapped: Array
) -> Float[Array, "6 6"]:
    """`cell` is the share of the second row of `moduli`, or if `swapped` of the first."""
    added = jnp.zeros((6, 6), moduli.dtype)
    for axis in (axis for axis, side in enumerate(cell.shape) if side > 1):
        ends = jnp.array([0, -1])
        fraction = jnp.take(cell, ends, axis).astype(moduli.dtype).mean()
        fraction = jnp.where(swapped, 1 - fraction, fraction)
        K, G = (1 - fraction) * moduli[0] + fraction * moduli[1]
        factors = jnp.take(elements.factor[:, :6], ends, 2 + axis).reshape(6, 6, -1)
        relaxed = matmul(factors, factors.mT).sum(0) / factors.shape[-1]
        added += 2 * _DEPTH / elements.doubt.shape[axis] * (isotropic_stiffness(K, G) - relaxed)
    return added
