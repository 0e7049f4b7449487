"""What a discretization provides to the solver."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhom._base.pytrees import STATIC
from jaxhom.solver.algebra import Vector, dot, grid_mean
from jaxhom.solver.devices.slabs import Slabs, total
from jaxhom.solver.schemes.physics import Physics

BOUNDARIES = "periodic", "mirror", "affine"

# Strain or stress as [mode][component]. Mode 0 is the mean over a voxel; the others are its variation inside the
# voxel, scaled so that the energy is the plain sum over modes. A component that vanishes is the number 0.
Modes = list[list[Any]]
# The axes whose mirrors reverse a load. They select its conditions on the faces of a mirrored cell.
Parity = Bool[Array | np.ndarray, " 3"]
# A real linear map of the components at each frequency; or at those in some rows, which are its second argument.
Multiply = Callable[..., Vector]


@dataclass(frozen=True, eq=False)
class Scheme(ABC):
    """A discrete gradient D on a grid of voxels, its transpose and its Fourier symbol."""

    spacing: Float[Array, "3"]
    shape: tuple[int, ...] = field(metadata=STATIC)
    physics: Physics = field(metadata=STATIC)
    boundary: str = field(default="periodic", metadata=STATIC)
    slabs: Slabs | None = field(default=None, metadata=STATIC)

    # Whether CG settles at a pace that its history foretells when a phase is void or nearly so.
    serves_voids: ClassVar[bool]
    # Whether it serves periodic cells on one device, and no others.
    global_waves: ClassVar[bool]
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
    def held(self) -> tuple[int, ...]:
        """The shape of the voxels on one device."""
        return self.slabs.local(self.shape) if self.slabs else self.shape

    @property
    def modes(self) -> list[tuple[int, ...]]:
        """For each mode, the axes along which it varies inside a voxel."""
        return [()]

    @property
    def parities(self) -> Bool[np.ndarray, "strains 3"]:
        """The parity of each unit load."""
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
    def convolve(self, multiply: Multiply, u: Vector, parity: Parity) -> tuple[Vector, Array]:
        """`multiply` applied to the waves of `u`, and the product of that with `u`."""

    @abstractmethod
    def displacement(self, u: Vector) -> Vector:
        """The fluctuation at each voxel's lowest corner."""

    def surround(self, voxels: Array) -> Array:
        """Per-voxel values [x, y, z, ...] with a layer of their neighbors. Beyond a face, that is their image."""
        periodic, slabs = self.boundary == "periodic", self.slabs
        layers = [(int(axis in self.axes and not (slabs and axis == slabs.axis)),) * 2 for axis in range(voxels.ndim)]
        voxels = jnp.pad(voxels, layers, mode="wrap" if periodic else "edge")
        if slabs is None:
            return voxels
        surrounded = slabs.with_neighbors(voxels)
        if periodic:
            return surrounded
        # The plane beyond the last face is part of the slabs already.
        before, first = (jax.lax.slice_in_dim(surrounded, k, k + 1, axis=slabs.axis) for k in (0, 1))
        image = jnp.where(slabs.positions().min() == 0, first, before)
        return jax.lax.dynamic_update_slice_in_dim(surrounded, image, 0, slabs.axis)

    def extend(self, voxels: Array) -> Array:
        """Per-voxel values [x, y, z, ...] laid out as strains are."""
        return voxels

    def confine(self, extended: Array) -> Array:
        """`extended`, with 0 beyond the faces of a cell that is not periodic, and in spare planes."""
        return extended

    def interior(self, extended: Array) -> Array:
        """The inverse of `extend`."""
        return extended

    def real(self) -> Array | bool:
        """Which of this device's voxels are the cell's, and not spare."""
        return self.slabs.positions() < self.shape[self.slabs.axis] if self.slabs else True

    def total(self, value: Any) -> Any:
        """A sum over the cell, from that over this device's part of it."""
        return total(self.slabs, value)

    def dot(self, a: Vector, b: Vector) -> Float[Array, ""]:
        return self.total(dot(a, b))

    def average(self, voxels: Float[Array, "*batch x y z"]) -> Float[Array, "*batch"]:
        if self.slabs is None:
            return grid_mean(voxels)
        return self.total(grid_mean(jnp.where(self.real(), voxels, 0))) * (math.prod(self.held) / self.voxels)

    def mean(self, extended: Array) -> Array:
        return self.average(self.interior(extended))
