"""A voxel array on another grid over the same box."""

from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxhom.solver.grids.ladders import Grid, Shape

# In voxels: enough to hide the steps of a staircase. Many more corrections would bring them back.
_BLUR, _CORRECTIONS = 1.3, 8


def picked(grid: Grid, indices: Sequence[np.ndarray]) -> Grid:
    """The voxels at these indices along each axis, stretched to fill the box."""
    where = np.ix_(*indices)
    cell = grid.cell[where]
    spacing = grid.spacing
    if cell.shape != grid.cell.shape:
        sizes = np.asarray(spacing, float)
        stretch = np.append(np.divide(grid.cell.shape, cell.shape), 1)[: max(sizes.size, cell.ndim)]
        spacing = sizes * stretch
    return Grid(cell, spacing, None if grid.rotations is None else grid.rotations[where])


def sampled(grid: Grid, shape: Shape, place: Sequence[float] = (0.5, 0.5, 0.5)) -> Grid:
    """Each voxel of `shape` takes the material at one `place` within it, from 0 to 1 along each axis."""
    sides = zip(grid.cell.shape, shape, place, strict=False)
    return picked(grid, [((np.arange(new) + at) * old / new).astype(int) for old, new, at in sides])


def in_blocks(grid: Grid, width: int, member: Sequence[int]) -> Grid:
    """On the same grid, each block of `width` voxels a side takes the material of one `member`.

    A last block may be narrower. Over all members, each voxel stands for its own volume.
    """
    indices = []
    for side, at in zip(grid.cell.shape, member, strict=False):
        start = np.arange(side) // width * width
        indices.append(start + at % np.minimum(width, side - start))
    return picked(grid, indices)


def averaged(shares: np.ndarray, shape: Shape) -> np.ndarray:
    """The mean of `shares` over each voxel of a coarser `shape`."""
    for axis, side in enumerate(shape):
        if shares.shape[axis] % side == 0:
            shares = shares.reshape(*shares.shape[:axis], side, -1, *shares.shape[axis + 1 :]).mean(axis + 1)
        else:
            shares = _averaged_across_faces(shares, axis, side)
    return shares


def smooth_shares(inside: np.ndarray, periodic: bool) -> np.ndarray:
    """The share of each voxel in a smooth shape that has the volume of the voxels `inside`, place by place.

    The shape is where a smooth level is positive. Blurring alone would eat thin struts and fill thin gaps, so the level
    is raised where the shape lacks volume and lowered where it has too much.
    """
    from scipy import ndimage

    mode = "wrap" if periodic else "reflect"
    blur = partial(ndimage.gaussian_filter, sigma=_BLUR, mode=mode)

    def shares(level: np.ndarray) -> np.ndarray:
        rises = (ndimage.correlate1d(level, [-0.5, 0, 0.5], axis, mode=mode) for axis in range(level.ndim))
        return np.clip(0.5 + level / np.maximum(np.sqrt(sum(rise**2 for rise in rises)), 1e-6), 0, 1)

    voxels = inside.astype(np.float32)
    blurred = blur(voxels)
    level = 2 * blurred - blur(blurred) - 0.5
    for _ in range(_CORRECTIONS):
        level += blur(voxels - shares(level)) / 2
    return shares(level)


def _averaged_across_faces(shares: np.ndarray, axis: int, side: int) -> np.ndarray:
    """Within a voxel the share rises towards its fuller neighbor, which keeps an interface sharp."""
    shares = np.moveaxis(shares, axis, -1).astype(float)
    old = shares.shape[-1]
    rises = np.diff(shares, prepend=shares[..., :1], append=shares[..., -1:])
    left, right = rises[..., :-1], rises[..., 1:]
    slope = np.where(left * right > 0, 2 * np.sign(left) * np.minimum(abs(left), abs(right)), 0)
    faces = np.linspace(0, old, side + 1)
    voxel = np.minimum(faces.astype(int), old - 1)
    rest = voxel + 1 - faces
    below = shares.cumsum(-1)[..., voxel] - rest * (shares[..., voxel] + slope[..., voxel] * (1 - rest) / 2)
    # Rounding keeps a whole voxel whole.
    return np.moveaxis((np.diff(below) * side / old).round(9), -1, axis)
