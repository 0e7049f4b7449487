"""A study file turned into nodes, and into the cell and materials at each of them."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxhom import io
from jaxhom.io.constants import material_from_constants
from jaxhom.io.image import require_materials
from jaxhom.io.tables.phases import located
from jaxhom.solver.failure import ConvergenceError
from jaxhom.study.spec import GENERATORS, SAMPLING_RULES, Cell, Spec
from jaxhom.study.tables import respelled, spelled
from jaxhom.uq.inputs import Inputs, joint
from jaxhom.uq.outputs import describe_point
from jaxhom.uq.rules import Rule, make_rule
from jaxhom.uq.sampling import Design, make_design

Points = Mapping[str, np.ndarray]


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a worker needs to evaluate any node."""

    spec: Spec
    scan: io.Image | None
    max_fraction: float | None
    network_file: Path | None

    @property
    def spacing(self) -> tuple[float, ...]:
        return self.scan.spacing if self.scan else tuple(self.spec.cell.spacing or (1.0, 1.0, 1.0))

    @property
    def shape(self) -> tuple[int, ...]:
        return self.scan.cell.shape if self.scan else tuple(self.spec.cell.shape or ())

    def value(self, name: str, points: Mapping[str, Any]) -> Any:
        """The quantity `name` at these points, whether or not it is uncertain."""
        return points[name] if name in points else self.spec.quantities[name].mean

    def cell(self, packing: int, point: Mapping[str, Any]) -> Any:
        if self.scan is not None:
            return self.scan.cell
        table = self.spec.cell
        options = table.options | {"fraction": float(self.value("fraction", point))}
        if table.random:
            # With the densest node's fraction, every node takes its particles from one nested packing.
            options |= {"key": jax.random.key(table.seed + packing), "max_fraction": self.max_fraction}
        return GENERATORS[str(table.kind)](**options)

    def materials(self, points: Mapping[str, Any]) -> dict[int, Any]:
        """The materials at one point, or stacks of them if the inputs are arrays."""
        materials = {}
        for label, constants in self.spec.phase.items():
            with located(f"phase.{label}"):
                values = {name: self.value(f"phase.{label}.{name}", points) for name in constants}
                materials[label] = material_from_constants(values)
        return materials


def pose(spec: Spec, folder: Path) -> tuple[Problem, Inputs, Rule | Design]:
    """The problem and its nodes, once every material among them is known to exist. Paths start at `folder`."""
    with located("cell"):
        scan = _read_scan(spec.cell, folder)
        _require_phases(spec, scan)
    inputs = _inputs(spec)
    with located("uq"):
        nodes = _nodes(spec, inputs)
    fraction = spec.cell.fraction
    densest = float(np.max(nodes.points.get("fraction", fraction.mean or 0.0))) if fraction else None
    problem = Problem(spec, scan, densest, _network_file(spec, folder))
    problem.materials({name: marginal.mean for name, marginal in zip(inputs.names, inputs.marginals, strict=True)})
    try:
        problem.materials(nodes.points)
    except ValueError:
        for row in range(len(nodes.points[inputs.names[0]])):
            with at_node(nodes.points, row):
                problem.materials(take(nodes.points, row))
    return problem, inputs, nodes


def take(points: Points, rows: Any) -> dict[str, Any]:
    """Some of the points, or one."""
    return {name: values[rows] for name, values in points.items()}


@contextmanager
def at_node(points: Points, row: int) -> Iterator[None]:
    """Name the input values in a bad value or a failed solve at this node."""
    place = f"The study stops at the node {describe_point(points, row)}"
    try:
        with located(place):
            yield
    except ConvergenceError as error:
        raise ConvergenceError(f"{place}: {error}") from error


def _read_scan(table: Cell, folder: Path) -> io.Image | None:
    if table.file is None:
        return None
    path = folder / table.file
    image = io.read(path, shape=table.shape, dtype=table.dtype, dataset=table.dataset, spacing=table.spacing)
    for step in ("crop", "threshold", "downsample", "mirror"):
        if getattr(table, step) is not None:
            image = getattr(image, step)(getattr(table, step))
    return image


def _network_file(spec: Spec, folder: Path) -> Path | None:
    if spec.uq.engine != "surrogate" or spec.surrogate.model is None:
        return None
    from jaxhom.surrogate.model import model_file  # Brings in Flax.

    return model_file(folder / spec.surrogate.model)


def _require_phases(spec: Spec, scan: io.Image | None) -> None:
    if scan is None and set(spec.phase) != {0, 1}:
        raise ValueError(
            f"A {spec.cell.kind} cell needs [phase.0] for its matrix and [phase.1] for its inclusions, and no other; "
            f"got {sorted(spec.phase)}."
        )
    if scan is not None:
        try:
            present = require_materials(scan, spec.phase, str(spec.cell.file))
        except ValueError as error:
            # The message's last sentence is advice on the options of another command.
            cause = str(error).rpartition(". ")[0]
            advice = 'Give each label a [phase.LABEL] table, or segment a gray scan with threshold = VALUE or "otsu".'
            raise ValueError(f"{cause}. {advice}") from error
        for label in sorted(set(spec.phase) - set(present)):
            raise ValueError(f"{spec.cell.file} has no voxel with the label {label}. Remove [phase.{label}].")


def _inputs(spec: Spec) -> Inputs:
    distributions = {}
    for name, quantity in spec.quantities.items():
        if quantity.uncertain:
            with located(name):
                distributions[name] = quantity.distribution(name.rpartition(".")[2])
    if not distributions:
        raise ValueError("Nothing is uncertain. Give the fraction or a constant as { mean = .., std = .. }.")
    with located("correlation"):
        pairs = [tuple(spelled(name, distributions, "input") for name in entry.between) for entry in spec.correlation]
        if len(set(map(frozenset, pairs))) < len(pairs):
            raise ValueError("A pair of inputs is given twice. Keep one of each.")
        return joint(distributions, {(a, b): c.coefficient for (a, b), c in zip(pairs, spec.correlation, strict=True)})


def _nodes(spec: Spec, inputs: Inputs) -> Rule | Design:
    uq = spec.uq
    if uq.rule in SAMPLING_RULES:
        return make_design(inputs, uq.rule, uq.samples or 0, uq.seed)
    order = uq.order.get("") or respelled(uq.order, inputs.names, "input")
    return make_rule(inputs, uq.rule, order, uq.samples, uq.seed, uq.max_nodes)
