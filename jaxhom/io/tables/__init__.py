"""Tables of materials. A format is one module with `read(path) -> Phases` and one line in `_READERS`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

from jaxhom._base.files import PathLike
from jaxhom.io.constants import material_from_constants
from jaxhom.io.sheets import WORKBOOKS
from jaxhom.io.tables import damask, fans, spreadsheet, toml
from jaxhom.io.tables.phases import Phases, common_unit, distinct, located
from jaxhom.io.tables.titles import CONDUCTIVITY
from jaxhom.io.units import CONDUCTIVITIES, MODULI, Quantity, Units

_READERS: dict[str, Callable[[Path], Phases]] = {
    ".toml": toml.read,
    **dict.fromkeys((".csv", ".tsv", ".txt", *WORKBOOKS), spreadsheet.read),
    ".json": fans.read,
    **dict.fromkeys((".yaml", ".yml"), damask.read),
}


class Properties(NamedTuple):
    """The material or conductivity of each label, and the unit of them all if it is known."""

    by_label: dict[int, Any]
    unit: str | None


def read_materials(path: PathLike, *, unit: str | None = None, sheet: str | None = None) -> dict[int, Any]:
    """The material of each label, from a TOML, CSV or .xlsx table, a FANS input or a DAMASK material.yaml.

    Args:
        unit: such as "GPa". The moduli are converted to it, and those without a unit are taken to be in it. The
            default is `read_unit(path)`.
        sheet: the one to read, if several sheets of a workbook hold such a table.
    """
    phases = read_phases(path, sheet)
    with located(str(path)):
        return materials_of(phases, unit).by_label


def read_conductivities(path: PathLike, *, unit: str | None = None, sheet: str | None = None) -> dict[int, float]:
    """The conductivity of each label, from a table or a thermal FANS input. The options are `read_materials`'s."""
    phases = read_phases(path, sheet)
    with located(str(path)):
        return conductivities_of(phases, unit).by_label


def read_unit(path: PathLike, *, sheet: str | None = None) -> str | None:
    """The unit of the moduli that `read_materials` returns: the table's own, the largest of several, or None."""
    phases = read_phases(path, sheet)
    with located(str(path)):
        return MODULI.name(common_unit(phases, MODULI, None) or "")


def read_phases(path: PathLike, sheet: str | None = None) -> Phases:
    path = Path(path)
    if path.suffix.lower() not in _READERS:
        raise ValueError(f"{path} has no known suffix for a table of materials. Use one of {' '.join(_READERS)}.")
    phases = _READERS[path.suffix.lower()](path) if sheet is None else spreadsheet.read(path, sheet)
    if not phases:
        raise ValueError(f"{path} lists no phase. Give each label of the image its constants.")
    return phases


def materials_of(
    phases: Phases, unit: str | None = None, build: Callable[[dict[str, float]], Any] = material_from_constants
) -> Properties:
    unit, built = common_unit(phases, MODULI, unit), {}
    for label, constants in distinct(phases).items():
        with located(f"Phase {label}"):
            numbers = {name: _in(value, MODULI, unit) for name, value in constants.items() if name != CONDUCTIVITY}
            built[id(constants)] = build(numbers)
    return Properties({label: built[id(phases[label])] for label in sorted(phases)}, MODULI.name(unit or ""))


def conductivities_of(phases: Phases, unit: str | None = None) -> Properties:
    unit = common_unit(phases, CONDUCTIVITIES, unit)
    for label, constants in phases.items():
        if CONDUCTIVITY not in constants:
            raise ValueError(f"Phase {label} has no conductivity. Give it one, as in {CONDUCTIVITY}=80.4.")
    numbers = {label: _in(phases[label][CONDUCTIVITY], CONDUCTIVITIES, unit) for label in sorted(phases)}
    return Properties(numbers, CONDUCTIVITIES.name(unit or ""))


def _in(value: Quantity, units: Units, unit: str | None) -> float:
    return units.convert(value.number, value.unit, unit) if value.unit and unit else value.number
