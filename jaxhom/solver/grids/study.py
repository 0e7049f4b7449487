"""Solving a cell on a ladder of grids."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.typing import ArrayLike

from jaxhom._base.display import Record, readable
from jaxhom.materials.checks import namespace
from jaxhom.materials.phases import Anisotropic, Isotropic
from jaxhom.materials.table import by_label
from jaxhom.solver.devices.memory import CellTooLargeError
from jaxhom.solver.effective import homogenize
from jaxhom.solver.failure import ConvergenceError
from jaxhom.solver.grids.extrapolation import extrapolate, extrapolate_tensor
from jaxhom.solver.grids.generated import Generator, drawn, generated_ladder, smoothed_ladder
from jaxhom.solver.grids.ladders import Grid, Ladder, Shape, as_concrete_grid
from jaxhom.solver.grids.scanned import scanned_ladder


class GridWarning(UserWarning):
    """The grids of a study show no steady trend."""


@readable
@dataclass(frozen=True, eq=False)
class GridStudy:
    """The limit under refinement, as `stiffness` or whatever else the solver gives, and how far `plain` is from it.

    Attributes:
        limits: the estimated limits by name. Each is also an attribute.
        grid_error: the largest |plain_ij - limit_ij| / sqrt(limit_ii limit_jj).
        uncertainty: in the same measure, how far another pair of grids puts the limit; 0 without a third grid.
        steady: whether the grids show a steady trend. If not, `remark` says why.
        plain: the solver's result on the cell as given.
        shapes, tensors: the grids solved, the plain one first, and the tensor of each.
        converged: whether every solve reached `tol`.
    """

    limits: dict[str, np.ndarray]
    grid_error: float
    uncertainty: float
    steady: bool
    remark: str
    plain: Any
    shapes: tuple[Shape, ...]
    tensors: np.ndarray
    converged: bool

    @property
    def stiffness(self) -> np.ndarray:
        return self._limit("stiffness")

    @property
    def conductivity(self) -> np.ndarray:
        return self._limit("conductivity")

    @property
    def expansion(self) -> np.ndarray:
        return self._limit("expansion")

    def _shown(self) -> Record:
        grids = ", ".join("x".join(map(str, shape)) for shape in dict.fromkeys(self.shapes))
        found = {"grid_error": self.grid_error, "steady": self.steady, "converged": self.converged, "grids": grids}
        return Record("GridStudy", self.limits | found)

    def _limit(self, name: str) -> np.ndarray:
        if name not in self.limits:
            raise AttributeError(f"This study has {' and '.join(self.limits)}, not {name}; solver= chooses which.")
        return self.limits[name]


def grid_study(
    cell: ArrayLike | Generator,
    materials: Any,
    shape: Sequence[int] | None = None,
    *,
    solver: Callable[..., Any] = homogenize,
    budget: float | None = None,
    plain: Any = None,
    on_grid: Callable[[int, int, Shape], object] | None = None,
    **options: Any,
) -> GridStudy:
    """Estimate the tensor that ever finer voxels would give, and the plain solve's distance from it.

    Args:
        cell: a function from a shape to the same cell on that grid, or to a cell and its rotations. Or an array,
            whose limit is that of the smooth shape that its voxels sample.
        materials: as `solver` takes them.
        shape: the plain grid of a function.
        solver: `homogenize`, `conductivity`, or `thermal_expansion` with `expansions=`.
        budget: the most voxels of all added grids together, in plain grids. A small one leads to coarser grids.
        plain: the solver's result on the plain grid, if you have it already.
        on_grid: called before each solve with its index, the number of grids and its shape.
        options: passed to `solver`.

    Warns:
        GridWarning: the grids show no steady trend.
    """
    if namespace(materials, options) is not np:
        raise TypeError("A grid study chooses its limit by looking at results, so call it outside jit, vmap and grad.")
    if budget is not None and not budget > 0:
        raise ValueError(f"budget is the added grids' voxels in plain grids, a positive number; got {budget}.")
    first = _plain_grid(cell, shape, options.pop("spacing", (1, 1, 1)), options.pop("rotations", None))
    results = [] if plain is None else [plain]

    def solve(budget: float | None) -> Ladder:
        rungs = _best_ladder(cell, first, materials, budget, options)
        del results[1:]
        for index, grid in list(enumerate(rungs.grids))[len(results) :]:
            if on_grid is not None:
                on_grid(index, len(rungs.grids), grid.cell.shape)
            phases, given = _arguments(rungs, index, materials, options)
            try:
                results.append(solver(grid.cell, phases, **given))
            except ConvergenceError as error:
                error.add_note(f"That was grid {index + 1} of {len(rungs.grids)}, of shape {grid.cell.shape}.")
                raise
        return rungs

    try:
        rungs = solve(budget)
    except CellTooLargeError:
        if not results:
            raise
        rungs = solve(1)

    noise = max(float(result.error) for result in results)
    name = "conductivity" if hasattr(results[0], "conductivity") else "stiffness"
    tensors = np.array([getattr(result, name) for result in results])
    found = extrapolate_tensor(rungs, tensors, noise)
    limits = {name: found.limit.astype(tensors.dtype)}
    if hasattr(results[0], "expansion"):
        expansions = np.array([result.expansion for result in results])
        limits["expansion"] = extrapolate(rungs, expansions, scale=1).limit.astype(expansions.dtype)
    remark = "" if found.steady else _remark(rungs, float(found.error), float(found.uncertainty), callable(cell))
    if remark:
        warnings.warn(remark, GridWarning, stacklevel=2)
    return GridStudy(
        limits=limits,
        grid_error=float(found.error),
        uncertainty=float(found.uncertainty),
        steady=found.steady,
        remark=remark,
        plain=results[0],
        shapes=rungs.shapes,
        tensors=tensors,
        converged=all(bool(result.converged) for result in results),
    )


def ladder(
    source: ArrayLike | Generator,
    shape: Sequence[int] | None = None,
    *,
    spacing: Any = (1, 1, 1),
    rotations: ArrayLike | None = None,
    boundary: str = "periodic",
    scheme: str | None = None,
    mixing: str | None = None,
    budget: float | None = None,
    extra: int | None = None,
) -> Ladder:
    """Grids of a generator or an array, all for the same materials, within `budget` and with `extra` new shapes.

    Where no ladder fits the budget, this is the cheapest; its `cost` tells.
    """
    plain = _plain_grid(source, shape, spacing, rotations)
    if callable(source):
        return generated_ladder(source, plain, mixing, budget, extra or 2)
    return scanned_ladder(plain, dict(boundary=boundary, scheme=scheme, mixing=mixing), budget, extra or 2)


def _plain_grid(source: Any, shape: Any, spacing: Any, rotations: Any) -> Grid:
    if not callable(source):
        grid = as_concrete_grid(source, spacing, rotations)
        if shape is not None and not np.array_equal(shape, grid.cell.shape):
            raise ValueError(f"shape={shape} is for a generator. An array has its own, here {grid.cell.shape}.")
        return grid
    sides = np.asarray(shape)
    if sides.shape not in ((2,), (3,)) or sides.dtype.kind not in "iu" or sides.min() < 1:
        raise ValueError(f"A generator needs the plain grid's two or three sides, as shape=(32, 32, 32); got {shape}.")
    if rotations is not None:
        raise ValueError("rotations= fits one grid only. Let the generator return the pair (cell, rotations).")
    return drawn(source, tuple(sides.tolist()), spacing)


def _best_ladder(source: Any, plain: Grid, materials: Any, budget: float | None, options: dict[str, Any]) -> Ladder:
    if callable(source):
        smoothed = smoothed_ladder(source, plain, budget)
        return smoothed or generated_ladder(source, plain, options.get("mixing"), budget, 2)
    phases = _by_label(materials)
    pores = [label for label, phase in phases.items() if not any(map(np.any, jax.tree.leaves(phase)))]
    return scanned_ladder(plain, options, budget, 2, porous=bool(np.isin(plain.cell, pores).any()))


def _arguments(rungs: Ladder, index: int, materials: Any, options: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The materials and the options of one grid's solve."""
    grid = rungs.grids[index]
    options = options | dict(spacing=grid.spacing, rotations=grid.rotations)
    if not (rungs.shares_of and index > 0 and grid.cell.dtype.kind == "f"):
        return materials, options

    def both(phases: Any) -> list[Any]:
        return [_by_label(phases)[label] for label in rungs.shares_of]

    # The limit is the same for every mixing and scheme, but only the defaults come near it on such grids.
    options = {name: value for name, value in options.items() if name not in ("mixing", "scheme")}
    if "expansions" in options:
        options["expansions"] = both(options["expansions"])
    return both(materials), options


def _by_label(phases: Any) -> dict[int, Any]:
    """The entries of a sequence, a mapping or a stack of materials."""
    if isinstance(phases, Isotropic | Anisotropic):
        leaves, kind = jax.tree.flatten(phases)
        phases = [
            jax.tree.unflatten(kind, row) for row in zip(*np.broadcast_arrays(*map(np.atleast_1d, leaves)), strict=True)
        ]
    return dict(zip(*by_label(phases), strict=True))


def _remark(rungs: Ladder, error: float, uncertainty: float, generated: bool) -> str:
    if rungs.doubt:
        cause = rungs.doubt
    elif uncertainty > error / 2:
        cause = f"another pair of them moves the limit by {uncertainty:.1%}"
    else:
        cause = "a path of load is cut on some and whole on others"
    remedy = "Start from a finer shape" if generated else "Only finer voxels of the same cell can settle it"
    return f"The grids show no steady trend: {cause}. The limit and its grid error of {error:.1%} are rough. {remedy}."
