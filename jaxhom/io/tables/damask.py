"""The elastic constants and grain orientations of DAMASK's material.yaml. Label n is entry n of `material`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxhom._base.limits import MAX_DEPTH, require_at_most, too_deep
from jaxhom._base.text import read_text
from jaxhom.io.constants import material_from_constants
from jaxhom.io.orientations import from_quaternions, turned
from jaxhom.io.tables.phases import Phases, located, upper_triangle
from jaxhom.io.units import quantity

_CUBIC = ("C_11", "C_12", "C_44")
_LATTICES = {"cF": _CUBIC, "cI": _CUBIC, "hP": (*_CUBIC, "C_13", "C_33"), "tI": (*_CUBIC, "C_13", "C_33", "C_66")}
_ROOM_TEMPERATURE = 293.15
_TERMS = {",T": 1, ",T^2": 2, ",T^3": 3, ",T^4": 4}
_MAX_REPEATED = 10**7


def read(path: Path) -> Phases:
    import yaml

    # Without YAML's typing, the phase 1 and the key '1' are one name, as they are to DAMASK.
    text, loader = read_text(path), getattr(yaml, "CBaseLoader", yaml.BaseLoader)
    try:
        _require_bounded(yaml.parse(text, loader), path)
        document = yaml.load(text, loader)
    except yaml.YAMLError as error:
        raise ValueError(f"{path} is not valid YAML. {' '.join(str(error).split())}.") from error
    with located(str(path)):
        try:
            return _grains(document["material"], _merged(document["phase"]))
        except KeyError as error:
            raise ValueError(f"The entry {error} of a DAMASK material file is missing.") from error
        except (TypeError, AttributeError) as error:
            raise ValueError(f"This is not laid out as a DAMASK material file ({error}).") from error


def _require_bounded(events: Any, path: Path) -> None:
    """Count nesting and what aliases repeat on the parser's events, which neither recurse nor expand."""
    import yaml

    sizes: dict[str, int] = {}
    opened: list[tuple[str | None, int]] = []
    values = repeated = 0
    for event in events:
        if isinstance(event, yaml.CollectionStartEvent):
            opened.append((event.anchor, values))
            if len(opened) > MAX_DEPTH:
                raise too_deep(path)
        elif isinstance(event, yaml.CollectionEndEvent):
            anchor, before = opened.pop()
            if anchor is not None:
                sizes[anchor] = values - before
        elif isinstance(event, yaml.AliasEvent):
            size = sizes.get(event.anchor or "", 1)
            values, repeated = values + size, repeated + size
            require_at_most(f"The aliases in {path} repeat", repeated, _MAX_REPEATED, "values")
        values += 1


def _merged(mapping: Any, depth: int = 0) -> dict[str, Any]:
    """`mapping` with the entries that its merge key (<<) brings in."""
    if depth > MAX_DEPTH:
        raise ValueError(f"Its merge keys are chained beyond the limit of {MAX_DEPTH}.")
    bases = mapping.get("<<", [])
    entries: dict[str, Any] = {}
    for base in reversed(bases) if isinstance(bases, list) else [bases]:
        entries |= _merged(base, depth + 1)
    return entries | mapping


def _grains(entries: list[Mapping[str, Any]], definitions: Mapping[str, Any]) -> Phases:
    known: dict[str, np.ndarray] = {}
    crystals, quaternions = [], []
    for label, entry in enumerate(entries):
        with located(f"Material {label}"):
            constituents = _merged(entry)["constituents"]
            if len(constituents) != 1:
                raise ValueError(f"It has {len(constituents)} constituents; a voxel here holds exactly one.")
            constituent = _merged(constituents[0])
            quaternion = np.array([_number(part) for part in constituent["O"]])
            if quaternion.shape != (4,) or not abs(np.hypot.reduce(quaternion) - 1) < 1e-3:
                raise ValueError(f"Its orientation O = {quaternion[:9].tolist()} is not a unit quaternion.")
            if (name := constituent["phase"]) not in known:
                known[name] = _crystal(_merged(definitions[name]))
            crystals.append(known[name])
            quaternions.append(quaternion)
    if not crystals:
        return {}
    # O = (w, x, y, z) takes sample to lattice coordinates, passively and with P = -1. Read with Hamilton's product,
    # the same four numbers are the active rotation of the crystal.
    grains = turned(np.array(crystals), from_quaternions(np.array(quaternions)))
    return {label: upper_triangle(grain, "Pa") for label, grain in enumerate(grains)}


def _crystal(phase: Mapping[str, Any]) -> np.ndarray:
    """The stiffness in the lattice's axes, c along z, at room temperature."""
    lattice, elastic = phase["lattice"], _merged(_merged(phase["mechanical"])["elastic"])
    if lattice not in _LATTICES or elastic["type"] != "Hooke":
        kind = f"{elastic['type']!s:.40} on {lattice!s:.40}"
        raise ValueError(f"Its phase is {kind}, not Hooke on one of {', '.join(_LATTICES)}.")
    c = {}
    for key in _LATTICES[lattice]:
        with located(key):
            c[key] = _number(elastic[key])
            for suffix, power in _TERMS.items():
                if key + suffix in elastic:
                    offset = np.float64(_ROOM_TEMPERATURE - _number(elastic["T_ref"]))
                    c[key] += _number(elastic[key + suffix]) * offset**power
    if lattice in ("cF", "cI"):
        # Given by its entries, the tensor stays in double precision.
        c |= {"C_13": c["C_12"], "C_33": c["C_11"], "C_66": c["C_44"]}
    return material_from_constants(c)


def _number(text: Any) -> float:
    return quantity(text, None).number
