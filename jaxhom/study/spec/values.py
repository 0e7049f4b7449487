"""A quantity in a study file: a number, a distribution, or measurements."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any, ClassVar, Self

from pydantic import BeforeValidator, model_validator

from jaxhom._base.text import parse_number
from jaxhom.io.units import known_unit, split_unit
from jaxhom.study.spec.tables import Count, Number, Positive, Table, one_of

# The sets of keys that define each distribution, and after them the keys that it may also have.
_BOUNDS = "lower upper"
_KEYS = {
    "fixed": ("mean", ""),
    "normal": ("mean std", _BOUNDS),
    "lognormal": ("mean std", _BOUNDS),
    "uniform": (_BOUNDS, ""),
    "beta": (f"{_BOUNDS} alpha beta", f"mean std {_BOUNDS}", ""),
    "weibull": ("shape scale", "mean std", f"location {_BOUNDS}"),
    "gamma": ("shape scale", "mean std", f"location {_BOUNDS}"),
    "triangular": ("lower mode upper", ""),
    "measured": ("file", "values", "column sheet"),
}
_MEASURED = dict.fromkeys(("csv", "column", "data", "empirical", "samples"), "measured")
_DIMENSIONAL = ("mean", "std", "lower", "upper", "mode", "scale", "location")


class Quantity(Table):
    """`mean` and `std` are those before truncation, as in the paper."""

    aliases: ClassVar[dict[str, str]] = {
        **{"distribution": "dist", "min": "lower", "max": "upper", "loc": "location", "peak": "mode"},
        **{"csv": "file", "data": "values", "samples": "values"},
    }

    dist: Annotated[str, one_of(*_KEYS, gaussian="normal", triangle="triangular", **_MEASURED)] = "normal"
    mean: Number | None = None
    std: Positive | None = None
    lower: Number | None = None
    upper: Number | None = None
    alpha: Positive | None = None
    beta: Positive | None = None
    shape: Positive | None = None
    scale: Positive | None = None
    location: Number | None = None
    mode: Number | None = None
    file: str | None = None
    column: str | Count | None = None
    sheet: str | None = None
    values: list[Number] | None = None
    unit: str | None = None

    @classmethod
    def _rearranged(cls, table: dict[str, Any]) -> dict[str, Any]:
        """Measurements need no `dist`, and units written beside numbers become `unit`."""
        if "file" in table or "values" in table:
            table.setdefault("dist", "measured")
        for key in _DIMENSIONAL:
            if (found := _with_unit(table.get(key))) is not None:
                table[key], unit = found
                if table.setdefault("unit", unit) != unit:
                    raise ValueError(f"{key} is in {unit}, beside {table['unit']}. Use one unit in a distribution.")
        return table

    @model_validator(mode="after")
    def _complete(self) -> Self:
        *sets, optional = (keys.split() for keys in _KEYS[self.dist])
        if set(self.parameters) - set(optional) not in map(set, sets):
            wanted, others = "; or ".join(map(", ".join, sets)), ", ".join(list(_KEYS)[2:])
            hint = f" Name another with dist, one of: {others}." if self.dist == "normal" else ""
            raise ValueError(f"A {self.dist} distribution takes {wanted}; got {', '.join(self.parameters)}.{hint}")
        return self

    @property
    def parameters(self) -> dict[str, Any]:
        return self.model_dump(exclude={"dist", "unit"}, exclude_none=True)

    @property
    def uncertain(self) -> bool:
        return self.dist != "fixed"

    def scaled(self, factor: float) -> "Quantity":
        """This quantity times a positive `factor`."""
        update = {key: factor * value for key, value in self.parameters.items() if key in _DIMENSIONAL}
        return self.model_copy(update=update | {"values": self.values and [factor * value for value in self.values]})


def _with_unit(text: Any) -> tuple[float, str] | None:
    """The number and the unit in a text like "3.1 GPa"."""
    number, unit = split_unit(text) if isinstance(text, str) else (text, "")
    return (parse_number(number), known) if (known := known_unit(unit)) else None


def as_table(value: Any) -> Any:
    """A number as the table of a fixed quantity."""
    if isinstance(value, Mapping):
        return value
    if not _with_unit(value) and (isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value)):
        raise ValueError(f"A number or a table like {{ mean = 5000, std = 500 }} is needed, not {value!r}.")
    return {"dist": "fixed", "mean": value}


Value = Annotated[Quantity, BeforeValidator(as_table)]
