"""Lattices of round struts."""

import itertools
import math
from collections.abc import Sequence
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Shaped

from jaxhom._base.limits import require_at_most
from jaxhom._base.tracing import concrete
from jaxhom.geometry.checks import (
    Shape,
    as_choice,
    as_floats,
    as_fraction,
    as_shape,
    flagged,
    generator,
    grid_of,
    require_solid,
)
from jaxhom.geometry.voxels.levels import labels_at, ramp, shares_at
from jaxhom.geometry.voxels.windows import Vector, dot, nearer, nearest_image, norm, voxel_centers

CORNER, CENTER, FACE = (0, 0, 0), (0.5, 0.5, 0.5), (0, 0.5, 0.5)
# The two ends of each kind of strut. The symmetries of the cube give the others.
TOPOLOGIES: dict[str, list[tuple[Sequence[float], Sequence[float]]]] = {
    "cubic": [(CORNER, (1, 0, 0))],
    "bcc": [(CORNER, CENTER)],
    "fcc": [(CORNER, FACE)],
    "octet": [(CORNER, FACE), (FACE, (0.5, 0, 0.5))],
    "kelvin": [((0, 0.25, 0.5), (0, 0.5, 0.25)), ((0, 0.25, 0.5), (0.25, 0, 0.5))],
}
SYNONYMS = {
    **dict.fromkeys(["sc", "simplecubic", "cube"], "cubic"),
    **dict.fromkeys(["tetrakaidecahedron", "truncatedoctahedron"], "kelvin"),
    "bodycenteredcubic": "bcc",
    "facecenteredcubic": "fcc",
    "octettruss": "octet",
}
# Struts are cut into pieces of at most a quarter of a side. The image of a piece whose middle is nearest to a voxel is
# then the nearest image, at all distances up to 3/8 of a side.
PIECES_PER_SIDE = 4
# Whole rows of voxels are equally far from a strut, and would change the density by a fifth at once. Tapering struts by
# this part of a voxel adds them from the joints on, and keeps the lattice's symmetries.
TAPER = 0.05
# Distances from a voxel to a piece of a strut.
MAX_DISTANCES = 1e12


@generator
def lattice(
    shape: Sequence[int],
    fraction: ArrayLike,
    topology: str | None = None,
    *,
    nodes: ArrayLike | Sequence[Sequence[float]] | None = None,
    struts: ArrayLike | Sequence[Sequence[int]] | None = None,
    smooth: bool = False,
) -> Shaped[Array, "*shape"]:
    """One period of a lattice of round struts of one radius (phase 1).

    Args:
        shape: voxels per side. Unequal sides stretch the lattice, and its struts stay round.
        fraction: the relative density, which sets the radius; may be traced.
        topology: "cubic", "bcc", "fcc", "kelvin" or "octet", which is the default.
        nodes: your own [n, 3] positions, from 0 to 1 along each side; [n, 2] in a plane. May be traced.
        struts: [m, 2] indices into `nodes`. A strut that leaves the cell comes back in through the opposite face.
        smooth: return the share of each voxel in a strut, not the label at its center.
    """
    shape, fraction = as_shape(shape, fields=6), as_fraction(fraction)
    ends: np.ndarray | Array
    if nodes is None and struts is None:
        topology = as_choice("topology", "octet" if topology is None else topology, TOPOLOGIES, SYNONYMS)
        require_solid(f"The {topology} lattice", shape)
        ends = _named_struts(topology)
    elif topology is not None or nodes is None or struts is None:
        raise ValueError("Give either a topology, or both nodes and struts.")
    else:
        ends = _own_struts(shape, nodes, struts)
    known = concrete(ends)
    extent = 1 if known is None else np.ptp(known, axis=1).max()
    pieces = max(1, math.ceil(PIECES_PER_SIDE * extent))
    subject, distances = f"Drawing {len(ends):,} struts on {shape} takes", len(ends) * pieces * math.prod(shape)
    require_at_most(subject, distances, MAX_DISTANCES, "distances", "Draw one period, or use fewer voxels.")
    return _lattice(fraction, ends, shape, pieces, bool(smooth))


@cache
def _named_struts(topology: str) -> Float[np.ndarray, "struts 2 3"]:
    """The ends of the struts, each once although opposite faces share some."""
    by_middle = {}
    for strut, order, mirrored in itertools.product(
        TOPOLOGIES[topology], itertools.permutations(range(3)), itertools.product((0, 1), repeat=3)
    ):
        ends = np.abs(np.array(strut, float)[:, order] - mirrored)
        by_middle[tuple(ends.mean(axis=0) % 1)] = ends
    return np.array(list(by_middle.values()))


