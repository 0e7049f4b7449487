"""The trigonometric Galerkin scheme of Moulinec and Suquet, which the paper uses."""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhom._base.pytrees import pytree
from jaxhom.solver.algebra import Vector
from jaxhom.solver.devices.xla import side_by_side
from jaxhom.solver.schemes.base import Modes, Multiply, Parity, Scheme
from jaxhom.solver.schemes.waves import irfft, rfft, spectrum_frequencies, spectrum_shape


@pytree
@dataclass(frozen=True, eq=False)
class Fourier(Scheme):
    """Unknowns are [real, imaginary] parts of the spectrum, scaled so that dot products equal those on the grid.

    On an even axis the Nyquist frequency has no sign, and so no direction when combined with another frequency.
    Those waves are left out. The wave along the axis alone is kept, which makes laminates exact.
    """

    serves_voids = False
    global_waves = True
    workspace = 35

    def zeros(self) -> Vector:
        return (jnp.zeros((2, *spectrum_shape(self.shape)), self.spacing.dtype),) * self.physics.components

    def strain(self, corners: Vector) -> Modes:
        (q,), phase = self.symbols(), self._phase() / self._scale()
        spectra = [jax.lax.complex(*component) * phase for component in corners]
        terms = [[q[axis] * spectra[i] for i, axis in pairs if axis in self.axes] for pairs in self.physics.terms]
        strains = iter(side_by_side(self._irfft, [sum(parts[1:], parts[0]) for parts in terms if parts]))
        return [[next(strains) if parts else 0 for parts in terms]]

    def force(self, stress: Modes) -> Vector:
        if not self.axes:
            return self.zeros()
        (q,), phase = self.symbols(), self._phase().conj() * self._scale()
        spectra = side_by_side(rfft, stress[0][: self.physics.derivatives])
        forces = [
            phase * sum(q[axis] * spectra[self.physics.row(i, axis)] for axis in self.axes)
            for i in range(self.physics.components)
        ]
        return tuple(jnp.stack([force.real, force.imag]) for force in forces)

    def symbols(self) -> list[list[Any]]:
        k = [jnp.asarray(a, self.spacing.dtype) for a in spectrum_frequencies(self.shape)]
        kept = (sum(abs(a) == 0.5 for a in k) == 0) | (sum(a != 0 for a in k) == 1)
        return [[jnp.where(kept, 2 * np.pi * a / self.spacing[axis], 0) for axis, a in enumerate(k)]]

    def convolve(self, multiply: Multiply, u: Vector, parity: Parity) -> tuple[Vector, Array]:
        result = multiply(u)
        return result, self.dot(u, result)

    def displacement(self, u: Vector) -> Vector:
        return tuple(self._irfft(jax.lax.complex(*component) / self._scale()) for component in u)

    def _irfft(self, spectrum: Array) -> Array:
        return irfft(spectrum, self.shape)

    def _phase(self) -> Array:
        """The derivative's factor i, and the shift from a voxel's corner to its center."""
        dtype = jnp.result_type(self.spacing.dtype, 1j)
        shifts = [np.exp(1j * np.pi * k).astype(dtype) for k in spectrum_frequencies(self.shape)]
        # The barrier keeps the compiler from folding the product into a constant of the cell's size.
        return jax.lax.optimization_barrier(jnp.asarray(1j, dtype)) * shifts[0] * shifts[1] * shifts[2]

    def _scale(self) -> np.ndarray:
        """Most frequencies of a real transform also stand for their mirror image."""
        k = spectrum_frequencies(self.shape)[self.axes[-1] if self.axes else 0]
        return np.sqrt(np.where((k == 0) | (k == 0.5), 1, 2) / math.prod(self.shape)).astype(self.spacing.dtype)
