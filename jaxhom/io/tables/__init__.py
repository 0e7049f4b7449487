"""Tables of materials. A format is one module with `read(path) -> Phases` and one line in `_READERS`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from jaxhom._base.files import PathLike
from jaxhom.io.constants import material_from_constants
from jaxhom.io.tables import csv, damask, fans, toml
from jaxhom.io.tables.phases import CONDUCTIVITY, Phases, located

_READERS: dict[str, Callable[[Path], Phases]] = {
    ".toml": toml.read,
    **dict.fromkeys((".csv", ".tsv", ".txt"), csv.read),
    ".json": fans.read,
    **dict.fromkeys((".yaml", ".yml"), damask.read),
}


def read_materials(path: PathLike) -> dict[int, Any]:
    """The material of each label, from a TOML or CSV table, a FANS input or a DAMASK material.yaml."""
    phases = read_phases(path)
    with located(str(path)):
        return materials_of(phases)


def read_conductivities(path: PathLike) -> dict[int, float]:
    """The conductivity of each label, from a TOML or CSV table or a thermal FANS input."""
    phases = read_phases(path)
    with located(str(path)):
        return conductivities_of(phases)


def read_phases(path: PathLike) -> Phases:
    path = Path(path)
    if path.suffix.lower() not in _READERS:
        raise ValueError(f"{path} has no known suffix for a table of materials. Use one of {' '.join(_READERS)}.")
    phases = _READERS[path.suffix.lower()](path)
    if not phases:
        raise ValueError(f"{path} lists no phase. Give each label of the image its constants.")
    return phases


def materials_of(phases: Phases) -> dict[int, Any]:
    materials = {}
    for label, constants in sorted(phases.items()):
        with located(f"Phase {label}"):
            materials[label] = material_from_constants({k: v for k, v in constants.items() if k != CONDUCTIVITY})
    return materials


def conductivities_of(phases: Phases) -> dict[int, float]:
    for label, constants in phases.items():
        if CONDUCTIVITY not in constants:
            raise ValueError(f"Phase {label} has no conductivity. Give it one, as in {CONDUCTIVITY}=80.4.")
    return {label: constants[CONDUCTIVITY] for label, constants in sorted(phases.items())}
