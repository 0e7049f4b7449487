"""Drawing many small things in a periodic box: a loop over them, and a window of voxels around each."""

import math

import jax
import jax.numpy as jnp
from jax.typing import DTypeLike
from jaxtyping import Array, Float, Int

from jaxhom.geometry.checks import Shape

# One array per coordinate: XLA vectorizes over particles and voxels, not over a trailing axis of three.
Vector = list[Array]


def dot(a: Vector, b: Vector) -> Array:
    return sum((p * q for p, q in zip(a[1:], b[1:], strict=True)), a[0] * b[0])


def nearest_image(offset: Vector, box: tuple[float, ...]) -> Vector:
    return [d - side * jnp.round(d * (1 / side)) for d, side in zip(offset, box, strict=True)]


def norm(vector: Vector) -> Array:
    """The length of `vector`, with a finite derivative at zero."""
    return jnp.sqrt(dot(vector, vector) + 1e-20)


def voxel_centers(grid: Shape, dtype: DTypeLike) -> Vector:
    """The coordinates of all voxel centers, in voxels, as lines that broadcast to the grid."""
    return list(jnp.ix_(*(jnp.arange(side, dtype=dtype) + 0.5 for side in grid)))


def nearer(nearest: Float[Array, "2 *grid"], k: Array, offset: Vector) -> Float[Array, "2 *grid"]:
    """`nearest`, a squared distance and a label, replaced where the thing `k` at `offset` is nearer.

    They share one array: given two that depend on each other, XLA copies one at every step.
    """
    squared = dot(offset, offset)
    return jnp.where(squared < nearest[0], jnp.stack([squared, jnp.full_like(squared, k)]), nearest)


def window(grid: Shape, center: Float[Array, " d"], reach: float) -> tuple[tuple[Array, ...], Vector]:
    """Indices of a periodic block of voxels that holds all within `reach` of `center`, and their offsets from it."""
    width = math.ceil(2 * reach) + 1
    indices, offset = [], []
    for axis, (side, middle) in enumerate(zip(grid, center, strict=True)):
        line = jnp.arange(min(width, side), dtype=jnp.int32) + jnp.round(middle - width / 2).astype(jnp.int32)
        line = line.reshape([-1 if other == axis else 1 for other in range(len(grid))]) % side
        indices.append(line)
        offset.append(line.astype(middle.dtype) + 0.5 - middle)
    return tuple(indices), nearest_image(offset, grid)


@jax.custom_batching.custom_vmap
def most(count: Int[Array, ""]) -> Int[Array, ""]:
    """`count`, or under vmap the largest of the batch: a loop bound that leaves shared work unbatched."""
    return count


@most.def_vmap
def _most_of_batch(size: int, batched: list[bool], count: Array) -> tuple[Array, bool]:
    return most(jnp.max(count, initial=0)), False
