"""Acting on nodal fields frequency by frequency, in the waves that suit the faces and the devices."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhom.solver.algebra import Vector, dot
from jaxhom.solver.devices.slabs import Slabs, total
from jaxhom.solver.devices.xla import as_one_batch, fastest_transform, side_by_side
from jaxhom.solver.schemes import halves, waves
from jaxhom.solver.schemes.base import Multiply, Parity


class Convolution(NamedTuple):
    nodes: tuple[int, ...]
    boundary: str
    slabs: Slabs | None

    @property
    def periodic(self) -> bool:
        return self.boundary == "periodic"

    @property
    def transform(self) -> str:
        return fastest_transform(self.nodes) if self.periodic and self.slabs is None else "matrices"

    def frequencies(self) -> list[np.ndarray]:
        """Cycles per voxel along each axis, shaped to broadcast to the amplitudes of the whole cell."""
        if self.transform == "matrices":
            return waves.real_frequencies(self.nodes, self.periodic)
        return (waves.spectrum_frequencies if self.transform == "fft" else halves.frequencies)(self.nodes)

    def apply(self, multiply: Multiply, u: Vector, parity: Parity) -> tuple[Vector, Array]:
        """As `Scheme.convolve`."""
        if self.transform == "fft":
            spectra = side_by_side(waves.rfft, u)
            real, imaginary = multiply(tuple(a.real for a in spectra)), multiply(tuple(a.imag for a in spectra))
            spectra = list(map(jax.lax.complex, real, imaginary))
            result = tuple(side_by_side(functools.partial(waves.irfft, shape=self.nodes), spectra))
            return result, dot(u, result)

        # Held faces hold every component, as the mirror of an odd load holds those along it.
        own = np.eye(3, dtype=bool)[: len(u)] & (len(u) == 3 and self.boundary != "affine")
        if self.transform == "halves":
            return halves.convolve(multiply, u, own)
        odd = jnp.asarray(parity) | (self.boundary == "affine")
        forward, inverse = (functools.partial(transform, odd=odd) for transform in (self._forward, self._inverse))
        work = tuple(as_one_batch(forward, u, own))
        amplitudes = multiply(work)
        return tuple(as_one_batch(inverse, amplitudes, own)), total(self.slabs, dot(work, amplitudes))

    def _forward(self, values: Array, own: Parity, odd: Parity) -> Array:
        if self.slabs is None:
            return waves.along_all_axes(values, self.periodic, own, odd)
        last = self.slabs.axis
        for axis in (axis for axis in range(3) if axis != last):
            values = waves.real_transform(values, axis, self.periodic, own[axis], odd[axis])
        return waves.real_transform(self.slabs.exchanged(values), last, self.periodic, own[last], odd[last])

    def _inverse(self, values: Array, own: Parity, odd: Parity) -> Array:
        if self.slabs is None:
            return waves.along_all_axes(values, self.periodic, own, odd, inverse=True)
        first = self.slabs.axis
        values = waves.real_transform(values, first, self.periodic, own[first], odd[first], inverse=True)
        values = self.slabs.returned(values, self.nodes[self.slabs.crosswise])
        for axis in (axis for axis in range(3) if axis != first):
            values = waves.real_transform(values, axis, self.periodic, own[axis], odd[axis], inverse=True)
        return values
