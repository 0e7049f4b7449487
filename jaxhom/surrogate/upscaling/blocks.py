"""A cell as blocks of 4x4x4 voxels, each seen with a rim of one voxel."""

from typing import Literal

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhom.solver.devices.xla import fenced

SIDE = 4
# A shorter side is repeated until blocks fit it. A longer one gains or loses up to two slices.
_SHORT = 16


def slices_along(n: int, boundary: str) -> Int[np.ndarray, " slices"]:
    """Which of a side's `n` slices make up a whole number of blocks. Along a side of 1 the cell has no faces."""
    if n == 1:
        return np.zeros(SIDE, int)
    if n < _SHORT and boundary != "affine":
        copies = next(k for k in (1, 2, 4) if n * k % SIDE == 0 and n * k > SIDE)
        return np.pad(np.arange(n), (0, n * (copies - 1)), _beyond(boundary))
    count = SIDE * max(round(n / SIDE), 2)
    return ((np.arange(count) + 0.5) * n / count).astype(int)


def with_rim(slices: np.ndarray, boundary: str, width: int = 1) -> np.ndarray:
    return np.pad(slices, width, _beyond(boundary))


def picked(cell: Array | np.ndarray, *slices: Int[Array | np.ndarray, " slices"]) -> Array:
    for axis, wanted in enumerate(slices):
        cell = jnp.take(cell, wanted, axis, mode="clip")
    return jnp.asarray(cell)


def windows(rimmed: Float[Array, "x y z cells"]) -> Float[Array, "8 3 3 3 x/4 y/4 z/4 cells"]:
    """Each block's voxels by parity, and by their distance from its center along x, y and z."""
    values = rimmed[None, None]
    for axis in 4, 3, 2:

        def layer(offset: int, values: Array = values, axis: int = axis) -> Array:
            return jax.lax.slice_in_dim(values, offset, values.shape[axis] - 5 + offset, SIDE, axis)

        def folded() -> Array:
            pairs = [(layer(2 - depth), layer(3 + depth)) for depth in range(3)]
            return jnp.stack([jnp.stack([low + sign * high for low, high in pairs], 1) for sign in (1, -1)])

        values = fenced(folded)
        values = values.reshape(2 * values.shape[1], -1, *values.shape[4:])
    return values.reshape(8, 3, 3, 3, *values.shape[2:]) / 8**0.5


def _beyond(boundary: str) -> Literal["wrap", "symmetric"]:
    return "wrap" if boundary == "periodic" else "symmetric"
