"""A study file as its uncertain inputs, and as the cell, materials and load at any of their values."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from jaxhom._base.limits import require_at_most
from jaxhom.io.constants import material_from_constants
from jaxhom.io.laws import law_from_constants
from jaxhom.io.tables.phases import located
from jaxhom.materials.voigt import COMPONENTS
from jaxhom.solver.failure import ConvergenceError
from jaxhom.solver.grids import Grid
from jaxhom.study.cells import Generated, Scanned, cell_of
from jaxhom.study.distributions import distribution
from jaxhom.study.quantities import settle
from jaxhom.study.spec import Spec
from jaxhom.study.spec.phases import AXES, property_of
from jaxhom.study.spec.tables import spelled
from jaxhom.study.spec.values import Quantity
from jaxhom.uq.inputs import Inputs, joint
from jaxhom.uq.outputs import describe_point

Points = Mapping[str, np.ndarray]

MAX_INPUTS = 200


@dataclass(frozen=True, eq=False)
class Problem:
    """All that a worker needs to evaluate any node. Methods take the inputs at one point, or arrays of them."""

    spec: Spec
    cell: Scanned | Generated
    quantities: Mapping[str, Quantity]
    units: Mapping[str, str]
    network_file: Path | None
    kinds: tuple[str, ...]
    """The entries of the response to find."""
    controlled: bool = False
    """Whether the network is a control variate."""

    @property
    def shaping(self) -> list[str]:
        """The inputs that change the cell."""
        return [name for name, quantity in self.spec.cell.quantities.items() if quantity.uncertain]

    def materials(self, points: Mapping[str, Any]) -> dict[int, Any]:
        materials = {}
        for label in self.spec.phase:
            with located(f"phase.{label}"):
                materials[label] = material_from_constants(self._constants(label, "stiffness", points))
        return materials

    def laws(self, point: Mapping[str, Any]) -> dict[int, Any]:
        laws = {}
        for label in self.spec.phase:
            with located(f"phase.{label}"):
                constants = self._constants(label, "stiffness", point) | self._constants(label, "law", point)
                laws[label] = law_from_constants(constants)
        return laws

    @property
    def leading(self) -> int:
        """The component whose curve is wanted: that of the greatest strain, or else of the greatest stress."""
        typical = {
            name: q.values or q.mean or q.upper or q.lower or q.scale or 0 for name, q in self.quantities.items()
        }
        means = {name: float(np.mean(value)) for name, value in typical.items()}
        sizes = [[abs(means.get(f"load.{kind}.{c}", 0)) for c in COMPONENTS] for kind in ("strain", "stress")]
        return int(np.argmax(sizes[0] if any(sizes[0]) else sizes[1]))

    def coefficients(self, kind: str, points: Mapping[str, Any]) -> dict[int, np.ndarray]:
        """Each phase's "conductivity" or "expansion": one number for each point, or three along the last axis."""
        shape, found = np.shape(next(iter(points.values()))), {}
        for label in self.spec.phase:
            given = self._constants(label, kind, points)
            values = [np.broadcast_to(given[name], shape) for name in (kind, *AXES[kind]) if name in given]
            if len(values) > 1:
                found[label] = np.stack([values[0], values[1], values[-1]], axis=-1)
            else:
                found[label] = values[0] if values else np.zeros(shape)
            if kind == "conductivity" and found[label].min() < 0:
                raise ValueError(f"phase.{label}: A conductivity must not be negative; got {found[label].min():g}.")
        return found

    def load(self, point: Mapping[str, Any]) -> tuple[np.ndarray, np.ndarray]:
        """Six prescribed values, and which of them are strains."""
        strained = np.array([f"load.strain.{name}" in self.quantities for name in COMPONENTS])
        names = (f"load.{'strain' if flag else 'stress'}.{c}" for c, flag in zip(COMPONENTS, strained, strict=True))
        return np.array([self._value(name, point) if name in self.quantities else 0.0 for name in names]), strained

    def options(self, grid: Grid, **more: Any) -> dict[str, Any]:
        """What every kind of solve on `grid` takes."""
        turned = {} if grid.rotations is None else {"rotations": grid.rotations}
        return self.spec.solver.options | {"spacing": grid.spacing} | turned | more

    def require_phases(self, points: Mapping[str, Any]) -> None:
        """Raise unless the phases exist at all these points."""
        for kind in self.spec.properties:
            self.materials(points) if kind == "stiffness" else self.coefficients(kind, points)
        columns = (np.atleast_1d(values) for values in points.values())
        for values in zip(*columns, strict=True) if self.spec.has_path else ():
            self.laws(dict(zip(points, values, strict=True)))

    def impossible(self, points: Points, rows: np.ndarray) -> Iterator[int]:
        """Those of `rows` at which a phase does not exist."""
        try:
            if len(rows):
                self.require_phases(take(points, rows))
        except ValueError:
            for part in np.array_split(rows, 2) if len(rows) > 1 else ():
                yield from self.impossible(points, part)
            yield from rows if len(rows) == 1 else ()

    def possible(self, points: Points, rows: np.ndarray) -> np.ndarray:
        return rows[~np.isin(rows, list(self.impossible(points, rows)))]

    def _constants(self, label: int, kind: str, points: Mapping[str, Any]) -> dict[str, Any]:
        names = (name for name in self.spec.phase[label] if property_of(name) == kind)
        return {name: self._value(f"phase.{label}.{name}", points) for name in names}

    def _value(self, name: str, points: Mapping[str, Any]) -> Any:
        return points[name] if name in points else self.quantities[name].mean


