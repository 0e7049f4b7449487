"""The units that files give to moduli, conductivities and lengths."""

import re
import unicodedata
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

from jaxhom._base.text import parse_number

_PSI = 6894.757293168361
_NUMBER_AND_UNIT = re.compile(r"([-+\u2212]?[\d.,'\u2019\s]*\d\.?(?:[eE][-+\u2212]?\d+)?+)\s*([^\d\s.,].*)")
_POWER_OF_TEN = re.compile(r"\s*[x*\u00d7\u00b7]\s*10\^")
_MAX_LENGTH = 100


class Quantity(NamedTuple):
    number: float
    unit: str | None = None


class Units:
    """The units of one kind of quantity: each one's size in SI, then its other spellings."""

    def __init__(self, kind: str, table: Mapping[str, tuple[Any, ...]]) -> None:
        self.kind = kind
        self.sizes = {name: size for name, (size, *_) in table.items()}
        self._names = {_folded(other): name for name, (_, *others) in table.items() for other in (name, *others)}

    def name(self, text: str) -> str | None:
        """Our spelling of the unit in `text`, or None if it is no unit of this kind."""
        return self._names.get(_folded(text))

    def require(self, text: str) -> str:
        name = self.name(text) if isinstance(text, str) else None
        if name is None:
            raise ValueError(f"{text!r:.60} is not a known unit of {self.kind}. Use one of {', '.join(self.sizes)}.")
        return name

    def convert(self, number: Any, unit: str, to: str) -> Any:
        """`number`, which is in `unit`, in the unit `to`."""
        if unit == to:
            return number
        size, other = self.sizes[self.require(unit)], self.sizes[self.require(to)]
        # Dividing by a whole ratio keeps 3100 MPa at exactly 3.1 GPa.
        return number * _ratio(size, other) if size >= other else number / _ratio(other, size)

    def common(self, units: Iterable[str | None]) -> str | None:
        """The unit to report in: the only one among `units`, or the largest."""
        stated = sorted({unit for unit in units if unit is not None})
        if len(stated) > 1:
            return max(stated, key=lambda unit: self.sizes[self.require(unit)])
        return stated[0] if stated else None


def _ratio(larger: float, smaller: float) -> float:
    return float(f"{larger / smaller:.15g}")


def _folded(text: str) -> str:
    """`text` without what varies between spellings of one unit. Nobody gives a modulus in millipascals."""
    plain = unicodedata.normalize("NFKC", text[:_MAX_LENGTH]).casefold().replace("\N{GREEK SMALL LETTER MU}", "u")
    bare = re.sub(r"[\s()\[\]^*./_\u00b7\u22c5\u00b0\u2212-]", "", plain)
    # A letter lost to a legacy code page is a square at the end, micro at the start, and a dot or degree between.
    return re.sub("^\ufffd(?=m)", "u", re.sub("(?<=m)\ufffd$", "2", bare)).replace("m\ufffd", "m")


def _metric(prefix: str) -> tuple[str, ...]:
    return tuple(f"{prefix}{word}{plural}" for word in ("meter", "metre") for plural in ("", "s"))


MODULI = Units(
    "moduli",
    {
        "Pa": (1.0, "N/m2", "pascal"),
        "kPa": (1e3, "kN/m2"),
        "MPa": (1e6, "N/mm2", "MN/m2", "megapascal"),
        "GPa": (1e9, "kN/mm2", "GN/m2", "gigapascal"),
        "TPa": (1e12, "N/um2"),
        "psi": (_PSI, "lbf/in2", "lb/in2"),
        "ksi": (1e3 * _PSI, "kpsi"),
        "Msi": (1e6 * _PSI, "Mpsi", "10^6 psi"),
        "bar": (1e5,),
        "kbar": (1e8,),
        "kN/cm2": (1e7,),
        "kgf/mm2": (9.80665e6, "kp/mm2"),
        "dyn/cm2": (0.1, "dyne/cm2"),
    },
)
CONDUCTIVITIES = Units(
    "conductivity",
    {
        "W/(m K)": (1.0, "W m-1 K-1", "W/(m C)", "W/(K m)", "mW/(mm K)"),
        "mW/(m K)": (1e-3, "mW m-1 K-1"),
        "W/(cm K)": (1e2, "W cm-1 K-1"),
        "W/(mm K)": (1e3, "W mm-1 K-1", "kW/(m K)"),
        "Btu/(h ft F)": (1.730734666, "Btu/(hr ft F)"),
    },
)
LENGTHS = Units(
    "length",
    {
        "pm": (1e-12, *_metric("pico")),
        "angstrom": (1e-10, "\u00c5", "A", "angstroms"),
        "nm": (1e-9, *_metric("nano")),
        "um": (1e-6, "micron", "microns", *_metric("micro")),
        "mm": (1e-3, *_metric("milli")),
        "cm": (1e-2, *_metric("centi")),
        "m": (1.0, *_metric("")),
        "inch": (0.0254, "in", "inches"),
    },
)


def known_unit(text: str) -> str | None:
    """Our spelling of a unit of moduli or of conductivity."""
    return MODULI.name(text) or CONDUCTIVITIES.name(text)


def split_unit(text: str) -> tuple[str, str]:
    """The number that begins `text`, which may be written as 2.1 x 10^5, and what follows it."""
    if len(text) > _MAX_LENGTH:
        return text, ""
    text = _POWER_OF_TEN.sub("e", text.strip())
    parts = _NUMBER_AND_UNIT.fullmatch(text)
    return (parts[1], parts[2]) if parts else (text, "")


def quantity(value: Any, units: Units | None = MODULI, *, decimal_mark: str | None = ".") -> Quantity:
    """A number, or its text, which may end in one of `units`, as "3.1 GPa" does. With None it takes no unit."""
    if isinstance(value, bool) or not isinstance(value, str | int | float):
        raise ValueError(f"{value!r:.60} is not a finite number.")
    if not isinstance(value, str):
        return Quantity(parse_number(repr(value if isinstance(value, int) else float(value))))
    number, unit = split_unit(value)
    if unit and units is None:
        raise ValueError(f"{value!r} is not a finite number. Give this constant without a unit.")
    return Quantity(parse_number(number, decimal_mark=decimal_mark), units.require(unit) if units and unit else None)
