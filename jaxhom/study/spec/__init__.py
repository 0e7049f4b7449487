"""What a study file may say."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from jaxhom.io.units import MODULI
from jaxhom.materials.voigt import COMPONENTS
from jaxhom.solver.schemes import SCHEMES
from jaxhom.study.properties import output_names
from jaxhom.study.spec.cell import Cell
from jaxhom.study.spec.phases import Phase, is_void, properties, property_of
from jaxhom.study.spec.tables import Count, Number, Positive, Seed, Table, Whole, dotted, one_of, respelled, spelled
from jaxhom.study.spec.values import Quantity, Value
from jaxhom.uq.rules import MAX_NODES

SAMPLING_RULES = ("random", "sobol")
MAX_EVALUATIONS = 10**7
_LEAST_RARE = 500
_STEPS, _MOST_STEPS = 20, 1000

_Tolerance = Annotated[Number, Field(gt=0, lt=1)]
_Evaluations = Annotated[Whole, Field(le=MAX_EVALUATIONS)]
_AXES = {
    name.translate(str.maketrans("123", axes)): component
    for component in COMPONENTS
    for name in (component, component[::-1], "".join(sorted(set(component))))
    for axes in ("123", "xyz")
}


class Uq(Table):
    engine: Annotated[str, one_of("fft", "surrogate")] = "fft"
    rule: Annotated[str, one_of("auto", "gauss", "sparse", "regression", *SAMPLING_RULES)] = "auto"
    # The empty name stands for every input.
    order: Annotated[dict[str, Count], BeforeValidator(dotted)] = Field(default_factory=dict)
    samples: Annotated[_Evaluations, Field(ge=2)] | None = None
    seed: Seed = 0
    max_nodes: Count = MAX_NODES
    rare_samples: Annotated[_Evaluations, Field(ge=0)] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.rule in SAMPLING_RULES and (self.order or self.samples is None):
            raise ValueError(f'rule = "{self.rule}" takes samples, such as samples = 1024, and no order.')
        if self.rule == "auto" and self.samples is not None:
            raise ValueError('samples goes with rule = "sobol", "random" or "regression". Name one of them.')
        if 0 < (self.rare_samples or 0) < _LEAST_RARE:
            raise ValueError(f"rare_samples is at least {_LEAST_RARE}, or 0 for no sampling; got {self.rare_samples}.")
        if self.samples is not None and self.samples > self.max_nodes:
            raise ValueError(f"samples = {self.samples} is above max_nodes = {self.max_nodes}. Raise max_nodes.")
        return self


def _extent(value: Any) -> bool | str:
    return value if isinstance(value, bool) else spelled(value, ("full",), "value beside true and false:")


class Solver(Table):
    aliases: ClassVar[dict[str, str]] = dict.fromkeys(("grid_error", "grid_study", "check_grid"), "grid_check")

    scheme: Annotated[str, one_of(*SCHEMES)] = "auto"
    mixing: Annotated[str, one_of("auto", "laminate", "density")] = "auto"
    boundary: Annotated[str, one_of("periodic", "mirror", "affine")] = "periodic"
    tol: _Tolerance = 1e-4
    max_iter: Count | None = None
    float64: bool = False
    reduced_basis: bool = True
    basis_tol: _Tolerance = 5e-4
    grid_check: Annotated[bool | str, BeforeValidator(_extent)] = True
    grids: Annotated[Whole, Field(ge=2, le=3)] | None = None
    extrapolate: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.extrapolate and not self.grid_check:
            raise ValueError("extrapolate = true needs the other grids that grid_check = false leaves out. Remove one.")
        return self

    @property
    def options(self) -> dict[str, Any]:
        """What every kind of solve takes, where it differs from the solver's default."""
        return self.model_dump(include={"scheme", "mixing", "boundary", "max_iter"}, exclude_defaults=True)


class Surrogate(Table):
    model: str | None = None
    checks: Annotated[_Evaluations, Field(ge=0)] = 8
    correct: bool = False
    control_variate: bool | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.correct or self.control_variate) and self.checks < 2:
            key = "correct" if self.correct else "control_variate"
            raise ValueError(f"{key} = true needs at least 2 checks to measure the bias with.")
        return self


def _components(load: Any) -> Any:
    """The prescribed components by name, from a table or from a list of six."""
    if isinstance(load, Mapping):
        return respelled(load, COMPONENTS, "component", _AXES)
    if not isinstance(load, Sequence) or len(load) != len(COMPONENTS):
        raise ValueError(f"Give a table such as {{ 22 = 50 }}, or six values in the order {', '.join(COMPONENTS)}.")
    free = (value in (None, "free") or (isinstance(value, float) and math.isnan(value)) for value in load)
    return {name: value for name, value, is_free in zip(COMPONENTS, load, free, strict=True) if not is_free}


