"""From named elastic constants, as users type them, to a material."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhom._base.text import near_match
from jaxhom.io.names import ENTRIES, NAMES, find_constant, folded
from jaxhom.materials.checks import demand, namespace
from jaxhom.materials.phases import cubic, isotropic, orthotropic, transversely_isotropic

_Constants = dict[str, Any]

# In the order in which a pair is taken from more than two.
_ISOTROPIC = ("E", "nu", "K", "G", "lam")
_ABOUT_X = ("E1", "E2", "G12", "nu12", "nu23")
_ORTHOTROPIC = ("E1", "E2", "E3", "G12", "G13", "G23", "nu12", "nu13", "nu23")
_CUBIC = ("C11", "C12", "C44")
_ABOUT_Z = ("C11", "C12", "C13", "C33", "C44")
_ORTHOTROPIC_ENTRIES = ("C11", "C22", "C33", "C12", "C13", "C23", "C44", "C55", "C66")
_USUAL = (("E", "nu"), ("K", "G"), ("lam", "G"), _CUBIC, _ABOUT_Z, _ABOUT_X, _ORTHOTROPIC)
# Data sheets round a constant that follows from the others by about this much.
_ROUNDING = 0.02


def constant_name(name: str) -> str:
    """Our spelling of the elastic constant `name`, which may be a symbol in any letter case or spelled out."""
    found = find_constant(name)
    if found is None:
        raise ValueError(f"{name!r:.60} is not an elastic constant.{near_match(folded(name), NAMES)} {_choices()}")
    return found


def material_from_constants(constants: Mapping[str, Any]) -> Any:
    """The material that one complete set of named constants defines. Values may be traced or batched."""
    named = {constant_name(name): value for name, value in constants.items()}
    if len(named) < len(constants):
        raise ValueError(f"A constant is given twice among {', '.join(constants)}. Keep one of each.")
    for build in _isotropic, _from_engineering_constants, _from_entries:
        with np.errstate(all="ignore"):
            material = build(named)
        if material is not None:
            return material
    wider = [names for names in (*_USUAL, _ORTHOTROPIC_ENTRIES) if named and set(named) < set(names)]
    missing = f" Missing: {', '.join(name for name in wider[0] if name not in named)}." if wider else ""
    raise ValueError(f"The constants ({', '.join(named)}) do not define a material.{missing} {_choices()}")


def _isotropic(given: _Constants) -> Any:
    if not given or not set(given) <= set(_ISOTROPIC):
        return None
    moduli = [value for name, value in given.items() if name != "nu"]
    if "E" in given and namespace(given) is np and not any(map(np.any, moduli)) and set(given) != {"E", "nu"}:
        return isotropic(E=given["E"])
    if len(given) < 2:
        return None
    names = [name for name in _ISOTROPIC if name in given]
    pair = {name: given[name] for name in names[:2]}
    material = isotropic(**_usual_pair(pair))
    for name in names[2:]:
        implied = material.K - 2 / 3 * material.G if name == "lam" else getattr(material, name)
        # Near nu = 0.5, the last digit of nu moves K and lam by any factor. There the ratio that they imply decides.
        G = material.G
        K = {"K": given[name], "lam": given[name] + 2 / 3 * G}.get(name)
        same_ratio = K is not None and abs(_over(3 * K - 2 * G, 6 * K + 2 * G) - material.nu) <= _ROUNDING / 4
        _require_agreement(name, given[name], implied, pair, "A cubic crystal takes E1, G12 and nu12", same_ratio)
    return material


def _usual_pair(pair: _Constants) -> _Constants:
    """Any two isotropic constants as two that `isotropic` takes."""
    match pair:
        case {"E": E, "K": K}:
            return {"E": E, "nu": 0.5 - _over(E, K) / 6}
        case {"E": E, "G": G}:
            return {"E": E, "nu": _over(E, G) / 2 - 1}
        case {"E": E, "lam": lam}:
            return {"E": E, "nu": 2 * _over(lam, E + lam + (E * E + 9 * lam * lam + 2 * E * lam) ** 0.5)}
        case {"nu": nu, "K": K}:
            return {"E": 3 * K * (1 - 2 * nu), "nu": nu}
        case {"nu": nu, "G": G}:
            return {"E": 2 * G * (1 + nu), "nu": nu}
        case {"nu": nu, "lam": lam}:
            return {"E": _over(lam, nu) * (1 + nu) * (1 - 2 * nu), "nu": nu}
        case {"K": K, "lam": lam}:
            return {"K": K, "G": 1.5 * (K - lam)}
    return pair


def _from_engineering_constants(given: _Constants) -> Any:
    c = dict(given)
    for i, j in "12", "13", "23":
        stiff, other = c.get(f"E{i}", c.get("E1")), c.get(f"E{j}", c.get("E2") if "E3" not in c else c.get("E1"))
        if f"nu{j}{i}" in c and stiff is not None and other is not None:
            minor = c.pop(f"nu{j}{i}")
            implied = minor * _over(stiff, other)
            _require_agreement(f"nu{i}{j}", c.setdefault(f"nu{i}{j}", implied), implied, {f"nu{j}{i}": minor})
    if not set(c) <= set(_ORTHOTROPIC):
        return None
    if set(c) == set(_ORTHOTROPIC):
        return orthotropic(**c)
    if set(c) == {"E1", "G12", "nu12"}:
        return orthotropic(**{name: c[{"E": "E1", "G": "G12", "n": "nu12"}[name[0]]] for name in _ORTHOTROPIC})
    if {"E1", "E2", "G12", "nu12"} <= set(c) and _close_plane(c, "E2", "23", E3="E2", G13="G12", nu13="nu12"):
        return transversely_isotropic(**{name: c[name] for name in _ABOUT_X})
    if {"E1", "E3", "G13", "nu13"} <= set(c) and _close_plane(c, "E1", "12", E2="E1", G23="G13", nu23="nu13"):
        return orthotropic(**c)
    return None


def _close_plane(c: _Constants, young: str, plane: str, **twins: str) -> bool:
    """Complete `c` for a material that is isotropic in `plane`, unless its constants say that it is not."""
    G, nu = f"G{plane}", f"nu{plane}"
    repeats = [abs(c[name] - c[twin]) <= 1e-6 * abs(c[twin]) for name, twin in twins.items() if name in c]
    if not (G in c or nu in c) or (repeats and not (namespace(repeats) is np and all(map(np.all, repeats)))):
        return False
    if nu not in c:
        c[nu] = _over(c[young], c[G]) / 2 - 1
    implied = _over(c[young], 2 + 2 * c[nu])
    way_out = f"An orthotropic material also takes {', '.join(twins)}"
    _require_agreement(G, c.get(G, implied), implied, {young: c[young], nu: c[nu]}, way_out)
    c |= {name: c[twin] for name, twin in twins.items()} | {G: implied}
    return True


def _from_entries(given: _Constants) -> Any:
    """Crystals have their main axis along z, as their tables do; a fiber has its own along x."""
    c, names = dict(given), set(given)
    if names == set(_CUBIC):
        return cubic(**c)
    if names == {"C11", "C66", "C13", "C33", "C44"}:
        c["C12"] = c["C11"] - 2 * c["C66"]
    if set(_ABOUT_Z) <= set(c) <= {*_ABOUT_Z, "C66", "C14", "C15"} or names == {*_ABOUT_Z, "C66", "C16"}:
        c.setdefault("C66", (c["C11"] - c["C12"]) / 2)
        c14, c15, c16 = (c.get(name, 0.0) for name in ("C14", "C15", "C16"))
        c |= {"C22": c["C11"], "C23": c["C13"], "C55": c["C44"]}
        c |= {"C24": -c14, "C56": c14, "C25": -c15, "C46": -c15, "C26": -c16}
    elif len(names) == 5 and names > {"C11", "C12", "C22"} and len(names & {"C23", "C44"}) == 1:
        if not names & {"C55", "C66"}:
            return None
        c23 = c["C23"] if "C23" in c else c["C22"] - 2 * c["C44"]
        shear = c.get("C55", c.get("C66"))
        c |= {"C33": c["C22"], "C13": c["C12"], "C23": c23, "C44": (c["C22"] - c23) / 2, "C55": shear, "C66": shear}
    if not set(_ORTHOTROPIC_ENTRIES) <= set(c) <= set(ENTRIES):
        return None
    xp = namespace(c)
    entries = [c.get(f"C{min(i, j)}{max(i, j)}", 0.0) for i in range(1, 7) for j in range(1, 7)]
    flat = xp.stack(xp.broadcast_arrays(*(xp.asarray(entry, float) for entry in entries)), axis=-1)
    return flat.reshape(*flat.shape[:-1], 6, 6)


def _over(above: Any, below: Any) -> Any:
    """A quotient that is not finite where Python's numbers would raise, so that the material's own check names it."""
    if isinstance(above, int | float) and isinstance(below, int | float):
        return float(np.float64(above) / below)
    return above / below


def _require_agreement(
    name: str, value: Any, implied: Any, sources: _Constants, way_out: str = "", excused: Any = False
) -> None:
    message = f"{name} disagrees with {' and '.join(sources)}. Which is right? Leave out the other"
    agrees = (abs(value - implied) <= _ROUNDING * abs(implied)) | excused
    demand(agrees, f"{message}. {way_out}" if way_out else message, **sources, **{name: value}, implied=implied)


def _choices() -> str:
    sets = " | ".join(", ".join(names) for names in _USUAL)
    return f"Give one of: {sets} | the upper triangle C11 to C66 | E = 0 for a void."
