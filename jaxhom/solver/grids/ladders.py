"""One cell on several grids, and what they may cost."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxhom._base.tracing import concrete
from jaxhom.solver.inputs import as_grid

Shape = tuple[int, ...]

# A solve of this many voxels takes about as long as compiling it.
CHEAP_VOXELS = 2**18
# Unless a budget asks for more, no grid is refined beyond this; solving it takes some 5 GB.
MOST_VOXELS = 2**24


class Grid(NamedTuple):
    """The arguments that a solve on one grid takes."""

    cell: np.ndarray
    spacing: Any
    rotations: np.ndarray | None

    @property
    def fractional(self) -> bool:
        """Whether some voxel holds two phases."""
        return self.cell.dtype.kind not in "biu" and not ((self.cell == 0) | (self.cell == 1)).all()

    @property
    def two_labels(self) -> tuple[int, ...]:
        """The labels if there are just two and no rotations, so that shares of voxels can take their place."""
        if self.fractional or self.rotations is not None:
            return ()
        low, high = int(self.cell.min()), int(self.cell.max())
        return (low, high) if low < high and ((self.cell == low) | (self.cell == high)).all() else ()

    @property
    def varying(self) -> tuple[int, ...]:
        """The axes along which the material changes."""
        fields = [field for field in (self.cell, self.rotations) if field is not None]
        return tuple(a for a in range(self.cell.ndim) if any((f != f.take([0], a)).any() for f in fields))


class Ladder(NamedTuple):
    """Grids of one cell, the plain one first.

    Attributes:
        steps: the size of each grid's voxels beside the plain ones. Grids of equal step are averaged, and one of step
            NaN is no part of the trend.
        orders: a result misses the limit by a multiple of `step ** order`, with an order in this range.
        doubt: what in the cells themselves speaks against any trend.
        shares_of: two labels, where the added cells of floats hold the share of the second.
        check: the steps of another trend, of first order, that tests the limit in place of a third step.
    """

    grids: tuple[Grid, ...]
    steps: tuple[float, ...]
    orders: tuple[float, float] = (1, 1)
    doubt: str = ""
    shares_of: tuple[int, ...] = ()
    check: tuple[float, ...] = ()

    @property
    def shapes(self) -> tuple[Shape, ...]:
        return tuple(grid.cell.shape for grid in self.grids)

    @property
    def cost(self) -> float:
        """The voxels of the added grids, in plain grids."""
        return sum(grid.cell.size for grid in self.grids[1:]) / self.grids[0].cell.size


def as_concrete_grid(cell: Any, spacing: Any, rotations: Any) -> Grid:
    """A user's cell in NumPy, with a rotation for each voxel or none."""
    as_grid(cell)
    values, turns = concrete(cell), None if rotations is None else concrete(rotations)
    if values is None or (turns is None and rotations is not None):
        raise TypeError("A grid study chooses its grids by looking at the cell, so call it outside jit, vmap and grad.")
    if turns is not None and turns.shape != (*values.shape, 3, 3):
        raise ValueError(f"rotations must have the shape {(*values.shape, 3, 3)}, a matrix a voxel; got {turns.shape}.")
    return Grid(values, spacing, turns)


def first_within(budget: float, plans: Iterable[tuple[float, Any]]) -> Any:
    """Of pairs (cost, plan) in order of merit, the first plan that the budget covers, or else the cheapest."""
    plans = list(plans)
    return next((plan for cost, plan in plans if cost <= budget), min(plans, key=lambda pair: pair[0])[1])
