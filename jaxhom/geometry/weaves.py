"""Woven fabric."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Shaped

from jaxhom.geometry.checks import Shape, as_fraction, as_shape, generator, require_solid
from jaxhom.geometry.voxels.levels import labels_at, ramp, shares_at
from jaxhom.geometry.voxels.windows import nearest_image, norm, voxel_centers


class Weave(NamedTuple):
    """A cell of yarns, and for the solver's `rotations=` a matrix per voxel whose first column is along the yarn."""

    cell: Shaped[Array, "x y z"]
    rotations: Float[Array, "x y z 3 3"]


@generator
def plain_weave(shape: Sequence[int], fraction: ArrayLike, *, smooth: bool = False) -> Weave:
    """One ply of a plain weave in the x-y plane: two warp yarns along x and two weft yarns along y (phase 1).

    A yarn's axis is a sine that crosses the others a quarter of the thickness above and below the middle. Its
    section is an ellipse with the proportions of the cell. Yarns that meet press each other flat. Give the yarn's
    material with its fibers along x; voxels without yarn are not turned.

    Args:
        shape: voxels per side. The last is the thickness of the ply, and so sets the crimp.
        fraction: volume fraction of the yarns, which sets their section; may be traced.
        smooth: return the share of each voxel in a yarn, not the label at its center.
    """
    shape = as_shape(shape, fields=24)
    require_solid("A weave", shape)
    return Weave(*_plain_weave(as_fraction(fraction), shape, bool(smooth)))


@partial(jax.jit, static_argnums=(1, 2))
def _plain_weave(fraction: Array, shape: Shape, smooth: bool) -> tuple[Array, Array]:
    yarns = [_yarn(shape, along, place, fraction) for along in (0, 1) for place in (0.25, 0.75)]
    size, width, slope = (jnp.stack(jnp.broadcast_arrays(*field)) for field in zip(*yarns, strict=True))
    if smooth:
        # Shares add, so that no gap remains in a voxel that two yarns fill between them.
        def at_size(level: Array) -> Array:
            return jnp.minimum(ramp((level - size) / width).sum(axis=0), 1)

        cell = shares_at(at_size, fraction, -width.max(), (size + width).max())
    else:
        cell = labels_at(size.min(axis=0), fraction, -0.1, 1)
    nearest = jnp.argmin(size, axis=0)
    angle = jnp.arctan(jnp.take_along_axis(slope, nearest[None], axis=0, mode="clip")[0])
    warp = (nearest < 2).astype(angle.dtype)
    tangent = jnp.stack([warp * jnp.cos(angle), (1 - warp) * jnp.cos(angle), jnp.sin(angle)], axis=-1)
    across = jnp.stack([warp - 1, warp, 0 * warp], axis=-1)
    turned = jnp.stack([tangent, across, jnp.cross(tangent, across)], axis=-1)
    return cell, jnp.where((cell > 0)[..., None, None], turned, jnp.eye(3, dtype=turned.dtype))


def _yarn(shape: Shape, along: int, place: float, like: Array) -> tuple[Array, Array, Array]:
    """The size of the section through each voxel, how much it varies over the voxel, and the slope of the axis.

    The yarn runs `along` x or y, at `place` across it. Places and sizes are fractions of the sides.
    """
    position = [center / side for center, side in zip(voxel_centers(shape, like.dtype), shape, strict=True)]
    swing = (0.25 if place < 0.5 else -0.25) * (-1) ** along
    phase = 2 * math.pi * position[along]
    across, up = nearest_image([position[1 - along] - place, position[2] - 0.5 - swing * jnp.sin(phase)], (1, 1))
    climb = 2 * math.pi * swing * jnp.cos(phase)
    size = norm([across, up])
    rise = norm([across / shape[1 - along], up / shape[2], up * climb / shape[along]])
    # On the axis itself the rise has no direction.
    width = jnp.maximum(rise / size, 1 / max(shape))
    return size, width, jnp.broadcast_to(climb * shape[2] / shape[along], shape)