class Load(Table):
    """A component that is given as neither is free of stress.

    A load path leads from rest through these multiples of the load, in `steps` and in the `time` for each.
    """

    strain: Annotated[dict[str, Value], BeforeValidator(_components)] = Field(default_factory=dict)
    stress: Annotated[dict[str, Value], BeforeValidator(_components)] = Field(default_factory=dict)
    steps: Annotated[Count, Field(le=_MOST_STEPS)] | None = None
    path: Annotated[list[Number], Field(min_length=1, max_length=100)] | None = None
    time: Positive | None = None

    @property
    def count(self) -> int:
        """The steps of one leg."""
        return self.steps or _STEPS

    @property
    def factors(self) -> np.ndarray:
        """Each step's multiple of the load."""
        ends = [0, *(self.path or [1])]
        return np.interp(np.arange(1, (len(ends) - 1) * self.count + 1) / self.count, np.arange(len(ends)), ends)

    @property
    def times(self) -> np.ndarray:
        return np.arange(1, len(self.factors) + 1) * (self.time or self.count) / self.count

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        for name in self.strain.keys() & self.stress.keys():
            raise ValueError(f'The component {name} is given as both strain and stress. Make one of them "free".')
        if not any(value.uncertain or value.mean for value in (self.strain | self.stress).values()):
            raise ValueError("The load is zero. Give a component, such as stress = { 22 = 50 }.")
        return self


class Correlation(Table):
    between: tuple[str, str]
    coefficient: Annotated[Number, Field(gt=-1, lt=1)]


class Limit(Table):
    aliases: ClassVar[dict[str, str]] = {"lower": "below", "min": "below", "upper": "above", "max": "above"}

    below: Number | None = None
    above: Number | None = None


def _stressed(phases: Mapping[int, Mapping[str, Quantity]], load: Load | None) -> list[int]:
    return [label for label in sorted(phases) if load and not _has_path(phases, load) and not is_void(phases[label])]


def _has_path(phases: Mapping[int, Mapping[str, Quantity]], load: Load | None) -> bool:
    inelastic = any(property_of(name) == "law" for phase in phases.values() for name in phase)
    return load is not None and (inelastic or bool(load.steps or load.path or load.time))


class Spec(Table):
    """A whole study file."""

    unit: Annotated[str | None, BeforeValidator(MODULI.require)] = None
    cell: Cell
    phase: dict[int, Phase]
    load: Load | None = None
    uq: Uq = Field(default_factory=Uq)
    solver: Solver = Field(default_factory=Solver)
    surrogate: Surrogate = Field(default_factory=Surrogate)
    correlation: list[Correlation] = Field(default_factory=list)
    limits: dict[str, Limit] = Field(default_factory=dict)

    @field_validator("phase", mode="wrap")
    @classmethod
    def _complete_phases(cls, tables: Any, parse: Callable[[Any], Any], info: ValidationInfo) -> Any:
        phases = parse(tables)
        if len(phases) < len(tables):
            raise ValueError(f"A label is given twice among {', '.join(map(str, tables))}. Keep one of each.")
        further = info.data["cell"].further_phases if "cell" in info.data else {}
        phases = parse({label: "void" for label, name in further.items() if name == "voids"}) | phases
        properties(phases)
        return phases

    @field_validator("limits", mode="before")
    @classmethod
    def _known_outputs(cls, limits: Any, info: ValidationInfo) -> Any:
        if not isinstance(limits, Mapping) or "phase" not in info.data:
            return limits
        phases = info.data["phase"]
        load = info.data.get("load")
        known = output_names(properties(phases) + ("strength",) * _has_path(phases, load), _stressed(phases, load))
        named = respelled(dotted(limits, [*Limit.model_fields, *Limit.aliases]), known, "output")
        return {name: limit if isinstance(limit, Mapping) else {"below": limit} for name, limit in named.items()}

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.load and "stiffness" not in self.properties:
            raise ValueError("[load] needs elastic constants in every phase, such as E and nu.")
        return self

    @property
    def properties(self) -> tuple[str, ...]:
        """Which of stiffness, conductivity and expansion the phases give."""
        return properties(self.phase)

    @property
    def has_path(self) -> bool:
        """Whether the load is applied in steps, as it is wherever a phase has a law."""
        return _has_path(self.phase, self.load)

    @property
    def stressed(self) -> list[int]:
        """The labels whose stress is wanted."""
        return _stressed(self.phase, self.load)

    @property
    def quantities(self) -> dict[str, Quantity]:
        """Every quantity by name.

        The cell's come first, so that a copula leaves them one value per node of their own rules: few distinct cells.
        """
        phases = {
            f"phase.{n}.{name}": self.phase[n][name] for n in sorted(self.phase) for name in sorted(self.phase[n])
        }
        given = {"strain": self.load.strain, "stress": self.load.stress} if self.load else {}
        loads = {f"load.{kind}.{name}": value for kind, table in given.items() for name, value in table.items()}
        return self.cell.quantities | phases | loads
