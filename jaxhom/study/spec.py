"""What a study file may say."""

import inspect
from collections.abc import Callable, Mapping
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, field_validator, model_validator

from jaxhom import geometry
from jaxhom.io.constants import constant_name
from jaxhom.study.tables import Number, Table, Whole, one_of, respelled
from jaxhom.study.values import Quantity, Value
from jaxhom.uq.rules import MAX_NODES

OUTPUTS = ("E1", "E2", "E3", "G12", "G13", "G23", "nu12", "nu13", "nu23", "E", "nu")
GENERATORS: dict[str, Callable[..., Any]] = {
    "fiber": geometry.fiber,
    "fibers": geometry.fibers,
    "short_fibers": geometry.short_fibers,
    "spheres": geometry.spheres,
    "gyroid": geometry.gyroid,
}
SAMPLING_RULES = ("random", "sobol")
_FILE_KEYS = ("file", "shape", "dtype", "dataset", "crop", "threshold", "downsample", "mirror")

_Count = Annotated[Whole, Field(ge=1)]
_Seed = Annotated[Whole, Field(ge=0, lt=2**31)]
_Tolerance = Annotated[Number, Field(gt=0, lt=1)]


class Cell(Table):
    """A generator with its options, or an image with the steps that make it a cell."""

    kind: Annotated[str | None, one_of(*GENERATORS)] = None
    file: str | None = None
    shape: Annotated[list[_Count], Field(min_length=2, max_length=3)] | None = None
    spacing: Annotated[list[Annotated[Number, Field(gt=0)]], Field(min_length=3, max_length=3)] | None = None
    fraction: Value | None = None
    smooth: bool | None = None
    radius: Number | None = None
    length: Number | None = None
    spread: Number | None = None
    gap: Number | None = None
    axis: Whole | None = None
    packings: _Count = 1
    seed: _Seed = 0
    dtype: str | None = None
    dataset: str | None = None
    crop: list[tuple[Whole, Whole]] | None = None
    threshold: float | list[float] | str | None = None
    downsample: _Count | None = None
    mirror: str | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.kind is None) == (self.file is None):
            raise ValueError(f"Give either file, or kind as one of: {', '.join(GENERATORS)}.")
        allowed = [key for key in Cell.model_fields if key in self._keys]
        for key in sorted(self.model_fields_set - set(allowed)):
            raise ValueError(f"{key} does not apply to {self.kind or 'a file'}, which takes: {', '.join(allowed)}.")
        if self.kind and (self.shape is None or self.fraction is None):
            raise ValueError(f"A {self.kind} cell needs shape and fraction.")
        return self

    @property
    def _keys(self) -> set[str]:
        if self.kind is None:
            return {*_FILE_KEYS, "spacing"}
        options = set(inspect.signature(GENERATORS[self.kind]).parameters)
        return options | {"kind", "spacing"} | ({"packings", "seed"} if "key" in options else set())

    @property
    def random(self) -> bool:
        """Whether the cell is one packing among many possible."""
        return "seed" in self._keys

    @property
    def options(self) -> dict[str, Any]:
        """The generator's arguments, apart from the key and the fraction."""
        options = self.model_dump(include={"shape", "smooth", "radius", "length", "spread", "gap", "axis"})
        # Whole rings of voxels flip together in a regular cell, which makes its stiffness a staircase in the fraction.
        default = {"smooth": bool(self.fraction and self.fraction.uncertain and not self.random)}
        return default | {name: value for name, value in options.items() if value is not None}


def _by_input(order: Any, prefix: str = "") -> Any:
    """One order per input. TOML reads an unquoted phase.0.E as nested tables."""
    if not isinstance(order, Mapping):
        return {prefix.rstrip("."): order}
    return {name: value for key in order for name, value in _by_input(order[key], f"{prefix}{key}.").items()}


class Uq(Table):
    engine: Annotated[str, one_of("fft", "surrogate")] = "fft"
    rule: Annotated[str, one_of("gauss", "sparse", "regression", *SAMPLING_RULES)] = "gauss"
    # The empty name stands for every input.
    order: Annotated[dict[str, _Count], BeforeValidator(_by_input)] = Field(default={"": 4})
    samples: Annotated[Whole, Field(ge=2)] | None = None
    seed: _Seed = 0
    max_nodes: _Count = MAX_NODES

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.rule in SAMPLING_RULES and ("order" in self.model_fields_set or self.samples is None):
            raise ValueError(f'rule = "{self.rule}" takes samples, such as samples = 1024, and no order.')
        if self.samples is not None and self.samples > self.max_nodes:
            raise ValueError(f"samples = {self.samples} is above max_nodes = {self.max_nodes}. Raise max_nodes.")
        return self


class Solver(Table):
    scheme: Annotated[str, one_of("rotated", "fourier", "hex8")] = "rotated"
    tol: _Tolerance = 1e-4
    max_iter: _Count | None = None
    float64: bool = False
    reduced_basis: bool = True
    basis_tol: _Tolerance = 5e-4


class Surrogate(Table):
    model: str | None = None
    checks: Annotated[Whole, Field(ge=0)] = 8
    correct: bool = False

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.correct and self.checks < 2:
            raise ValueError("correct = true needs at least 2 checks to measure the bias with.")
        return self


class Correlation(Table):
    between: tuple[str, str]
    coefficient: Annotated[Number, Field(gt=-1, lt=1)]


def _named_constants(constants: Any) -> Any:
    if not isinstance(constants, Mapping):
        raise ValueError("Each phase is a table named after its label, such as [phase.0].")
    named = {constant_name(name): value for name, value in constants.items()}
    if len(named) < len(constants):
        raise ValueError(f"A constant is given twice among {', '.join(constants)}. Keep one of each.")
    return named


class Spec(Table):
    """A whole study file."""

    cell: Cell
    phase: dict[int, Annotated[dict[str, Value], BeforeValidator(_named_constants)]]
    uq: Uq = Field(default_factory=Uq)
    solver: Solver = Field(default_factory=Solver)
    surrogate: Surrogate = Field(default_factory=Surrogate)
    correlation: list[Correlation] = Field(default_factory=list)
    limits: dict[str, Number] = Field(default_factory=dict)

    @field_validator("phase", mode="wrap")
    @classmethod
    def _distinct_labels(cls, tables: Any, parse: Callable[[Any], Any]) -> Any:
        phases = parse(tables)
        if len(phases) < len(tables):
            raise ValueError(f"A label is given twice among {', '.join(map(str, tables))}. Keep one of each.")
        return phases

    @field_validator("limits", mode="before")
    @classmethod
    def _known_outputs(cls, limits: Any) -> Any:
        return respelled(limits, OUTPUTS, "output") if isinstance(limits, Mapping) else limits

    @property
    def quantities(self) -> dict[str, Quantity]:
        """Every quantity by name.

        The fraction comes first, so that a copula leaves it one value per node of its own rule: few distinct cells.
        """
        fraction = {"fraction": self.cell.fraction} if self.cell.fraction else {}
        labels = sorted(self.phase)
        return fraction | {f"phase.{n}.{name}": self.phase[n][name] for n in labels for name in sorted(self.phase[n])}
