"""Ladders of a cell that a function draws on any grid."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxhom.solver.grids.ladders import CHEAP_VOXELS, MOST_VOXELS, Grid, Ladder, Shape, as_concrete_grid, first_within
from jaxhom.solver.grids.resampling import averaged, sampled

Generator = Callable[[Shape], Any]

# Sides of the added grids beside the plain one, best first.
_RATIOS = (
    (4, 8),
    (2, 4),
    (1.5, 2),
    (0.5, 2),
    (2, 3),
    (2,),
    (0.75, 1.5),
    (1.5,),
    (0.5, 0.75),
    (0.25, 0.5),
    (0.5,),
)


def drawn(generator: Generator, shape: Shape, spacing: Any) -> Grid:
    """What `generator` gives on `shape`: a cell, or a cell and its rotations."""
    result = generator(shape)
    cell, rotations = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
    grid = as_concrete_grid(cell, spacing, rotations)
    if grid.cell.shape != shape:
        raise ValueError(
            f"Asked for the shape {shape}, the generator gave {grid.cell.shape}. It must draw the same cell on any "
            "grid; pass a fixed array in its place."
        )
    return grid


def generated_ladder(generator: Generator, plain: Grid, mixing: str | None, budget: float | None, extra: int) -> Ladder:
    """The generator's own cells. Labels converge to first order, and laminate voxels to second at best."""
    shapes = _added_shapes(plain, budget, extra)
    grids = (plain, *(drawn(generator, shape, plain.spacing) for shape in shapes))
    order = 2 if mixing != "density" and any(grid.fractional for grid in grids) else 1
    return Ladder(grids, _steps(plain, grids), (1, order), _doubt(plain, grids[-1]))


def smoothed_ladder(generator: Generator, plain: Grid, budget: float | None) -> Ladder | None:
    """For two labels, a ladder of the shares of the second, counted on one much finer grid.

    Labels miss the volume fraction by an amount that jumps from grid to grid and can hide the trend. Shares do not.
    """
    if not (labels := plain.two_labels):
        return None
    shapes = [plain.cell.shape, *_added_shapes(plain, budget, 2)]
    finest = max(shapes, key=math.prod)
    samples = [shape for ratio in (3, 2) if math.prod(shape := _scaled(finest, ratio)) <= MOST_VOXELS]
    if not samples:
        return None
    fine = drawn(generator, samples[0], plain.spacing)
    if fine.two_labels != labels:
        return None
    second = fine.cell == labels[1]
    grids = [Grid(averaged(second, shape), plain.spacing, None) for shape in shapes]
    return Ladder((plain, *grids), (math.nan, *_steps(plain, grids)), (1, 2), _doubt(plain, fine), labels)


def _scaled(shape: Shape, ratio: float) -> Shape:
    """About `ratio` times the sides, in exactly their proportions: those decide where a generator puts particles."""
    unit = math.gcd(*(side for side in shape if side > 1)) or 1
    return tuple(side // unit * max(round(unit * ratio), 1) if side > 1 else 1 for side in shape)


def _added_shapes(plain: Grid, budget: float | None, extra: int) -> list[Shape]:
    shape, size = plain.cell.shape, plain.cell.size
    # Flat layers that end on faces of the plain grid do so on its multiples alone.
    layered = len(plain.varying) == 1 and not plain.fractional and budget is None
    plans = []
    for ratios in _RATIOS:
        shapes = [_scaled(shape, ratio) for ratio in ratios]
        largest = max(map(math.prod, shapes))
        if len(shapes) > extra or len({shape, *shapes}) <= len(shapes):
            continue
        lavish = largest > (min(CHEAP_VOXELS, 64 * size) if max(ratios) > 3 else MOST_VOXELS)
        if budget is None and (lavish or (layered and 1.5 in ratios)):
            plans.append((math.inf, shapes))
        else:
            plans.append((sum(map(math.prod, shapes)) / size, shapes))
    return first_within(100 if budget is None else budget, plans) if plans else []


def _steps(plain: Grid, grids: Any) -> tuple[float, ...]:
    return tuple(max(plain.cell.shape) / max(grid.cell.shape) for grid in grids)


def _doubt(plain: Grid, other: Grid) -> str:
    """Two grids of one cell differ in far fewer voxels than two unrelated cells do."""
    coarse, fine = sorted((plain, other), key=lambda grid: grid.cell.size)
    here, there = coarse.cell.ravel(), sampled(fine, coarse.cell.shape).cell.ravel()
    shuffled = np.random.default_rng(0).permutation(there)
    near, far = (
        (abs(here - cell) if coarse.fractional else here != cell).mean(dtype=float) for cell in (there, shuffled)
    )
    return "the generator draws another cell on each grid, or details finer than a voxel" * bool(near > 0.75 * far)
