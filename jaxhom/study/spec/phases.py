"""A [phase.LABEL] table: elastic constants, those of a law, conductivity and thermal expansion."""

from collections.abc import Collection, Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator

from jaxhom._base.text import near_match
from jaxhom.io.constants import constant_name
from jaxhom.io.laws import LAW_NAMES, find_law_constant, is_law_constant, is_stress
from jaxhom.io.tables.titles import is_remark
from jaxhom.study.spec.values import Quantity, Value

AXES = {"conductivity": ("k1", "k2", "k3"), "expansion": ("alpha1", "alpha2", "alpha3")}
"""The properties beside stiffness, with their names along x, y and z."""
_PROPERTY = {name: whole for whole, axes in AXES.items() for name in (whole, *axes)}
_SPELLINGS = (
    {name: name for name in _PROPERTY}
    | {f"{whole}{name[-1]}": name for whole, axes in AXES.items() for name in axes}
    | {name + name[-1]: name for axes in AXES.values() for name in axes}
    | {"thermalconductivity": "conductivity", "thermalexpansion": "expansion", "alpha": "expansion", "cte": "expansion"}
)


def property_of(name: str) -> str:
    """The property that the constant `name` belongs to."""
    return "law" if is_law_constant(name) else _PROPERTY.get(name, "stiffness")


def is_modulus(name: str) -> bool:
    """Whether the constant `name` has the unit of a stress."""
    return name[0] in "EGKC" or name == "lam" or is_stress(name)


def is_void(phase: Mapping[str, Quantity]) -> bool:
    moduli = [value for name, value in phase.items() if is_modulus(name)]
    return bool(moduli) and all(value.mean == 0 and not value.uncertain for value in moduli)


def properties(phases: Mapping[int, Mapping[str, Quantity]]) -> tuple[str, ...]:
    """The properties that the phases give. A void need give none, and then conducts nothing."""
    solids = {label: set(map(property_of, phase)) - {"law"} for label, phase in phases.items() if not is_void(phase)}
    given = set().union(*solids.values())
    wanted = given | ({"stiffness"} if given != {"conductivity"} else set())
    for label, own in solids.items():
        for missing in sorted(wanted - own):
            what = "elastic constants, such as E and nu" if missing == "stiffness" else missing
            raise ValueError(f"[phase.{label}] has no {what}. Give the same properties for every phase but a void.")
    return tuple(name for name in ("stiffness", *AXES) if name in wanted)


def _name(key: str) -> str:
    folded = key.casefold().replace("_", "").replace(" ", "")
    if folded in _SPELLINGS:
        return _SPELLINGS[folded]
    try:
        return find_law_constant(key) or constant_name(key)
    except ValueError:
        if suggestion := near_match(folded, [*AXES, *LAW_NAMES]):
            raise ValueError(f"{key!r} is not a known property.{suggestion}") from None
        raise


def _named(table: Any) -> Any:
    if isinstance(table, str) and table.casefold() == "void":
        return {"E": 0}
    if not isinstance(table, Mapping):
        raise ValueError("Each phase is a table named after its label, such as [phase.0].")
    entries = []
    given = ((str(key), value) for key, value in table.items())
    for key, value in ((key, value) for key, value in given if find_law_constant(key) or not is_remark(key)):
        if key.casefold() == "void" and value is True:
            entries.append(("E", 0))
        elif (name := _name(key)) in AXES and isinstance(value, list | tuple):
            if len(value) not in (2, 3):
                raise ValueError(f"{key} is one value, two (along x, and across it) or three; got {len(value)}.")
            entries += zip(AXES[name], value, strict=False)
        elif is_law_constant(name) and isinstance(value, list | tuple):
            entries += [(_name(f"{name}{number}"), entry) for number, entry in enumerate(value, 1)]
        else:
            entries.append((name, value))
    named = dict(entries)
    if len(named) < len(entries):
        raise ValueError(f"A constant is given twice among {', '.join(table)}. Keep one of each.")
    if "k" in table and sum(property_of(name) == "stiffness" for name in named) > 2:
        raise ValueError("k stands for the bulk modulus. For a conductivity, write conductivity in full.")
    for whole in AXES:
        _require_one_form(whole, [name for name in named if property_of(name) == whole])
    return named


def _require_one_form(whole: str, given: Collection[str]) -> None:
    first, second, third = AXES[whole]
    if set(given) not in (set(), {whole}, {first, second}, {first, second, third}):
        raise ValueError(
            f"Give {whole} alone; {first} along x and {second} across it; or those and {third}. Got {', '.join(given)}."
        )


Phase = Annotated[dict[str, Value], BeforeValidator(_named)]
