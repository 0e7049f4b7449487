"""Ladders of an array: the cell as other voxels would have sampled it."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxhom.solver.grids.ladders import CHEAP_VOXELS, MOST_VOXELS, Grid, Ladder, first_within
from jaxhom.solver.grids.resampling import averaged, in_blocks, picked, sampled, smooth_shares

# The voxel that stands for its block of 2 or 3 a side. The first two, four or eight of the former, and the first one,
# three or nine of the latter, are centered on the block together.
_MEMBERS = {
    2: ((0, 0, 0), (1, 1, 1), (0, 1, 0), (1, 0, 1), (0, 0, 1), (1, 1, 0), (0, 1, 1), (1, 0, 0)),
    3: ((1, 1, 1), (0, 2, 0), (2, 0, 2), (0, 0, 1), (1, 2, 2), (2, 1, 0), (0, 1, 2), (1, 0, 0), (2, 2, 1)),
}
# How many of each to take, best first.
_COUNTS = ((8, 9), (4, 9), (4, 3), (2, 1), (2, 0), (1, 0))
# A curved interface has about one edge to a voxel face. Below this it is made of flat faces along the axes.
_BOX_EDGES = 0.3
# Twice the voxel size keeps all of a resolved interface, and half that of noise.
_KEPT_AREA = 0.7
# Among a few phases, a layer is broken once this part of all faces joins phases that it kept apart.
_FEW_PHASES, _NEW_CONTACTS = 8, 0.02
# Measured: just short of the second order of a resolved interface.
_SHARES_ORDER = 1.9
# Measured: shares stiffen thin struts to second order, but smoothing has softened them by about half as much.
_SMOOTHED_ORDER = 3


def scanned_ladder(
    plain: Grid, options: Mapping[str, Any], budget: float | None, extra: int, porous: bool = False
) -> Ladder:
    """Grids whose trend leads to the smooth shape that the voxels of `plain` sample, under the solver's `options`."""
    boundary, scheme, varying = options.get("boundary", "periodic"), options.get("scheme"), plain.varying
    if len(varying) < (1 if boundary == "affine" else 2):
        return Ladder((plain,), (1,))
    if plain.fractional:
        return _of_shares(plain, 1 if options.get("mixing") == "density" else _SHARES_ORDER, budget, extra)
    faces, edges = _faces_and_edges(plain)
    boxes = edges < _BOX_EDGES * faces
    if boxes and (split := _split(plain, range(plain.cell.ndim) if boundary == "affine" else varying, budget, extra)):
        return split
    curved = not boxes and (budget is None or budget >= 2)
    if curved and porous and plain.two_labels:
        ladder = _of_smooth_solid(plain, boundary == "periodic")
    else:
        # These schemes nearly solve the voxels' own shape, so that their error is the staircase's. On a truly coarser
        # grid they would add an error of their own, where particles touch along edges.
        staircase = scheme in (None, "auto", "stabilized") or (scheme == "rotated" and not porous)
        ladder = _of_labels(plain, curved and staircase, budget, extra)
    return ladder._replace(doubt=_doubt(plain, faces))


def _doubt(plain: Grid, faces: int) -> str:
    """What voxels of twice the size lose, so that they cannot show the trend."""
    coarse = [in_blocks(plain, 2, member) for member in _MEMBERS[2][:2]]
    if np.mean([_faces_and_edges(grid)[0] for grid in coarse]) < _KEPT_AREA * faces:
        return "much of the cell is only a voxel thick"
    labels = np.unique(plain.cell)
    if 2 < len(labels) <= _FEW_PHASES:
        before, after = (_contacts(grid.cell, labels) for grid in (plain, coarse[0]))
        if np.maximum(after - 2 * before, 0).sum() > _NEW_CONTACTS * faces:
            return "a layer between two phases is under two voxels thick"
    return ""


