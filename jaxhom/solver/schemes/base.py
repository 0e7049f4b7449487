"""What a discretization provides to the solver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhom._base.pytrees import STATIC
from jaxhom.solver.algebra import Vector, grid_mean
from jaxhom.solver.schemes.physics import Physics

BOUNDARIES = "periodic", "mirror", "affine"

# Strain or stress as [mode][component]. Mode 0 is the mean over a voxel; the others are its variation inside the
# voxel, scaled so that the energy is the plain sum over modes. A component that vanishes is the number 0.
Modes = list[list[Any]]
# The axes whose mirrors reverse a load. They select its conditions on the faces of a mirrored cell.
Parity = Bool[Array | np.ndarray, " 3"]


@dataclass(frozen=True, eq=False)
class Scheme(ABC):
    """A discrete gradient D on a grid of voxels, its transpose and its Fourier symbol."""

    spacing: Float[Array, "3"]
    shape: tuple[int, ...] = field(metadata=STATIC)
    physics: Physics = field(metadata=STATIC)
    boundary: str = field(default="periodic", metadata=STATIC)

    # Whether CG settles at a pace that its history foretells when a phase is void or nearly so.
    serves_voids: ClassVar[bool]
    boundaries: ClassVar[tuple[str, ...]]
    # Arrays of the cell's size that one elastic load case holds while it is solved.
    workspace: ClassVar[int]

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes along which fields can vary. Along the others the cell has no faces."""
        return tuple(axis for axis in range(3) if self.shape[axis] > 1)

    @property
    def voxels(self) -> int:
        return math.prod(self.shape)

    @property
    def modes(self) -> list[tuple[int, ...]]:
        """For each mode, the axes along which it varies inside a voxel."""
        return [()]

    @property
    def parities(self) -> Bool[np.ndarray, "strains 3"]:
        """The parity of each unit load. Loads of unlike parity do no work on each other."""
        return self.physics.parity() & (self.boundary == "mirror") & (np.array(self.shape) > 1)

    @abstractmethod
    def zeros(self) -> Vector:
        """The unknowns of a cell at rest."""

    def corners(self, u: Vector) -> Vector:
        """The unknowns as `strain` reads them."""
        return u

    @abstractmethod
    def strain(self, corners: Vector) -> Modes:
        """D u."""

    @abstractmethod
    def force(self, stress: Modes) -> Vector:
        """D^T stress."""

    @abstractmethod
    def symbols(self) -> list[list[Any]]:
        """D in Fourier space as [mode][axis], real after a phase common to each mode is removed."""

    @abstractmethod
    def convolve(self, multiply: Callable[[Vector], Vector], u: Vector, parity: Parity) -> Vector:
        """Apply a real linear map of each frequency's components."""

    @abstractmethod
    def displacement(self, u: Vector) -> Vector:
        """The fluctuation at each voxel's lowest corner."""

    def extend(self, voxels: Array) -> Array:
        """Per-voxel values [x, y, z, ...] laid out as strains are."""
        return voxels

    def confine(self, extended: Array) -> Array:
        """`extended`, with 0 beyond the faces of a cell that is not periodic."""
        return extended

    def interior(self, extended: Array) -> Array:
        """The inverse of `extend`."""
        return extended

    def mean(self, extended: Array) -> Array:
        return grid_mean(self.interior(extended))
