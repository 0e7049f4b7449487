"""What a discretization provides to the solver."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom.solver.algebra import Vector
from jaxhom.solver.schemes.physics import Physics

# Strain or stress as [mode][component]. Mode 0 is the mean over a voxel; the others are its variation inside the
# voxel, scaled so that the energy is the plain sum over modes. A component that vanishes is the number 0.
Modes = list[list[Any]]


@dataclass(frozen=True, eq=False)
class Scheme(ABC):
    """A discrete gradient D on a periodic grid, its transpose and its Fourier symbol."""

    spacing: Float[Array, "3"]
    shape: tuple[int, ...] = field(metadata={"static": True})
    physics: Physics = field(metadata={"static": True})

    # Whether CG settles at a pace that its history foretells when a phase is void or nearly so.
    serves_voids: ClassVar[bool]
    # Arrays of the cell's size that one elastic load case holds while it is solved.
    workspace: ClassVar[int]

    @property
    def axes(self) -> tuple[int, ...]:
        """The axes along which fields can vary."""
        return tuple(axis for axis in range(3) if self.shape[axis] > 1)

    @property
    def modes(self) -> list[tuple[int, ...]]:
        """For each mode, the axes along which it varies inside a voxel."""
        return [()]

    @abstractmethod
    def zeros(self) -> Vector:
        """The unknowns of a cell at rest."""

    @abstractmethod
    def strain(self, u: Vector) -> Modes:
        """D u."""

    @abstractmethod
    def force(self, stress: Modes) -> Vector:
        """D^T stress."""

    @abstractmethod
    def symbols(self) -> list[list[Any]]:
        """D in Fourier space as [mode][axis], real after a phase common to each mode is removed."""

    @abstractmethod
    def convolve(self, multiply: Callable[[Vector], Vector], u: Vector) -> Vector:
        """Apply a real linear map of each frequency's components."""

    def displacement(self, u: Vector) -> Vector:
        """The fluctuation at each voxel's lowest corner."""
        return u

    def extend(self, voxels: Array) -> Array:
        """Per-voxel values [x, y, z, ...] laid out as strains are."""
        return voxels

    def interior(self, extended: Array) -> Array:
        """The inverse of `extend`."""
        return extended

    def frequencies(self) -> list[np.ndarray]:
        """Cycles per voxel along each axis, shaped to broadcast to the spectrum of `rfft`."""
        halved = self.axes[-1] if self.axes else None
        along = [np.fft.rfftfreq(n) if axis == halved else np.fft.fftfreq(n) for axis, n in enumerate(self.shape)]
        return list(np.meshgrid(*along, indexing="ij", sparse=True))

    def rfft(self, values: Array) -> Array:
        if not self.axes:
            return values + 0j
        return jnp.fft.rfftn(values.squeeze(self._flat)).reshape(self._spectral_shape)

    def irfft(self, spectrum: Array) -> Array:
        if not self.axes:
            return spectrum.real
        return jnp.fft.irfftn(spectrum.squeeze(self._flat), [self.shape[a] for a in self.axes]).reshape(self.shape)

    @property
    def _flat(self) -> tuple[int, ...]:
        return tuple(axis for axis in range(3) if axis not in self.axes)

    @property
    def _spectral_shape(self) -> tuple[int, ...]:
        return tuple(k.size for k in self.frequencies())
