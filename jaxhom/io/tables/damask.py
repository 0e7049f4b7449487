"""The elastic constants and grain orientations of DAMASK's material.yaml. Label n is entry n of `material`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxhom._base.text import read_text
from jaxhom.io.tables.phases import Phases, located, named_numbers, upper_triangle
from jaxhom.materials.phases import rotate

_CUBIC = ("C_11", "C_12", "C_44")
_LATTICES = {"cF": _CUBIC, "cI": _CUBIC, "hP": (*_CUBIC, "C_13", "C_33"), "tI": (*_CUBIC, "C_13", "C_33", "C_66")}


def read(path: Path) -> Phases:
    import yaml

    text = read_text(path)
    with located(str(path)):
        try:
            document = yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
            return _grains(document["material"], document["phase"])
        except yaml.YAMLError as error:
            raise ValueError(f"This is not valid YAML. {' '.join(str(error).split())}.") from error
        except KeyError as error:
            raise ValueError(f"The entry {error} of a DAMASK material file is missing.") from error
        except (TypeError, AttributeError) as error:
            raise ValueError(f"This is not laid out as a DAMASK material file ({error}).") from error


def _grains(entries: list[Mapping[str, Any]], definitions: Mapping[str, Any]) -> Phases:
    from scipy.spatial.transform import Rotation

    crystals, quaternions = [], []
    for label, entry in enumerate(entries):
        with located(f"Material {label}"):
            if len(entry["constituents"]) != 1:
                raise ValueError(f"It has {len(entry['constituents'])} constituents; a voxel here holds exactly one.")
            constituent = entry["constituents"][0]
            quaternion = np.array(constituent["O"], float)
            if quaternion.shape != (4,) or not abs(np.linalg.norm(quaternion) - 1) < 1e-3:
                raise ValueError(f"Its orientation O = {quaternion.tolist()} is not a unit quaternion.")
            crystals.append(_crystal(definitions[constituent["phase"]]))
            quaternions.append(quaternion)
    if not crystals:
        return {}
    # O = (w, x, y, z) takes sample to lattice coordinates, passively and with P = -1. Read with Hamilton's product,
    # as SciPy reads (x, y, z, w), the same four numbers are the active rotation of the crystal.
    rotations = Rotation.from_quat(np.roll(quaternions, -1, axis=1)).as_matrix()
    with jax.enable_x64():
        grains = np.asarray(rotate(np.array(crystals), rotations).stiffness)
    return {label: upper_triangle(grain) for label, grain in enumerate(grains)}


def _crystal(phase: Mapping[str, Any]) -> np.ndarray:
    """The stiffness in the lattice's axes, c along z, at the reference temperature."""
    lattice, elastic = phase["lattice"], phase["mechanical"]["elastic"]
    if lattice not in _LATTICES or elastic["type"] != "Hooke":
        raise ValueError(f"Its phase is {elastic['type']} on {lattice}, not Hooke on one of {', '.join(_LATTICES)}.")
    # PyYAML takes 106.75e9 for text, since its exponent has no sign.
    c = named_numbers((key, elastic[key]) for key in _LATTICES[lattice])
    c13, c33 = c.get("C13", c["C12"]), c.get("C33", c["C11"])
    c66 = (c["C11"] - c["C12"]) / 2 if lattice == "hP" else c.get("C66", c["C44"])
    stiffness = np.diag([0.0, 0.0, 0.0, c["C44"], c["C44"], c66])
    stiffness[:3, :3] = [[c["C11"], c["C12"], c13], [c["C12"], c["C11"], c13], [c13, c13, c33]]
    return stiffness
