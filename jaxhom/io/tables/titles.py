"""What the title of a column, or a key, stands for: a property with its unit, or a remark."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import lru_cache
from typing import NamedTuple

from jaxhom._base.text import near_match
from jaxhom.io.constants import constant_name
from jaxhom.io.laws import LAW_NAMES, find_law_constant, is_law_constant, is_stress
from jaxhom.io.names import find_constant, folded
from jaxhom.io.units import CONDUCTIVITIES, MODULI, Units, known_unit

CONDUCTIVITY = "conductivity"
_REMARK = re.compile(
    "(?:phase|material)?name|material|description|comments?|notes?|remarks?|source|references?|colou?r"
    "|(?:mass)?density|rho|\u03c1|(?:volume|vol|weight|mass)?fraction|vf"
)
_CONDUCTIVITY = re.compile("(?:thermal|heat)?conductivity(?:k|lambda)?")
_BRACKETS = re.compile(r"\((?:[^()]|\([^()]*\))*\)?|\[[^\[\]]*\]?")
_MAX_LENGTH = 100
laws_wanted = ContextVar("laws_wanted", default=False)


class Title(NamedTuple):
    """`name` is our spelling of a property, or None. `unit` stays as typed if it is not a known one."""

    words: str
    name: str | None
    unit: str | None


@contextmanager
def with_laws() -> Iterator[None]:
    """Have the tables within give the constants of laws, such as a yield stress, which are otherwise remarks."""
    token = laws_wanted.set(True)
    try:
        yield
    finally:
        laws_wanted.reset(token)


def read_title(title: str) -> Title:
    """The parts of a title such as "Young's modulus (E) [GPa]", "E / GPa", "E in GPa" or "E_GPa"."""
    found = _read_title(title)
    return found._replace(name=found.name or find_law_constant(found.words)) if laws_wanted.get() else found


@lru_cache(1024)
def _read_title(title: str) -> Title:
    title = title[:_MAX_LENGTH]
    words, asides = _BRACKETS.sub(" ", title).strip(), [part.strip("()[] ") for part in _BRACKETS.findall(title)]
    unit = next(filter(None, map(known_unit, asides)), None)
    for gap in re.finditer(r"(?:\sin)?[\s_,/-]+", title) if unit is None else ():
        if unit := "%" if title[gap.end() :] == "%" else known_unit(title[gap.end() :]):
            words = _BRACKETS.sub(" ", title[: gap.start()]).strip()
            break
    name = CONDUCTIVITY if _CONDUCTIVITY.fullmatch(folded(words)) else find_constant(words)
    for aside in asides:
        # The symbol in "Young's modulus (E1)" says more than the words do.
        symbol = find_constant(aside) if name != CONDUCTIVITY and len(words) > 4 else None
        if symbol and (name is None or symbol.startswith(name)):
            name = symbol
        elif unit is None and (aside == "%" or folded(aside) not in ("", "1", "k", "lambda")):
            unit = aside
    if name in ("K", "lam") and unit in CONDUCTIVITIES.sizes:
        name = CONDUCTIVITY
    return Title(words, name, unit)


def is_remark(key: str) -> bool:
    """Whether `key` is a usual entry that takes no part in a solve, such as a name or a density."""
    words = read_title(key).words
    return bool(_REMARK.fullmatch(folded(words)) or (find_law_constant(words) and not laws_wanted.get()))


def require_property(title: Title) -> str:
    if title.name is None and (suggestion := near_match(title.words, [CONDUCTIVITY, *LAW_NAMES])):
        raise ValueError(f"{title.words!r} is not a known property.{suggestion}")
    return title.name or constant_name(title.words)


def units_of(name: str) -> Units | None:
    """The units that the property `name` may have."""
    if is_law_constant(name):
        return MODULI if is_stress(name) else None
    return CONDUCTIVITIES if name == CONDUCTIVITY else None if name.startswith("nu") else MODULI