def pose(spec: Spec, folder: Path) -> tuple[Problem, Inputs]:
    """The problem and its inputs. Paths start at `folder`."""
    uncertain = sum(quantity.uncertain for quantity in spec.quantities.values())
    require_at_most("The study has", uncertain, MAX_INPUTS, "uncertain inputs", "Fix those that matter least.")
    with located("cell"):
        cell = cell_of(spec.cell, spec.phase, folder)
    kinds = spec.properties + (("strength", "curve") if spec.has_path else ("stress",) * bool(spec.load))
    problem = Problem(spec, cell, *settle(spec, folder), _network_file(spec, kinds, folder), kinds)
    inputs = inputs_of(problem)
    problem.require_phases({name: marginal.mean for name, marginal in zip(inputs.names, inputs.marginals, strict=True)})
    return problem, inputs


def count_of(points: Points) -> int:
    return len(next(iter(points.values())))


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


def _network_file(spec: Spec, kinds: tuple[str, ...], folder: Path) -> Path | None:
    if spec.uq.engine != "surrogate":
        return None
    for kind in (kind for kind in kinds if kind != "stiffness"):
        raise ValueError(f'The network gives the stiffness alone. For {kind}, use engine = "fft".')
    name = spec.surrogate.model
    if name == "periodic" and spec.solver.boundary != "periodic":
        raise ValueError(f'The periodic model does not take boundary = "{spec.solver.boundary}". Leave out model.')
    if name is None or (name == "periodic" and not (folder / name).exists()):
        return None
    from jaxhom.surrogate.model import model_file  # Brings in Flax.

    return model_file(None, name) if name == "general" and not (folder / name).exists() else model_file(folder / name)


def inputs_of(problem: Problem, distribution: Callable[[str, Quantity], Any] = distribution) -> Inputs:
    """The joint distribution of the uncertain quantities."""
    spec, distributions = problem.spec, {}
    for name, quantity in problem.quantities.items():
        if quantity.uncertain:
            with located(name):
                distributions[name] = distribution(name, quantity)
    if not distributions:
        raise ValueError("Nothing is uncertain. Give the fraction or a constant as { mean = .., std = .. }.")
    with located("correlation"):
        pairs = [tuple(spelled(name, distributions, "input") for name in entry.between) for entry in spec.correlation]
        if len(set(map(frozenset, pairs))) < len(pairs):
            raise ValueError("A pair of inputs is given twice. Keep one of each.")
    return joint(distributions, {(a, b): c.coefficient for (a, b), c in zip(pairs, spec.correlation, strict=True)})
