"""Filling voxels up to the level that holds a given volume."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float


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