def _own_struts(shape: Shape, nodes: object, struts: object) -> np.ndarray | Float[Array, "struts 2 d"]:
    """The checked ends of the struts, along the sides of more than one voxel."""
    axes = [axis for axis, side in enumerate(shape) if side > 1]
    if len(axes) < 2:
        raise ValueError(f"A lattice needs at least two sides of more than one voxel, but the shape is {shape}.")
    points = as_floats("nodes", nodes, "rows of coordinates")
    try:
        pairs = concrete(struts)
    except ValueError:  # rows of unequal length
        pairs = None
    if points.ndim != 2 or points.shape[1] not in (len(shape), len(axes)):
        raise ValueError(f"nodes must have shape [n, {len(axes)}] in a cell of shape {shape}, not {points.shape}.")
    if pairs is None or pairs.dtype.kind not in "iu" or pairs.shape[1:] != (2,) or not pairs.size:
        raise ValueError(f"struts must be pairs of indices into nodes, such as [[0, 1], [1, 2]], not {struts!r:.200}.")
    if pairs.min() < 0 or pairs.max() >= len(points):
        stray = pairs.min() if pairs.min() < 0 else pairs.max()
        raise ValueError(f"struts names node {stray}, but the nodes are numbered 0 to {len(points) - 1}.")
    known = concrete(nodes)
    ends = (points if known is None else known.astype(float))[pairs]
    ends = ends[..., axes] if points.shape[1] == len(shape) else ends
    if known is not None and not _near_the_cell(ends):
        raise ValueError(
            f"nodes run from {known.min():g} to {known.max():g}, but are fractions of the cell's sides: a strut lies "
            "within one period of the cell, and spans at most one. Divide the nodes by the size of the cell."
        )
    return ends


def _near_the_cell(ends: np.ndarray | Array) -> np.bool_ | Array:
    return (abs(ends - 0.5) <= 1.5).all() & (abs(ends[:, 1] - ends[:, 0]) <= 1 + 1e-6).all()


@partial(jax.jit, static_argnums=(2, 3, 4))
def _lattice(fraction: Array, ends: Array, shape: Shape, pieces: int, smooth: bool) -> Array:
    ends, grid = ends.astype(fraction.dtype), grid_of(shape)
    distance = _distance_from_struts(ends, grid, pieces)
    widest = distance.max() + 1
    if smooth:
        cell = shares_at(lambda radius: ramp(radius - distance), fraction, -0.5, widest)
    else:
        nodes = ends.reshape(-1, 1, len(grid))
        from_nodes = _distance_from_struts(jnp.concatenate([nodes, nodes], axis=1), grid, pieces=1)
        cell = labels_at(distance + TAPER * from_nodes / from_nodes.max(), fraction, -0.1, widest, steps=16)
    return flagged(cell, jnp.asarray(_near_the_cell(ends))).reshape(shape)


def _distance_from_struts(ends: Float[Array, "struts 2 d"], grid: Shape, pieces: int) -> Float[Array, "*grid"]:
    """From each voxel's center to the nearest strut's axis, in voxels."""
    start, end = jnp.moveaxis(ends * jnp.array(grid, ends.dtype), 0, -1)
    half = jnp.tile((end - start) / (2 * pieces), pieces)
    middle = jnp.tile(start, pieces) + jnp.repeat(2 * jnp.arange(pieces) + 1, len(ends)) * half
    centers = voxel_centers(grid, ends.dtype)

    def from_piece(k: Array) -> Vector:
        offset = nearest_image([x - m[k] for x, m in zip(centers, middle, strict=True)], grid)
        arm = [part[k] for part in half]
        along = jnp.clip(dot(offset, arm) / jnp.maximum(dot(arm, arm), 1e-12), -1, 1)
        return [d - along * a for d, a in zip(offset, arm, strict=True)]

    # The search keeps no derivatives, which would take a field per piece.
    def claim(k: Array, nearest: Array) -> Array:
        return nearer(nearest, k, jax.lax.stop_gradient(from_piece(k)))

    _, piece = jax.lax.fori_loop(0, half.shape[1], claim, jnp.full((2, *grid), jnp.inf, ends.dtype))
    return norm(from_piece(piece.astype(jnp.int32)))
