"""A study's cell: read from a file once, or generated at each node."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxhom import io
from jaxhom.geometry import GENERATORS, random_rotations
from jaxhom.geometry.checks import as_shape
from jaxhom.io.image import labels_in
from jaxhom.solver.devices.memory import memory_needed, refuse_beyond_memory
from jaxhom.solver.grids import Grid, Ladder, ladder
from jaxhom.study.spec.cell import Cell

# Options that move no particle, whatever their range.
_FREE = "coating", "voids", "void_radius"
Point = Mapping[str, Any]


@dataclass(frozen=True, eq=False)
class Scanned:
    """The one cell of all nodes. `rung` tells the grids of a ladder apart."""

    image: io.Image
    grid: Grid
    rung: int = 0

    @property
    def shape(self) -> tuple[int, ...]:
        return self.grid.cell.shape

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(self.grid.spacing)

    @property
    def identity(self) -> Any:
        return self.shape, self.rung

    def at(self, packing: int, point: Point) -> Grid:
        return self.grid

    def picture(self, point: Point) -> io.Image:
        return self.image

    def on_ladder(self, point: Point, **options: Any) -> tuple[Ladder, list["Scanned"]]:
        """The ladder of grids, and this cell on each of them."""
        found = ladder(self.grid.cell, spacing=self.spacing, rotations=self.grid.rotations, **options)
        return found, [self, *(Scanned(self.image, grid, rung) for rung, grid in enumerate(found.grids) if rung)]


@dataclass(frozen=True, eq=False)
class Generated:
    """A generator's cells. A random one keeps its particles in place while its options stay within `ranges`."""

    table: Cell
    shape: tuple[int, ...]
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    @property
    def spacing(self) -> tuple[float, ...]:
        return tuple(self.table.spacing or (1.0, 1.0, 1.0))

    @property
    def identity(self) -> Any:
        return (
            self.shape,
            self.table.smooth,
            {name: [f"{end:.9g}" for end in ends] for name, ends in self.ranges.items()},
        )

    def require_memory(self) -> None:
        """Refuse a cell that this machine cannot solve, before it is drawn."""
        needed = memory_needed(_solved_shape(self.table, self.shape))
        refuse_beyond_memory(f"A {'x'.join(map(str, self.shape))} cell", needed, "Use a coarser grid")

    def spanning(self, points: Mapping[str, np.ndarray]) -> "Generated":
        """This generator, with ranges that hold just these points."""
        names = (name for name in self.table.quantities if name in points and name not in _FREE and self.table.random)
        return replace(self, ranges={name: (float(points[name].min()), float(points[name].max())) for name in names})

    def at(self, packing: int, point: Point) -> Grid:
        cell, rotations = self._generate(packing, point)
        if self.table.kind == "voronoi":
            key = jax.random.fold_in(jax.random.key(self.table.seed + packing), 1)
            turns = np.asarray(random_rotations(key, self.table.options(point)["grains"]))
            cell, rotations = np.zeros_like(cell), turns[cell]
        return Grid(cell, self.spacing, rotations)

    def picture(self, point: Point) -> io.Image:
        return io.Image(self._generate(0, point)[0], self.spacing)  # type: ignore[arg-type]

    def on_ladder(self, point: Point, **options: Any) -> tuple[Ladder, list["Generated"]]:
        """The ladder of grids for the first packing at `point`, and this generator on each of them.

        The labels of a regular cell miss its fraction by an amount that jumps from grid to grid, and hides the trend.
        So the other grids are smooth, where the generator can draw them so.
        """
        table = self.table
        jumps = table.options(point).get("smooth") is False and not table.random and set(_phases_of(table)) == {0, 1}
        table = table.model_copy(update={"smooth": True}) if jumps else table

        def on(shape: Sequence[int]) -> "Generated":
            return replace(self, table=table, shape=tuple(shape))

        found = ladder(lambda shape: on(shape)._generate(0, point)[0], self.shape, spacing=self.spacing, **options)
        if jumps:
            # Within a budget, finer grids can do without a smooth one of the study's own shape.
            start = int("budget" in options and min(found.steps) < 1)
            grids, steps = (self.at(0, point), *found.grids[start:]), (np.nan, *found.steps[start:])
            found = found._replace(grids=grids, steps=steps)
        return found, [self, *map(on, found.shapes[1:])]

    def _generate(self, packing: int, point: Point) -> tuple[np.ndarray, np.ndarray | None]:
        options, ranges = self.table.options(point), dict(self.ranges)
        # With the densest node's fraction, every node takes its particles from one nested packing.
        densest = ranges.pop("fraction", (options.get("fraction"),))[-1]
        offered = {"max_fraction": densest, "ranges": ranges or None, "spacing": self.table.spacing}
        options |= {name: value for name, value in offered.items() if name in self.table.arguments}
        if self.table.random:
            options["key"] = jax.random.key(self.table.seed + packing)
        found = jax.device_get(GENERATORS[str(self.table.kind)](shape=self.shape, **options))
        return found if isinstance(found, tuple) else (found, None)


def cell_of(table: Cell, labels: Collection[int], folder: Path) -> Scanned | Generated:
    """The cell that `table` describes, once `labels` are known to be those of its phases."""
    if table.file is not None:
        return _scanned(table, labels, folder / table.file)
    shape = as_shape(table.shape or ())
    needed = _phases_of(table)
    if set(labels) != set(needed):
        wanted = [f"[phase.{label}] for its {role}" for label, role in needed.items()]
        raise ValueError(f"A {table.kind} cell needs {' and '.join(wanted)}, and no other; got {sorted(labels)}.")
    return Generated(table, shape)


def _solved_shape(table: Cell, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The solver takes one slice along endless fibers, and one line across layers."""
    if table.kind == "laminate":
        return (max(shape),)
    if table.kind in ("fiber", "fibers", "hexagonal") and len(shape) == 3:
        return tuple(side for axis, side in enumerate(shape) if axis != (getattr(table, "axis", None) or 0))
    return shape


def _phases_of(table: Cell) -> dict[int, str]:
    if table.kind == "voronoi":
        return {0: "crystal"}
    if isinstance(layers := getattr(table, "fraction", None), list):
        return dict.fromkeys(range(len(layers)), "layer")
    return {0: "matrix", 1: "inclusions"} | table.further_phases


def _scanned(table: Cell, labels: Collection[int], path: Path) -> Scanned:
    options = table.model_dump(include={"shape", "dtype", "dataset", "spacing", "smooth", "box"}, exclude_none=True)
    image = io.read(path, **options)
    for step in ("crop", "threshold", "downsample", "mirror"):
        if getattr(table, step) is not None:
            image = getattr(image, step)(getattr(table, step))
    try:
        cell, rotations = image.grouped(labels)
    except ValueError as error:
        # The message's last sentence is advice on the options of another command.
        cause = str(error).rpartition(". ")[0]
        advice = 'Give each label a [phase.LABEL] table, or segment a gray scan with threshold = VALUE or "otsu".'
        raise ValueError(f"{table.file}: {cause}. {advice}") from error
    for label in sorted(set(labels) - set(labels_in(io.Image(cell)))):
        raise ValueError(f"{table.file} has no voxel with the label {label}. Remove [phase.{label}].")
    return Scanned(image, Grid(cell, image.spacing, rotations))
