"""What every table of materials is read into: named numbers for each label."""

import math
import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxhom._base.text import near_match, parse_number
from jaxhom.io.constants import constant_name

Constants = dict[str, float]
Phases = dict[int, Constants]

CONDUCTIVITY = "conductivity"
_REMARKS = (
    "name",
    "material",
    "description",
    "comment",
    "comments",
    "note",
    "notes",
    "remarks",
    "source",
    "density",
    "rho",
)


@contextmanager
def located(place: str) -> Iterator[None]:
    """Begin the message of any ValueError with the `place` in the user's input that it is about."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from error


def property_name(name: str) -> str | None:
    """Our spelling of a key or column, or None for a remark that takes no part in the solve."""
    folded = name.strip().casefold()
    if folded in _REMARKS:
        return None
    if folded == CONDUCTIVITY:
        return CONDUCTIVITY
    if suggestion := near_match(folded, [CONDUCTIVITY]):
        raise ValueError(f"{name!r} is not a known property.{suggestion}")
    return constant_name(name)


def named_numbers(entries: Iterable[tuple[str, Any]], decimal_mark: str | None = ".") -> Constants:
    """Checked constants from (name, value) pairs whose values are numbers or their text."""
    constants: Constants = {}
    for key, value in entries:
        name = property_name(key)
        if name is None:
            continue
        if name in constants:
            raise ValueError(f"{name} is given twice. Keep one.")
        with located(name):
            number = parse_number(value, decimal_mark=decimal_mark) if isinstance(value, str) else value
            if isinstance(number, bool) or not isinstance(number, int | float) or not math.isfinite(number):
                raise ValueError(f"{value!r} is not a finite number.")
        constants[name] = float(number)
    return constants


def add_phase(phases: Phases, label: str | int, constants: Constants) -> None:
    whole = re.fullmatch(r"([-+]?\d+)([.,]0{1,2})?", str(label).strip())
    if not whole:
        raise ValueError(f"The label {label!r} is not a whole number. Use the value that the phase has in the image.")
    if int(whole[1]) in phases:
        raise ValueError(f"The label {int(whole[1])} is given twice. Keep one.")
    phases[int(whole[1])] = constants


def upper_triangle(stiffness: np.ndarray) -> Constants:
    return {f"C{i + 1}{j + 1}": float(stiffness[i, j]) for i in range(6) for j in range(i, 6)}
