"""One fiber in the center of the cell: a square or rectangular array of fibers."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Shaped

from jaxhom._base.tracing import with_its_rule
from jaxhom.geometry.checks import Shape, as_fraction, as_shape, cross_section, flagged
from jaxhom.geometry.voxels.levels import bisect

# x0, x1, y0, y1 of rectangles in the first quadrant, in voxels from the fiber's center.
Rectangles = tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike]


def fiber(shape: Sequence[int], fraction: ArrayLike, *, smooth: bool = False, axis: int = 0) -> Shaped[Array, "*shape"]:
    """One centered circular fiber (phase 1) along `axis`.

    Once the fiber meets its periodic neighbors (above pi/4 in a square) it merges with them, and its radius still
    gives the fraction asked for, up to 1.

    Args:
        shape: voxels per side. A 2D shape is the cross-section, whatever `axis` is.
        fraction: volume fraction of the fiber; may be traced.
        smooth: return the exact share of each voxel that the fiber covers, not the label at its center.
        axis: direction of the fiber.
    """
    shape = as_shape(shape)
    return _fiber(as_fraction(fraction), shape, cross_section(shape, axis), bool(smooth))


@partial(jax.jit, static_argnums=(1, 2, 3))
def _fiber(fraction: Array, shape: Shape, section: Shape, smooth: bool) -> Array:
    sides = tuple(side for side in section if side > 1)
    if smooth:
        plane = with_its_rule(partial(_shares, sides), fraction)
    else:
        x, y = _offsets(sides, fraction)
        plane = (x**2 + y**2 < _squared_radius(sides, fraction)) & (fraction > 0)
    return jnp.broadcast_to(flagged(plane, (fraction >= 0) & (fraction <= 1)).reshape(section), shape)


def _offsets(sides: Shape, like: Array) -> tuple[Array, Array]:
    """Distances of the voxel centers from the two planes of symmetry."""
    x, y = (jnp.abs(jnp.arange(side, dtype=like.dtype) - (side - 1) / 2) for side in sides)
    return x[:, None], y[None, :]


def _pixels(sides: Shape, like: Array) -> Rectangles:
    """Each pixel mirrored into the first quadrant; one that straddles a plane of symmetry is its own half."""
    x, y = _offsets(sides, like)
    return jnp.maximum(x - 0.5, 0), x + 0.5, jnp.maximum(y - 0.5, 0), y + 0.5


def _quadrant(sides: Shape) -> Rectangles:
    return 0.0, sides[0] / 2, 0.0, sides[1] / 2


def _root(value: Array) -> Array:
    """Square root that is zero, with zero derivative, at and below zero."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)), 0)


def _cover(squared_radius: Array, rectangles: Rectangles) -> tuple[Array, Array]:
    """The share of each rectangle inside the circle, and its derivative in the squared radius.

    The share is a polygon plus the circular segment over its chord. Every term is of the rectangle's own size, so
    float32 holds on fine grids, where differences of an antiderivative cancel.
    """
    x0, x1, y0, y1 = (jnp.asarray(edge, squared_radius.dtype) for edge in rectangles)
    left, right = (jnp.clip(_root(squared_radius - y**2), x0, x1) for y in (y1, y0))
    bottom, top = (jnp.clip(_root(squared_radius - x**2), y0, y1) for x in (x1, x0))
    squared_chord = (right - left) ** 2 + (top - bottom) ** 2
    angle = 2 * jnp.arcsin(_root(squared_chord / (4 * squared_radius)))
    polygon = (left - x0) * (y1 - y0) + (right - left) * ((top - y0) + (bottom - y0)) / 2
    area = (x1 - x0) * (y1 - y0)
    return (polygon + squared_radius * (angle - jnp.sin(angle)) / 2) / area, angle / (2 * area)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _squared_radius(sides: Shape, fraction: Float[Array, ""]) -> Float[Array, ""]:
    corner = (sides[0] ** 2 + sides[1] ** 2) / 4
    steps = jnp.finfo(fraction.dtype).nmant + 12
    _, high = bisect(lambda squared: _cover(squared, _quadrant(sides))[0], fraction, 0, corner, steps)
    return high


@_squared_radius.defjvp
def _squared_radius_jvp(sides: Shape, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    squared = with_its_rule(partial(_squared_radius, sides), *primals)
    return squared, tangents[0] / _cover(squared, _quadrant(sides))[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shares(sides: Shape, fraction: Float[Array, ""]) -> Float[Array, "x y"]:
    shares, _ = _cover(_squared_radius(sides, fraction), _pixels(sides, fraction))
    return jnp.where(fraction > 0, jnp.clip(shares, 0, 1), 0)


@_shares.defjvp
def _shares_jvp(sides: Shape, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # New fiber spreads evenly along the arc. At 0 and 1 the arc has no length, so its limit is taken from inside.
    margin = 16 * jnp.finfo(primals[0].dtype).eps
    inside = jnp.clip(primals[0], margin, 1 - margin)
    _, rate = _cover(with_its_rule(partial(_squared_radius, sides), inside), _pixels(sides, inside))
    return with_its_rule(partial(_shares, sides), *primals), tangents[0] * rate / rate.mean()
