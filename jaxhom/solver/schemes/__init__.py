"""Discretizations, by name."""

from jaxhom.solver.schemes.base import Scheme
from jaxhom.solver.schemes.elements import Hex8, Rotated
from jaxhom.solver.schemes.fourier import Fourier

SCHEMES: dict[str, type[Scheme]] = {"rotated": Rotated, "fourier": Fourier, "hex8": Hex8}


def scheme_named(name: str) -> type[Scheme]:
    if name not in SCHEMES:
        raise ValueError(f"scheme must be one of {', '.join(map(repr, SCHEMES))}; got {name!r}.")
    return SCHEMES[name]
