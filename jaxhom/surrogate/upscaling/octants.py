"""Layers that commute with the 48 symmetries of the cube.

A block has the same channels in each of its eight octants. Sums and differences of the octants are even or odd in
each mirror, and a linear layer acts on each such parity alone, at an eighth of a dense layer's cost. Every channel
also belongs to an axis, or to an ordered pair of axes. Weights that a permutation of the axes exchanges are tied.
"""

import itertools
from collections.abc import Callable, Hashable, Sequence
from functools import cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.linalg import hadamard

from jaxhom.materials.voigt import matmul

Order = tuple[int, ...]
# [6, items]: where each permutation of the axes sends each item.
Moves = Int[np.ndarray, "6 items"]

_ORDERS = list(itertools.permutations(range(3)))


def moves(items: Sequence[Hashable], moved: Callable[[Any, Order], Hashable]) -> Moves:
    place = {item: index for index, item in enumerate(items)}
    return np.array([[place[moved(item, order)] for item in items] for order in _ORDERS])


def grid_moves(side: int) -> Moves:
    """Of the points of a cube. With a side of 2 these are the octants, or the parities."""
    return moves(list(np.ndindex(side, side, side)), lambda point, order: tuple(np.take(point, np.argsort(order))))


@cache
def channel_moves(channels: int) -> Moves:
    """The channels stand in three equal groups, one for each axis."""
    pairs = round(channels / 10)
    items = []
    for axis in range(3):
        items += [(kind, axis, other) for kind in range(pairs) for other in range(3) if other != axis]
        items += [(kind, axis, axis) for kind in range(2 * pairs, channels // 3)]
    return moves(items, lambda item, order: (item[0], order[item[1]], order[item[2]]))


def orbits(*axes: Moves) -> np.ndarray:
    """For an array whose axes move like this, a number that tied entries share."""
    shape = [axis.shape[1] for axis in axes]
    first = np.min([np.ravel_multi_index(np.ix_(*moved), shape) for moved in zip(*axes, strict=True)], 0)
    return np.unique(first, return_inverse=True)[1].reshape(shape)


def tied(values: Array, orbit: np.ndarray) -> Array:
    """`values`, with the mean of its orbit in each entry."""
    sums = jax.ops.segment_sum(values.ravel(), orbit.ravel(), orbit.max() + 1)
    return (sums / np.bincount(orbit.ravel()).astype(values.dtype))[orbit.reshape(values.shape)]


def transformed(features: Float[Array, "8 ..."]) -> Float[Array, "8 ..."]:
    """From octants to parities, or back."""
    return matmul((hadamard(8) / 8**0.5).astype(features.dtype), features.reshape(8, -1)).reshape(features.shape)


def linear(kernel: Float[Array, "8 outputs inputs"], parities: Float[Array, "8 inputs ..."]) -> Array:
    flat = parities.reshape(*parities.shape[:2], -1)
    return matmul(kernel.astype(flat.dtype), flat).reshape(8, -1, *parities.shape[2:])


def across_faces(features: Float[Array, "8 channels x y z cells"], periodic: bool) -> Array:
    """For each channel, its value in the octant that adjoins through the block's face normal to its axis."""
    groups = features.reshape(2, 2, 2, 3, -1, *features.shape[2:])
    found = []
    for axis in range(3):
        low, high = jnp.split(groups[:, :, :, axis], 2, axis)
        along, count = 4 + axis, features.shape[2 + axis]
        (first, later), (earlier, last) = jnp.split(low, [1], along), jnp.split(high, [count - 1], along)
        # In a mirror an octant adjoins its own image.
        before, after = (last, first) if periodic else (first, last)
        sides = jnp.concatenate([before, earlier], along), jnp.concatenate([later, after], along)
        found.append(jnp.concatenate(sides, axis))
    return jnp.stack(found, 3).reshape(features.shape)


@jax.custom_jvp
def ramp(x: Array) -> Array:
    """A rectifier with a rounded corner. It is smooth like silu, at a third of its cost."""
    return jnp.clip(x + 1, 0, 2) ** 2 / 4 + jnp.maximum(x - 1, 0) - 0.25


ramp.defjvps(lambda change, _, x: change * jnp.clip(x / 2 + 0.5, 0, 1))
