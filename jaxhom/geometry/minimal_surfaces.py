"""The gyroid."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Shaped

from jaxhom.geometry.checks import Shape, as_fraction, as_shape, flagged
from jaxhom.geometry.voxels.levels import bisect, fill, with_slope


def gyroid(shape: Sequence[int], fraction: ArrayLike, *, smooth: bool = False) -> Shaped[Array, "*shape"]:
    """The gyroid network (phase 1): sin x cos y + sin y cos z + sin z cos x < level, one period along each side.

    Args:
        shape: voxels per side; three sides of at least 4.
        fraction: volume fraction of phase 1, which sets the level; may be traced.
        smooth: return the share of each voxel below the level, not the label at its center.
    """
    shape = as_shape(shape)
    if len(shape) != 3 or min(shape) < 4:
        raise ValueError(f"A gyroid varies along all three axes and needs at least 4 voxels along each, not {shape}.")
    return _gyroid(as_fraction(fraction), shape, bool(smooth))


@partial(jax.jit, static_argnums=(1, 2))
def _gyroid(fraction: Array, shape: Shape, smooth: bool) -> Array:
    steps = [2 * math.pi / side for side in shape]
    angles = jnp.ix_(*((jnp.arange(n, dtype=fraction.dtype) + 0.5) * h for n, h in zip(shape, steps, strict=True)))
    sin, cos = [jnp.sin(angle) for angle in angles], [jnp.cos(angle) for angle in angles]
    height = sum(sin[i - 1] * cos[i] for i in range(3))
    volume = jax.lax.stop_gradient(fraction) * math.prod(shape)
    if smooth:
        squared_rise = sum((steps[i] * (cos[i] * cos[i - 2] - sin[i - 1] * sin[i])) ** 2 for i in range(3))
        # How much the height varies over a voxel. At its extremes the gradient vanishes and curvature takes over.
        width = jnp.sqrt(squared_rise + (max(steps) ** 2 / 4) ** 2)
        bound = 1.5 + width.max()
        shares, slope = fill(lambda level: jnp.clip(0.5 + (level - height) / width, 0, 1), volume, -bound, bound)
        cell = with_slope(shares, slope * width.size, fraction)
    else:
        # The lopsided bracket never tries the level 0, where round-off would part voxels that symmetry makes equal.
        low, high = bisect(lambda level: (height < level).sum(), volume, -1.6, 1.7, steps=14)
        cell = height < jnp.where(((height < low).sum() + (height < high).sum()) / 2 > volume, low, high)
    return flagged(cell, (fraction >= 0) & (fraction <= 1))
