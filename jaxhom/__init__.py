"""Differentiable homogenization of voxel cells."""

import importlib
from types import ModuleType
from typing import TYPE_CHECKING

from jaxhom._base.batch import batched
from jaxhom._base.version import __version__
from jaxhom.materials.constants import engineering_constants, isotropic_constants
from jaxhom.materials.estimates import hashin_shtrikman_bounds, mori_tanaka, reuss_bound, voigt_bound
from jaxhom.materials.phases import cubic, isotropic, orthotropic, rotate, transversely_isotropic
from jaxhom.materials.plane import plane_strain, plane_stress
from jaxhom.solver.devices.memory import memory_needed
from jaxhom.solver.effective import conductivity, homogenize, thermal_expansion
from jaxhom.solver.failure import ConvergenceError
from jaxhom.solver.fields import solve
from jaxhom.solver.grids import GridWarning, grid_study
from jaxhom.solver.harmonic import complex_stiffness
from jaxhom.solver.reduced.greedy import reduced_basis
from jaxhom.solver.simulation import simulate

if TYPE_CHECKING:
    from jaxhom import geometry, io, laws, study, surrogate, uq

__all__ = [
    "ConvergenceError",
    "GridWarning",
    "__version__",
    "batched",
    "complex_stiffness",
    "conductivity",
    "cubic",
    "engineering_constants",
    "geometry",
    "grid_study",
    "hashin_shtrikman_bounds",
    "homogenize",
    "io",
    "isotropic",
    "isotropic_constants",
    "laws",
    "memory_needed",
    "mori_tanaka",
    "orthotropic",
    "plane_strain",
    "plane_stress",
    "reduced_basis",
    "reuss_bound",
    "rotate",
    "simulate",
    "solve",
    "study",
    "surrogate",
    "thermal_expansion",
    "transversely_isotropic",
    "uq",
    "voigt_bound",
]


def __getattr__(name: str) -> ModuleType:
    # Subpackages load on first use, as some of them bring in Flax, chaospy or VTK.
    if name in __all__:
        return importlib.import_module(f"jaxhom.{name}")
    raise AttributeError(f"module 'jaxhom' has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
