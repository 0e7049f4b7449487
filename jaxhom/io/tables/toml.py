"""One `[phase.LABEL]` table for each phase, as in a study file."""

from pathlib import Path
from typing import Any

from jaxhom._base.text import read_toml
from jaxhom.io.tables.phases import VOID, Constants, Phases, add_phase, is_void, located, named_quantities, with_unit
from jaxhom.io.units import CONDUCTIVITIES, MODULI, known_unit

_UNIT_KEYS = ("unit", "units")


def read(path: Path) -> Phases:
    document = read_toml(path, uses_text=False)
    entries = [e for key, group in document.items() if key.casefold() in ("phase", "phases") for e in _entries(group)]
    if not entries or not all(isinstance(table, dict) or is_void(table) for _, table in entries):
        raise ValueError(f"{path} needs a table for each label, such as [phase.0] with E and nu on the lines below.")
    phases: Phases = {}
    for label, table in entries:
        with located(f"{path}, [phase.{label}]"):
            add_phase(phases, label, VOID if is_void(table) else _constants(table, _unit(document)))
    return phases


def _entries(group: Any) -> list[tuple[str, Any]]:
    """Each label with its table, from `[phase.0]` or from `[[phase]]` with `label = 0`."""
    if isinstance(group, list) and all(isinstance(table, dict) and "label" in table for table in group):
        return [(str(table.pop("label")).strip("[]"), table) for table in group]
    return list(group.items()) if isinstance(group, dict) else [("", None)]


def _constants(table: dict[str, Any], unit: str | None) -> Constants:
    entries = {key: value for key, value in table.items() if key.casefold() not in _UNIT_KEYS}
    if entries.pop("void", False) is True:
        if named_quantities(entries.items()):
            raise ValueError("The phase is called void, but has constants. Which is right? Leave out the other.")
        return VOID
    unit = _unit(table) or unit
    return with_unit(named_quantities(entries.items()), unit, MODULI if unit in MODULI.sizes else CONDUCTIVITIES)


def _unit(table: dict[str, Any]) -> str | None:
    text = next((str(value) for key, value in table.items() if key.casefold() in _UNIT_KEYS), None)
    return text and (known_unit(text) or MODULI.require(text))
