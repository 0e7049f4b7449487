"""The exact area of a disc in a pixel."""

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array

# x0, x1, y0, y1 of rectangles in the first quadrant, from the center of the disc.
Rectangles = tuple[ArrayLike, ArrayLike, ArrayLike, ArrayLike]


def _root(value: Array) -> Array:
    """Square root that is zero, with zero derivative, at and below zero."""
    return jnp.where(value > 0, jnp.sqrt(jnp.where(value > 0, value, 1)), 0)


def cover(squared_radius: Array, rectangles: Rectangles) -> tuple[Array, Array]:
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
