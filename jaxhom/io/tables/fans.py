"""The materials, the laws and the element type of a FANS input file."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxhom._base.text import read_json
from jaxhom.io.tables.phases import Phases, add_phase, located, named_quantities, upper_triangle
from jaxhom.io.tables.titles import CONDUCTIVITY, laws_wanted
from jaxhom.io.units import quantity

_SCHEMES = {"HEX8": "hex8", "HEX8R": "rotated"}


def _triclinic(given: Mapping[str, Any]) -> dict[str, float]:
    """FANS's C_ij are Mandel components in the order 11, 22, 33, 12, 13, 23."""
    keys = [[f"C_{min(i, j)}{max(i, j)}" for j in range(1, 7)] for i in range(1, 7)]
    mandel = np.array([[given[key] for key in row] for row in keys], float)
    ours, weights = [0, 1, 2, 5, 4, 3], np.sqrt([1, 1, 1, 2, 2, 2])
    voigt = mandel[np.ix_(ours, ours)] / np.outer(weights, weights)
    return {name: entry.number for name, entry in upper_triangle(voigt).items()}


def _isotropic(given: Mapping[str, Any]) -> dict[str, Any]:
    return {"K": given["bulk_modulus"], "G": given["shear_modulus"]}


def _plastic(given: Mapping[str, Any]) -> dict[str, Any]:
    return {"yield_stress": given["yield_stress"], "hardening": given["isotropic_hardening_parameter"]}


def _viscoplastic(given: Mapping[str, Any]) -> dict[str, Any]:
    """FANS's viscosity relates the norms of tensors, and ours the equivalent stress and strain."""
    return _plastic(given) | {
        "kinematic": given["kinematic_hardening_parameter"],
        "viscosity": 1.5 * given["viscosity"],
    }


def _renamed(**names: str) -> Callable[[Mapping[str, Any]], dict[str, Any]]:
    return lambda given: {ours: given[theirs] for ours, theirs in names.items()}


_SATURATION = _renamed(saturation_stress="saturation_stress", saturation_rate="saturation_exponent")
_LINE = _renamed(yield_stress="yield_stress", hardening="hardening_parameter")
_POWER = _renamed(yield_stress="yield_stress", exponent="hardening_exponent", reference_strain="eps_0")
# What each law has beside its isotropic elasticity.
_LAWS: dict[str, Callable[[Mapping[str, Any]], dict[str, Any]]] = {
    "J2PlasticityNew_LinearIsotropicHardening": _plastic,
    "J2ViscoPlastic_LinearIsotropicHardening": _viscoplastic,
    "J2ViscoPlastic_NonLinearIsotropicHardening": lambda given: _viscoplastic(given) | _SATURATION(given),
    "PseudoPlasticLinearHardening": lambda given: _LINE(given) | {"secant": 1},
    "PseudoPlasticNonLinearHardening": lambda given: _POWER(given) | {"secant": 1},
    "CompressibleNeoHookean": lambda given: {},
    "SaintVenantKirchhoff": lambda given: {"kirchhoff": 1},
}
_MODELS: dict[str, Callable[[Mapping[str, Any]], dict[str, Any]]] = {
    "LinearElasticIsotropic": _isotropic,
    "LinearElasticTriclinic": _triclinic,
    "LinearThermalIsotropic": lambda given: {CONDUCTIVITY: given["conductivity"]},
}


def read(path: Path) -> Phases:
    document = read_json(path)
    phases: Phases = {}
    with located(str(path)):
        try:
            # Older inputs have one material model, at the top level, for the labels 0, 1, ...
            for group in [document] if "matmodel" in document else document["materials"]:
                _add_group(phases, group)
        except KeyError as error:
            raise ValueError(f"The entry {error} of a FANS input is missing.") from error
        except (TypeError, AttributeError, IndexError) as error:
            raise ValueError(f"The materials are not laid out as in a FANS input ({error}).") from error
    return phases


def _add_group(phases: Phases, group: Mapping[str, Any]) -> None:
    model = group["matmodel"]
    if model not in (known := [*_MODELS, *_LAWS]):
        raise ValueError(f"The material model {model!r} is not among those that jaxhom reads: {', '.join(known)}.")
    if model in _LAWS and not laws_wanted.get():
        raise ValueError(f"The material model {model!r} is not linear. Use jaxhom simulate for its curve.")
    lists = {name: values for name, values in group["material_properties"].items() if name != "time_step"}
    labels = group.get("phases", range(max(map(len, lists.values()), default=0)))
    for name, values in lists.items():
        if len(values) != len(labels):
            raise ValueError(f"{name} has {len(values)} values for {len(labels)} phases. Give one for each.")
    for index, label in enumerate(labels):
        given = {name: values[index] for name, values in lists.items()}
        beyond = {name: quantity(value) for name, value in _LAWS[model](given).items()} if model in _LAWS else {}
        add_phase(phases, label, named_quantities(_MODELS.get(model, _isotropic)(given).items()) | beyond)


def read_scheme(path: Path, *, for_laws: bool = False) -> str:
    """Our scheme for the input's finite elements."""
    element = str(read_json(path).get("FE_type", "HEX8"))
    if for_laws and element == "BBAR":
        return "bbar"
    if element not in _SCHEMES:
        raise ValueError(f"{path} asks for {element} elements, which jaxhom lacks. Choose with --scheme hex8|rotated.")
    return _SCHEMES[element]
