"""A study's quantities with their measurements read, and with one unit for each kind."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxhom._base.limits import require_at_most
from jaxhom.io.tables.columns import read_column
from jaxhom.io.tables.phases import located
from jaxhom.io.units import CONDUCTIVITIES, MODULI
from jaxhom.study.spec import Spec
from jaxhom.study.spec.phases import is_modulus, property_of
from jaxhom.study.spec.values import Quantity

MAX_MEASUREMENTS = 10**6
_UNITS = {"moduli": MODULI, "conductivity": CONDUCTIVITIES}


def settle(spec: Spec, folder: Path) -> tuple[dict[str, Quantity], dict[str, str]]:
    """Every quantity by name, and the units of "moduli" and "conductivity" where the study names them."""
    quantities, units = {}, {}
    for name, quantity in spec.quantities.items():
        with located(name):
            quantities[name] = _with_unit(name, _read(quantity, folder), typed=quantity.unit is not None)
    for kind, known in _UNITS.items():
        members = {name: quantity for name, quantity in quantities.items() if _kind(name) == kind}
        named = sorted({quantity.unit for quantity in members.values() if quantity.unit})
        stated = spec.unit if kind == "moduli" else None
        if not (stated or named):
            continue
        # The title of a column only tells which unit the user works in, as long as nothing contradicts it.
        if not stated and (len(named) > 1 or any(spec.quantities[name].unit for name in members)):
            _refuse_bare(members, kind)
        units[kind] = stated or str(known.common(named))
        for name, quantity in members.items():
            quantities[name] = quantity.scaled(known.convert(1.0, quantity.unit or units[kind], units[kind]))
    return quantities, units


def _kind(name: str) -> str | None:
    table, _, key = name.rpartition(".")
    if table.startswith("phase."):
        return "conductivity" if property_of(key) == "conductivity" else "moduli" if is_modulus(key) else None
    return "moduli" if table == "load.stress" else None


def _read(quantity: Quantity, folder: Path) -> Quantity:
    update: dict[str, Any] = {"values": quantity.values}
    if quantity.file is not None:
        column = read_column(folder / quantity.file, quantity.column, sheet=quantity.sheet)
        update = {"values": column.values.tolist(), "unit": quantity.unit or column.unit}
    require_at_most("There are", len(update["values"] or ()), MAX_MEASUREMENTS, "measurements")
    return quantity.model_copy(update=update)


def _with_unit(name: str, quantity: Quantity, *, typed: bool) -> Quantity:
    """`quantity` with our spelling of its unit, or with none if its kind has none."""
    kind, unit = _kind(name), quantity.unit
    if unit == "%" and kind is None:
        return quantity.scaled(0.01).model_copy(update={"unit": None})
    if typed and kind is None:
        raise ValueError(f"This quantity takes no unit; got {unit!r}.")
    # What a column's title has in brackets need not be a unit.
    known = (_UNITS[kind].require if typed else _UNITS[kind].name)(unit) if kind and unit else None
    return quantity.model_copy(update={"unit": known})


def _refuse_bare(members: Mapping[str, Quantity], kind: str) -> None:
    for name, quantity in members.items():
        if not quantity.unit and (quantity.uncertain or quantity.mean):
            remedy = ', or put a line such as unit = "GPa" at the top of the file' * (kind == "moduli")
            raise ValueError(f"{name} has no unit, though others of its kind have. Give it one{remedy}.")
