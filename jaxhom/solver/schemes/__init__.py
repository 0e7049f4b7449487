"""Discretizations, by name."""

from jaxhom.solver.schemes.base import Scheme
from jaxhom.solver.schemes.elements import Hex8, Rotated, Stabilized
from jaxhom.solver.schemes.fourier import Fourier

# "auto" is the stabilized scheme, with as much hourglass control as the cell's pores call for.
SCHEMES: dict[str, type[Scheme]] = {
    "auto": Stabilized,
    "rotated": Rotated,
    "fourier": Fourier,
    "hex8": Hex8,
    "stabilized": Stabilized,
}


def scheme_named(name: str) -> type[Scheme]:
    if name not in SCHEMES:
        raise ValueError(f"scheme must be one of {', '.join(map(repr, SCHEMES))}; got {name!r}.")
    return SCHEMES[name]
