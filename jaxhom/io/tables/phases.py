"""What every table of materials is read into: named quantities for each label."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxhom._base.limits import require_at_most
from jaxhom.io.tables.titles import CONDUCTIVITY, is_remark, read_title, require_property, units_of
from jaxhom.io.units import Quantity, Units, quantity

Constants = dict[str, Quantity]
Phases = dict[int, Constants]

VOID: Constants = {"E": Quantity(0.0), CONDUCTIVITY: Quantity(0.0)}
MAX_PHASES = 10**6
_WHOLE = r"[-+]?\d{1,18}"
_RANGE = re.compile(rf"({_WHOLE})(?:(?:-|\u2013|\.\.\.?|\u2026|:|to)({_WHOLE}))?")


@contextmanager
def located(place: str) -> Iterator[None]:
    """Begin the message of any ValueError with the `place` in the user's input that it is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from error


def is_void(value: Any) -> bool:
    return isinstance(value, str) and value.strip().casefold() in ("void", "voids", "pore", "pores", "empty")


def named_quantities(entries: Iterable[tuple[str, Any]]) -> Constants:
    """Checked constants from (key, value) pairs. A unit may stand in the key or after the value."""
    constants: Constants = {}
    for key, value in entries:
        if not is_remark(key):
            title = read_title(key)
            add_constant(constants, require_property(title), value, title.unit)
    return constants


def add_constant(constants: Constants, name: str, value: Any, unit: str | None, mark: str | None = ".") -> None:
    """Add `value`, which is in `unit` unless it names its own, and may have the decimal `mark`."""
    with located(name):
        found = quantity(value, units_of(name), decimal_mark=mark)
    if units_of(name) and found.unit is None:
        found = Quantity(found.number, unit)
    # A whole 6x6 has each entry off the diagonal twice.
    if name in constants and not (name.startswith("C") and constants[name] == found):
        raise ValueError(f"{name} is given twice. Keep one.")
    constants[name] = found


def label_ranges(text: str) -> list[range] | None:
    """The labels in "7", "1-20" or "1, 3, 5..9", or None if `text` is not of that kind."""
    if whole := re.fullmatch(rf"({_WHOLE})[.,]0+", text.strip()):
        # In a spreadsheet's export, 1,000 is a thousand as often as it is one.
        return None if text.strip()[-4:-3] in (".", ",") else [range(int(whole[1]), int(whole[1]) + 1)]
    parts = [_RANGE.fullmatch("".join(part.split())) for part in re.split(r"[,;]|(?<=\d)\s+(?=\d)", text[:10_000])]
    if not all(parts) or len(text) > 10_000 or re.fullmatch(r"\d{1,3}[,\s]0\d\d", text.strip()):
        return None
    ranges = [range(int(part[1]), int(part[2] or part[1]) + 1) for part in parts if part]
    return ranges if all(ranges) else None


def parse_labels(label: str | int) -> list[int]:
    """The labels that one entry of a table is for: a whole number, a range that includes its ends, or a list."""
    ranges = label_ranges(str(label))
    if ranges is None:
        is_date = re.fullmatch(r"\d{4}-\d\d-\d\d.*|\d+[-. ]+[A-Za-z]{3}|[A-Za-z]{3}[- ]\d+", str(label))
        advice = "A spreadsheet has made a date of it; type a range as 1..20" if is_date else None
        raise ValueError(
            f"The label {label!r:.60} is not a whole number, or a range such as 1-20. "
            f"{advice or 'Use the value that the phase has in the image'}."
        )
    require_at_most(f"The label {label!r:.60} covers", sum(map(len, ranges)), MAX_PHASES, "labels")
    return [number for numbers in ranges for number in numbers]


def add_phase(phases: Phases, label: str | int, constants: Constants) -> None:
    labels = parse_labels(label)
    require_at_most("The table has", len(phases) + len(labels), MAX_PHASES, "labels")
    for number in labels:
        if number in phases:
            raise ValueError(f"The label {number} is given twice. Keep one.")
        phases[number] = constants


def with_unit(constants: Constants, unit: str | None, units: Units) -> Constants:
    """`constants`, with `unit` for those that take one of `units` and have none."""
    return {
        name: Quantity(number, own or (unit if units_of(name) is units else None))
        for name, (number, own) in constants.items()
    }


def distinct(phases: Phases) -> dict[int, Constants]:
    """The first label of each entry. The labels of a range share one."""
    first = {id(constants): label for label, constants in sorted(phases.items(), reverse=True)}
    return {label: phases[label] for label in sorted(first.values())}


def stated_units(phases: Phases, units: Units) -> set[str]:
    quantities = (item for constants in distinct(phases).values() for item in constants.items())
    return {unit for name, (_, unit) in quantities if unit and units_of(name) is units}


def common_unit(phases: Phases, units: Units, asked: str | None) -> str | None:
    """The unit that the quantities of one kind are converted to. Numbers without a unit are in the one `asked` for."""
    if asked is not None:
        return units.require(asked)
    stated = stated_units(phases, units)
    for label, constants in distinct(phases).items() if stated else ():
        for name, (number, unit) in constants.items():
            if number and unit is None and units_of(name) is units:
                raise ValueError(
                    f"Phase {label} gives {name} = {number:g} without a unit, beside values in "
                    f"{' and '.join(sorted(stated))}. Which unit is it in? Add that, or give it with --unit (unit=)."
                )
    return units.common(stated)


def upper_triangle(stiffness: np.ndarray, unit: str | None = None) -> Constants:
    return {f"C{i + 1}{j + 1}": Quantity(float(stiffness[i, j]), unit) for i in range(6) for j in range(i, 6)}
