"""The [cell] table, whose keys for a generator are that generator's own arguments."""

import inspect
from collections.abc import Mapping
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Self

import numpy as np
from pydantic import BeforeValidator, Field, StringConstraints, create_model, model_validator

from jaxhom.geometry import GENERATORS
from jaxhom.study.spec.tables import Count, Number, Positive, Seed, Table, Whole, one_of
from jaxhom.study.spec.values import Quantity, as_table

MAX_PACKINGS = 1000
_ARGUMENTS = {name: inspect.signature(function).parameters for name, function in GENERATORS.items()}
# The study itself passes these.
_SUPPLIED = ("key", "shape", "spacing", "max_fraction", "ranges")
_FILE_KEYS = ("file", "shape", "dtype", "dataset", "smooth", "box", "crop", "threshold", "downsample", "mirror")


class _Cell(Table):
    aliases: ClassVar[dict[str, str]] = {"fractions": "fraction"}

    kind: Annotated[str | None, one_of(*GENERATORS, weave="plain_weave", polycrystal="voronoi")] = None
    file: str | None = None
    shape: Annotated[list[Count], Field(min_length=1, max_length=3)] | None = None
    spacing: Annotated[list[Positive], Field(min_length=3, max_length=3)] | None = None
    smooth: bool | None = None
    packings: Annotated[Count, Field(le=MAX_PACKINGS)] = 1
    seed: Seed = 0
    dtype: str | None = None
    dataset: str | None = None
    box: list[tuple[Number, Number]] | None = None
    crop: list[tuple[Whole, Whole]] | None = None
    threshold: float | list[float] | str | None = None
    downsample: Count | None = None
    mirror: str | None = None

    @classmethod
    def _rearranged(cls, table: dict[str, Any]) -> dict[str, Any]:
        return table | ({"shape": [table["shape"]]} if isinstance(table.get("shape"), int) else {})

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.kind is None) == (self.file is None):
            raise ValueError(f"Give either file, or kind as one of: {', '.join(GENERATORS)}.")
        own = [*map(_key, self._own), "kind", "shape"] if self.kind else _FILE_KEYS
        allowed = [*own, "spacing", *(("packings", "seed") if self.random else ())]
        for key in sorted(self.model_fields_set - set(allowed)):
            raise ValueError(f"{key} does not apply to {self.kind or 'a file'}, which takes: {', '.join(allowed)}.")
        needed = [_key(name) for name, p in self.arguments.items() if p.default is p.empty and name != "key"]
        if any(getattr(self, key) is None for key in needed):
            raise ValueError(f"A {self.kind} cell needs {' and '.join(needed)}.")
        if self.kind and len(self.shape or ()) < 2:
            raise ValueError(f"shape is two or three numbers of voxels, such as [32, 32, 32], not {self.shape}.")
        return self

    @property
    def arguments(self) -> Mapping[str, inspect.Parameter]:
        """All that the generator takes."""
        return _ARGUMENTS[self.kind] if self.kind else {}

    @property
    def _own(self) -> list[str]:
        return [name for name in self.arguments if name not in _SUPPLIED]

    @property
    def random(self) -> bool:
        """Whether the cell is one packing among many possible."""
        return "key" in self.arguments

    @property
    def quantities(self) -> dict[str, Quantity]:
        """The options that are numbers or distributions. The fraction is the first."""
        given = {key: getattr(self, key) for key in map(_key, self._own)}
        return {key: value for key, value in given.items() if isinstance(value, Quantity)}

    @property
    def further_phases(self) -> dict[int, str]:
        """The labels beyond the matrix and the inclusions."""
        return dict(enumerate((key for key in ("coating", "voids") if key in self.quantities), start=2))

    def options(self, point: Mapping[str, Any]) -> dict[str, Any]:
        """The generator's options, with the uncertain ones as at `point`."""
        numbers = {key: float(point.get(key, value.mean)) for key, value in self.quantities.items()}
        given = {name: numbers.get(_key(name), getattr(self, _key(name))) for name in self._own}
        if "smooth" in given and self.smooth is None:
            # Whole rings of voxels flip together in a regular cell, which makes its stiffness a staircase.
            varies = any(value.uncertain for value in self.quantities.values())
            given["smooth"] = varies and not self.random and not self.further_phases
        return {name: value for name, value in given.items() if value is not None}


def _key(argument: str) -> str:
    return _Cell.aliases.get(argument, argument)


def _numeric(value: Any) -> Quantity | list[Any] | None:
    """A number or a distribution, or else an array of fixed numbers."""
    if not isinstance(value, list | tuple | np.ndarray):
        return value if value is None else Quantity.model_validate(as_table(value))
    array = np.asarray(value, object)
    if not all(isinstance(entry, Real) and not isinstance(entry, bool) for entry in array.flat):
        raise ValueError("A list holds plain numbers, in rows of one length. Only a single number may be uncertain.")
    return np.array(array.tolist()).tolist()


def _field(annotation: Any) -> Any:
    word = Annotated[str, StringConstraints(to_lower=True, strip_whitespace=True)]
    for given, kind in (bool, bool), (int, Whole), (str, word):
        if annotation in (given, given | None):
            return kind | None, None
    return Annotated[Any, BeforeValidator(_numeric)], None


_OPTIONS = {
    _key(name): _field(parameter.annotation)
    for arguments in _ARGUMENTS.values()
    for name, parameter in arguments.items()
    if name not in (*_SUPPLIED, *_Cell.model_fields)
}
if TYPE_CHECKING:
    Cell = _Cell
else:
    Cell = create_model("Cell", __base__=_Cell, __module__=__name__, **_OPTIONS)