def _contacts(cell: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """How many voxel faces part each pair of different labels."""
    rows, count = np.searchsorted(labels, cell).astype(np.uint8), len(labels)
    lines = (np.moveaxis(rows, axis, 0) for axis in range(cell.ndim))
    pairs = sum(np.bincount((line[1:] * count + line[:-1]).ravel(), minlength=count**2) for line in lines)
    table = np.reshape(pairs, (count, count))
    return np.triu(table + table.T, 1)


def _of_smooth_solid(plain: Grid, periodic: bool) -> Ladder:
    """Beside pores, shares of voxels are far nearer the limit than labels are. Coarser labels are the check."""
    labels = plain.two_labels
    smooth = plain._replace(cell=smooth_shares(plain.cell == labels[1], periodic))
    shares, coarse = _of_shares(smooth, _SMOOTHED_ORDER, None, 1), _of_labels(plain, False, None, 1)
    return Ladder(
        (plain, *shares.grids, *coarse.grids[1:]),
        (math.nan, *shares.steps, *[math.nan] * len(coarse.grids[1:])),
        shares.orders,
        shares_of=labels,
        check=(1, math.nan, math.nan, *coarse.steps[1:]),
    )


def _of_labels(plain: Grid, same_grid: bool, budget: float | None, extra: int) -> Ladder:
    varying = plain.varying
    voxels = math.prod(plain.cell.shape[axis] for axis in varying)
    two, three = (1, 1) if same_grid else (width ** -len(varying) for width in (2, 3))
    plans = [(a * two + b * three, (a, b)) for a, b in _COUNTS if a <= 2 ** len(varying)]
    plans = [(cost, counts) for cost, counts in plans if same_grid or extra > 1 or counts[1] == 0]
    counts = first_within(max(3, CHEAP_VOXELS / voxels) if budget is None else budget, plans)
    grids, steps = [plain], [1.0]
    for (width, members), count in zip(_MEMBERS.items(), counts, strict=True):
        for along_varying in members[:count]:
            member = [0, 0, 0]
            for axis, at in zip(varying, along_varying, strict=False):
                member[axis] = at
            coarse = _coarser(plain, width)
            grids.append(
                in_blocks(plain, width, member)
                if same_grid
                else sampled(plain, coarse, [(at + 0.5) / width for at in member])
            )
            steps.append(width if same_grid else _step(plain, coarse))
    return Ladder(tuple(grids), tuple(steps))


def _of_shares(plain: Grid, order: float, budget: float | None, extra: int) -> Ladder:
    shapes = [_coarser(plain, width) for width in (2, 3)[:extra]]
    plans = [(sum(map(math.prod, some)) / plain.cell.size, some) for some in (shapes, shapes[:1])]
    shapes = first_within(math.inf if budget is None else budget, plans)
    grids = [sampled(plain, s)._replace(cell=averaged(plain.cell, s).astype(plain.cell.dtype)) for s in shapes]
    return Ladder((plain, *grids), (1, *(_step(plain, shape) for shape in shapes)), (order, order))


def _split(plain: Grid, axes: Sequence[int], budget: float | None, extra: int) -> Ladder | None:
    """Boxes are their own limit, so each voxel is split, if that can be afforded."""
    sides = plain.cell.shape
    axes = [axis for axis in axes if sides[axis] > 1]
    if budget is None:
        budget = min(max(8, 5 * CHEAP_VOXELS / plain.cell.size), MOST_VOXELS / plain.cell.size)
    for parts in ((2, 3)[:extra], (2,)):
        if sum(part ** len(axes) for part in parts) <= budget:
            lines = ([np.arange(n).repeat(part if a in axes else 1) for a, n in enumerate(sides)] for part in parts)
            return Ladder((plain, *(picked(plain, line) for line in lines)), (1, *(1 / part for part in parts)), (1, 2))
    return None


def _coarser(plain: Grid, width: int) -> tuple[int, ...]:
    return tuple(-(-side // width) for side in plain.cell.shape)


def _step(plain: Grid, shape: tuple[int, ...]) -> float:
    return float(np.mean([plain.cell.shape[axis] / shape[axis] for axis in plain.varying]))


def _faces_and_edges(grid: Grid) -> tuple[int, int]:
    """How many voxel faces part two materials, and along how many voxel edges such an interface bends."""
    jumps = []
    for axis in range(grid.cell.ndim):
        before, after = ((slice(None),) * axis + (part,) for part in (slice(-1), slice(1, None)))
        jumps.append(grid.cell[before] != grid.cell[after])
        if grid.rotations is not None:
            # Less than this is a fiber that curves, not a grain that ends.
            jumps[-1] |= abs(grid.rotations[before] - grid.rotations[after]).max((-2, -1)) > 0.3
    pairs = itertools.combinations(range(grid.cell.ndim), 2)
    edges = sum((np.diff(jumps[a], axis=b) | np.diff(jumps[b], axis=a)).sum() for a, b in pairs)
    return sum(jump.sum() for jump in jumps), edges
