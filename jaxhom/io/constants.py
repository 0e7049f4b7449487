"""From named elastic constants, as users type them, to a material."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from jaxhom._base.text import near_match
from jaxhom.materials.checks import namespace
from jaxhom.materials.phases import cubic, isotropic, orthotropic, transversely_isotropic

_SYMMETRIES: dict[tuple[str, ...], Callable[..., Any]] = {
    ("E", "nu"): isotropic,
    ("K", "G"): isotropic,
    ("lam", "G"): isotropic,
    ("C11", "C12", "C44"): cubic,
    ("E1", "E2", "G12", "nu12", "nu23"): transversely_isotropic,
    ("E1", "E2", "E3", "G12", "G13", "G23", "nu12", "nu13", "nu23"): orthotropic,
}
_ENTRIES = tuple(f"C{i}{j}" for i in range(1, 7) for j in range(i, 7))
_ORTHOTROPIC_ENTRIES = ("C11", "C22", "C33", "C12", "C13", "C23", "C44", "C55", "C66")

NAMES = tuple(dict.fromkeys([*(name for names in _SYMMETRIES for name in names), *_ENTRIES]))
_SPELLINGS = {name.casefold(): name for name in NAMES} | {"lambda": "lam", "mu": "G"}


def constant_name(name: str) -> str:
    """Our spelling of the elastic constant `name`, which may have any letter case and underscores (c_11)."""
    folded = name.strip().casefold().replace("_", "").replace("\N{GREEK SMALL LETTER NU}", "nu")
    if folded not in _SPELLINGS:
        raise ValueError(f"{name!r} is not an elastic constant.{near_match(folded, NAMES)} {_choices()}")
    return _SPELLINGS[folded]


def material_from_constants(constants: Mapping[str, Any]) -> Any:
    """The material that one complete set of named constants defines. Values may be traced or batched."""
    named = {constant_name(name): value for name, value in constants.items()}
    if len(named) < len(constants):
        raise ValueError(f"A constant is given twice among {', '.join(constants)}. Keep one of each.")
    xp = namespace(named)
    if set(named) == {"E"} and xp is np and not np.any(named["E"]):
        return isotropic(**named)
    for names, build in _SYMMETRIES.items():
        if set(named) == set(names):
            return build(**named)
    if set(_ORTHOTROPIC_ENTRIES) <= set(named) <= set(_ENTRIES):
        entries = [named.get(f"C{min(i, j)}{max(i, j)}", 0.0) for i in range(1, 7) for j in range(1, 7)]
        flat = xp.stack(xp.broadcast_arrays(*(xp.asarray(entry, float) for entry in entries)), axis=-1)
        return flat.reshape(*flat.shape[:-1], 6, 6)
    wider = [names for names in (*_SYMMETRIES, _ORTHOTROPIC_ENTRIES) if named and set(named) < set(names)]
    missing = f" Missing: {', '.join(name for name in wider[0] if name not in named)}." if wider else ""
    raise ValueError(f"The constants ({', '.join(named)}) do not define a material.{missing} {_choices()}")


def _choices() -> str:
    sets = " | ".join(", ".join(names) for names in _SYMMETRIES)
    return f"Give one of: {sets} | the upper triangle C11 to C66 | E = 0 for a void."
