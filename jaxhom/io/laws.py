"""From named constants, as users type them, to a law of `jh.laws`."""

import re
from collections.abc import Mapping
from typing import Any

from jaxhom import laws
from jaxhom.io.constants import material_from_constants
from jaxhom.io.names import folded
from jaxhom.laws.secant import Secant
from jaxhom.materials.checks import namespace
from jaxhom.materials.phases import Isotropic

# The first five may be numbered, as the rows of a table or the terms of a series.
_SPELLINGS = {
    "yield_stress": r"(?:yield(?:stress|strength)?|sigmay)",
    "plastic_strain": r"plasticstrain",
    "relaxation_time": r"(?:relaxationtime|tau)",
    "shear_share": r"shearshare",
    "bulk_share": r"bulkshare",
    "hardening": r"(?:isotropic)?hardening(?:modulus)?",
    "kinematic": r"kinematic(?:hardening)?(?:modulus)?",
    "saturation_stress": r"saturationstress",
    "saturation_rate": r"saturation(?:rate|exponent)",
    "viscosity": r"viscosity",
    "compression": r"compression|compressiveyield(?:stress|strength)?",
}
LAW_NAMES = tuple(_SPELLINGS)
_NUMBERED = LAW_NAMES[:5]
_STRESSES = ("yield_stress", "hardening", "kinematic", "saturation_stress", "viscosity", "compression")
# What FANS's own models need besides: Saint Venant-Kirchhoff's and the pseudo-plastic ones.
_OF_FANS = ("kirchhoff", "secant", "exponent", "reference_strain")


def find_law_constant(name: str) -> str | None:
    """Our spelling of `name`, such as yield_stress for "Yield strength". None if it is no constant of a law."""
    for ours, pattern in _SPELLINGS.items():
        if found := re.fullmatch(f"(?:{pattern})" + (r"([1-9]\d{0,2})?" if ours in _NUMBERED else "()"), folded(name)):
            return ours + (found[1] or "")
    return None


def is_law_constant(name: str) -> bool:
    """For a name in our spelling."""
    return name.rstrip("0123456789") in (*LAW_NAMES, *_OF_FANS)


def is_stress(name: str) -> bool:
    """Whether the law's constant `name` scales with the unit of stress."""
    return name.rstrip("0123456789") in _STRESSES


def law_from_constants(constants: Mapping[str, Any], *, finite: bool = False) -> Any:
    """The law that the constants define. Elastic ones give a material, or if `finite` and isotropic neo-Hooke."""
    elastic = material_from_constants({name: value for name, value in constants.items() if not is_law_constant(name)})
    own = _with_lists({name: value for name, value in constants.items() if is_law_constant(name)})
    if not own or "kirchhoff" in own:
        return (
            laws.neo_hooke(elastic) if finite and not own and isinstance(elastic, Isotropic) and elastic.G else elastic
        )
    if own.pop("secant", False):
        return Secant(elastic, **own)
    if "relaxation_time" in own and set(own) <= set(_NUMBERED[2:]) and len(own) > 1:
        return laws.prony(elastic, own["relaxation_time"], own.get("shear_share", 0.0), own.get("bulk_share", 0.0))
    if "yield_stress" in own and "compression" in own and set(own) <= {"yield_stress", "compression", "hardening"}:
        return laws.drucker_prager(elastic, **own)
    if "yield_stress" in own and not set(own) & {"compression", *_NUMBERED[2:]}:
        if "plastic_strain" not in own and "yield_stress1" in constants:
            raise ValueError(
                "Numbered yield stresses are a table. Give plastic_strain1, plastic_strain2 and so on too."
            )
        return laws.j2(elastic, **own)
    raise ValueError(
        f"The constants ({', '.join(own)}) do not define a law. Give yield_stress, with any of hardening, kinematic, "
        "viscosity, saturation_stress and saturation_rate | yield_stress, compression and any hardening | "
        "relaxation_time with shear_share or bulk_share."
    )


def _with_lists(constants: Mapping[str, Any]) -> dict[str, Any]:
    """The numbered constants as arrays."""
    found = {name: value for name, value in constants.items() if not name[-1].isdigit()}
    for stem in _NUMBERED:
        given = [name for name in constants if name.rstrip("0123456789") == stem]
        if given and given != [stem]:
            wanted = [f"{stem}{number}" for number in range(1, len(given) + 1)]
            if set(given) != set(wanted):
                raise ValueError(f"Number {stem} from 1 on, without a gap; got {', '.join(given)}.")
            values = [constants[name] for name in wanted]
            found[stem] = namespace(values).asarray(values)
    return found
