"""Filling voxels up to the level that holds a given volume."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int, Shaped

from jaxhom.geometry.checks import flagged


def bisect(
    function: Callable[[Array], Array], target: Array, low: ArrayLike, high: ArrayLike, steps: int
) -> tuple[Array, Array]:
    """The bracket in which a rising `function` passes `target`, after `steps` halvings."""

    def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
        low, high = bracket
        middle = (low + high) / 2
        below = function(middle) <= target
        return jnp.where(below, middle, low), jnp.where(below, high, middle)

    return jax.lax.fori_loop(0, steps, halve, (jnp.asarray(low, target.dtype), jnp.asarray(high, target.dtype)))


def fill(
    at_level: Callable[[Array], Float[Array, "*grid"]], volume: Float[Array, ""], low: ArrayLike, high: ArrayLike
) -> tuple[Float[Array, "*grid"], Float[Array, "*grid"]]:
    """The field `at_level(level)` whose sum is `volume`, and its derivative in the volume.

    The field must rise with the level in every voxel. The result interpolates between two neighbors of 1024 fixed
    levels, so its sum is exact and it is continuous and rising in the volume.
    """
    # Aiming just under the total keeps a full field on the last levels that still change it, where it has a slope.
    aim = jnp.minimum(volume, at_level(jnp.asarray(high, volume.dtype)).sum() * (1 - 4 * jnp.finfo(volume.dtype).eps))
    under, over = map(at_level, bisect(lambda level: at_level(level).sum(), aim, low, high, steps=10))
    shell = over - under
    slope = shell / jnp.maximum(shell.sum(), jnp.finfo(volume.dtype).tiny)
    return jnp.clip(under + (volume - under.sum()) * slope, under, over), slope


def with_slope(cell: Float[Array, "*grid"], slope: Float[Array, "*grid"], fraction: Array) -> Float[Array, "*grid"]:
    """`cell`, piecewise linear in `fraction` and computed without derivatives, given its derivative `slope`."""
    return cell + (fraction - jax.lax.stop_gradient(fraction)) * slope


def ramp(depth: Float[Array, "*grid"]) -> Float[Array, "*grid"]:
    """The share of a voxel whose center lies `depth` voxels below a surface."""
    return jnp.clip(0.5 + depth, 0, 1)


def shares_at(
    at_level: Callable[[Array], Float[Array, "*grid"]], fraction: Float[Array, ""], low: ArrayLike, high: ArrayLike
) -> Float[Array, "*grid"]:
    """The smooth cell `at_level(level)` whose mean is `fraction`. It is empty at `low` and full at `high`."""
    voxels = jax.eval_shape(at_level, fraction).size
    shares, slope = fill(at_level, jax.lax.stop_gradient(fraction) * voxels, low, high)
    return _of_a_fraction(with_slope(shares, slope * voxels, fraction), fraction)


def labels_at(
    height: Float[Array, "*grid"], fraction: Float[Array, ""], low: ArrayLike, high: ArrayLike, steps: int = 14
) -> Int[Array, "*grid"]:
    """The voxels below the level that comes nearest to `fraction`. Those of equal height stay together."""
    volume = jax.lax.stop_gradient(fraction) * height.size
    low, high = bisect(lambda level: (height < level).sum(), volume, low, high, steps)
    level = jnp.where(((height < low).sum() + (height < high).sum()) / 2 > volume, low, high)
    return _of_a_fraction(height < level, fraction)


def lowest(height: Float[Array, "*grid"], volume: Float[Array, ""]) -> Bool[Array, "*grid"]:
    """The lowest voxels, as many as are nearest to `volume`. Of equal ones, the first in the array are taken."""
    count = jnp.round(jax.lax.stop_gradient(volume)).astype(jnp.int32)
    # Integers in the order of the floats, so that the level is found bit by bit. Sorting is ten times slower.
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(height).astype(jnp.float32), jnp.uint32)
    rank = jnp.where(bits >> 31, ~bits, bits | jnp.uint32(2**31))

    def settle_bit(bit: Array, level: Array) -> Array:
        higher = level | (jnp.uint32(2**31) >> jnp.uint32(bit))
        return jnp.where((rank < higher).sum() <= count, higher, level)

    level = jax.lax.fori_loop(0, 32, settle_bit, jnp.uint32(0))
    below, equal = rank < level, rank == level
    return below | (equal & (jnp.cumsum(equal).reshape(equal.shape) <= count - below.sum()))


def _of_a_fraction(cell: Shaped[Array, "*grid"], fraction: Array) -> Shaped[Array, "*grid"]:
    return flagged(cell, (fraction >= 0) & (fraction <= 1))
