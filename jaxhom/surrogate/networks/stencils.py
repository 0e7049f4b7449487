"""The network's first layer: fixed periodic convolutions, at full resolution, that find where particles meet.

Whether two particles share a node of the grid or miss it by one voxel decides how much load passes between them, and
no coarser view of the cell can tell. A stencil is a product over a few voxels, each required to be inclusion or
matrix, so it counts a pattern in a binary cell and is a polynomial in a fraction-valued one.
"""

from functools import cache, partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom.materials.voigt import matmul
from jaxhom.solver.devices import capacity
from jaxhom.solver.devices.xla import fenced, voxels_at_a_time
from jaxhom.surrogate.networks.symmetry import ROTATIONS, permutations, width

Offsets = tuple[tuple[int, ...], ...]


class Stencil(NamedTuple):
    """The pattern of the first direction of `kind`; the symmetries of the cube give the others."""

    kind: str
    inclusion: Offsets
    matrix: Offsets


_CENTER = ((0, 0, 0),)
STENCILS = (
    Stencil("scalar", _CENTER, ()),
    # A gap of one voxel.
    Stencil("axis", ((-1, 0, 0), (1, 0, 0)), _CENTER),
    Stencil("edge", ((-1, -1, 0), (1, 1, 0)), _CENTER),
    Stencil("corner", ((-1, -1, -1), (1, 1, 1)), _CENTER),
    # The rim of a contact.
    Stencil("axis", ((-1, 0, 0), (1, 0, 0), (-1, 1, 0), (0, 1, 0), (1, 1, 0)), _CENTER),
    Stencil("edge", ((-1, -1, 0), (1, 1, 0), (0, -2, 0), (1, -1, 0), (2, 0, 0)), _CENTER),
    # Two voxels that share an edge and nothing else.
    Stencil("edge", ((0, 0, 0), (1, 1, 0)), ((1, 0, 0), (0, 1, 0))),
    # A slanted bridge, and a slanted wall.
    Stencil("edge", ((-1, -1, 1), (0, 0, 0), (1, 1, 0), (2, 2, -1)), ()),
    Stencil("edge", ((-1, -1, 0),), ((-1, -1, 1), (1, 1, -1))),
)
LAYOUT = tuple(stencil.kind for stencil in STENCILS)
_REACH, _POOL = 2, 4
# XLA hands work to another CPU thread once more than eight operations are ready, which costs more than these take.
_GROUP = 7


@cache
def _channels() -> list[list[tuple[Offsets, Offsets]]]:
    """For each channel, the patterns that it sums."""
    channels: list[list[tuple[Offsets, Offsets]]] = []
    for kind, *parts in STENCILS:
        images: list[set[tuple[Offsets, Offsets]]] = [set() for _ in range(width((kind,)))]
        for rotation, channel in zip(ROTATIONS, permutations((kind,))[:, 0], strict=True):
            inclusion, matrix = (tuple(sorted(tuple((rotation @ at).tolist()) for at in part)) for part in parts)
            images[channel].add((inclusion, matrix))
        channels += map(sorted, images)
    return channels


def _pooling(size: int, dtype: np.dtype) -> np.ndarray:
    """[bins, size]: the weight of each voxel in equal bins about four voxels wide, which may split a voxel."""
    bins = max(1, round(size / _POOL))
    edges, voxels = np.arange(bins + 1) * size / bins, np.arange(size)
    return (np.diff(np.clip(edges[:, None] - voxels, 0, 1), axis=0) * bins / size).astype(dtype)


def _members(pooling: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The voxels of each bin and their weights, filled up with voxels of no weight."""
    voxels = np.argsort(pooling == 0, axis=1, kind="stable")[:, : (pooling > 0).sum(1).max()]
    return voxels, np.take_along_axis(pooling, voxels, 1)


def contact_maps(cell: Float[Array, "x y z"]) -> Float[Array, "x/4 y/4 z/4 channels"]:
    """The density of each stencil's pattern. Going plane by plane keeps the work in cache and bounds the memory."""
    x_bins, y_bins, z_bins = (_pooling(size, cell.dtype) for size in cell.shape)
    rows, columns = (size + 2 * _REACH for size in cell.shape[1:])
    # In the flattened cell every neighbor is one contiguous slice; what spills over a row is cut off below.
    plane = rows * columns
    flat = fenced(lambda: jnp.pad(cell, [(_REACH, _REACH + 1), *[(_REACH, _REACH)] * 2], mode="wrap").ravel())

    def add_plane(sums: list[Array], member: tuple[Array, Array]) -> tuple[list[Array], None]:
        x, weight = member
        voxels = fenced(lambda: jax.lax.dynamic_slice_in_dim(flat, x * plane, (2 * _REACH + 2) * plane))

        def shifted(offset: tuple[int, ...]) -> Array:
            first = int(np.add(offset, _REACH) @ (plane, columns, 1))
            return jax.lax.slice_in_dim(voxels, first, first + plane)

        def product(pattern: tuple[Offsets, Offsets]) -> Array:
            return reduce(jax.lax.mul, [*map(shifted, pattern[0]), *(1 - shifted(offset) for offset in pattern[1])])

        def add(group: slice) -> list[Array]:
            pairs = zip(sums[group], _channels()[group], strict=True)
            return [total + weight * reduce(jax.lax.add, map(product, channel)) for total, channel in pairs]

        groups = (slice(first, first + _GROUP) for first in range(0, len(sums), _GROUP))
        return [total for group in groups for total in fenced(partial(add, group))], None

    def slab(members: tuple[Array, Array]) -> Array:
        sums, _ = jax.lax.scan(add_plane, [jnp.zeros_like(flat[:plane])] * width(LAYOUT), members)
        planes = fenced(lambda: jnp.stack(sums)).reshape(-1, rows, columns)
        ys, weights = _members(y_bins)
        lines = reduce(jnp.add, (planes[:, y] * weight[:, None] for y, weight in zip(ys.T, weights.T, strict=True)))
        return matmul(lines[..., : cell.shape[2]], z_bins.T)

    # Other devices take as many slabs at once as fit. A voxel holds about an eighth of what `voxels_at_a_time` allows.
    together = None if capacity.on_cpu() else min(max(8 * voxels_at_a_time() // plane, 1), len(x_bins))
    slabs = jax.lax.map(jax.checkpoint(slab, prevent_cse=False), _members(x_bins), batch_size=together)
    return jnp.moveaxis(slabs, 1, -1)
