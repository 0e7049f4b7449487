"""Trilinear voxel elements, integrated at their center ("rotated") or exactly ("hex8").

Inside a voxel, with coordinates in [-1, 1], the gradient is a sum of the orthogonal monomials 1, x, y, z, yz, xz
and xy. A mode is the set of axes in one monomial; its mean square is 3^-len(mode).
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhom._base.pytrees import pytree
from jaxhom.solver.algebra import Vector
from jaxhom.solver.devices.xla import fenced, side_by_side
from jaxhom.solver.schemes.base import Modes, Scheme


class _Elements(Scheme):
    """Unknowns at the voxels' corners. Strains carry a layer of ghost voxels, so forces need no second padding."""

    serves_voids = True
    degree: ClassVar[int]

    @property
    def modes(self) -> list[tuple[int, ...]]:
        degrees = range(min(self.degree, max(len(self.axes) - 1, 0)) + 1)
        return [mode for degree in degrees for mode in itertools.combinations(self.axes, degree)]

    def zeros(self) -> Vector:
        return (jnp.zeros(self.shape, self.spacing.dtype),) * self.physics.components

    def strain(self, u: Vector) -> Modes:
        padded = fenced(lambda: [self._wrap(component) for component in u])
        return [
            [_total([self._derivative(padded[i], mode, axis) for i, axis in pairs]) for pairs in self.physics.terms]
            for mode in self.modes
        ]

    def force(self, stress: Modes) -> Vector:
        def component(i: int) -> Array:
            terms = [
                self._derivative(values[self.physics.row(i, axis)], mode, axis, sign=-((-1) ** len(mode)))
                for mode, values in zip(self.modes, stress, strict=True)
                for axis in self.axes
            ]
            return _total(terms)

        if not self.axes:
            return self.zeros()
        return fenced(lambda: tuple(map(component, range(self.physics.components))))

    def symbols(self) -> list[list[Any]]:
        dtype, k = self.spacing.dtype, self.frequencies()
        sin = [np.sin(np.pi * a).astype(dtype) for a in k]
        # Exact zeros mark the hourglass modes, which have no strain and so no equation.
        cos = [np.where(abs(a) == 0.5, 0, np.cos(np.pi * a)).astype(dtype) for a in k]

        def symbol(mode: tuple[int, ...], axis: int) -> Any:
            factors = [sin[b] if b == axis or b in mode else cos[b] for b in range(3)]
            return 0 if axis in mode else math.prod(factors, start=2 * 3 ** (-len(mode) / 2) / self.spacing[axis])

        return [[symbol(mode, axis) for axis in range(3)] for mode in self.modes]

    def convolve(self, multiply: Callable[[Vector], Vector], u: Vector) -> Vector:
        spectra = side_by_side(self.rfft, u)
        real, imaginary = multiply(tuple(a.real for a in spectra)), multiply(tuple(a.imag for a in spectra))
        return tuple(side_by_side(self.irfft, list(map(jax.lax.complex, real, imaginary))))

    def extend(self, voxels: Array) -> Array:
        return jnp.pad(voxels, [(int(axis in self.axes), 0) for axis in range(voxels.ndim)], mode="wrap")

    def interior(self, extended: Array) -> Array:
        return extended[tuple(slice(int(axis in self.axes), None) for axis in range(3))]

    def _wrap(self, values: Array) -> Array:
        """Periodic padding in one pass over memory, by gathering whole rows; `jnp.pad` takes a pass per axis."""
        if 2 in self.axes:
            values = jnp.concatenate([values[..., -1:], values, values[..., :1]], 2)
        i, j = (np.arange(-1, n + 1) % n if n > 1 else np.zeros(1, int) for n in self.shape[:2])
        rows = (i[:, None] * self.shape[1] + j).astype(np.int32)
        return values.reshape(-1, values.shape[2]).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)

    def _derivative(self, values: Array, mode: tuple[int, ...], axis: int, sign: int = 1) -> Any:
        """The part in `mode` of the derivative along `axis`, between the points that `values` lie on."""
        if axis in mode or axis not in self.axes:
            return 0
        weight = sign * 2 ** (1 - len(self.axes)) * 3 ** (-len(mode) / 2)
        return _corner_sum(values, self.axes, (*mode, axis)) * (weight / self.spacing[axis])


@functools.partial(jax.jit, static_argnums=(1, 2), inline=True)
def _corner_sum(values: Array, axes: tuple[int, ...], odd: tuple[int, ...]) -> Array:
    """Sum over the corners of each cell of a grid, differenced along the axes in `odd`."""
    size = [n - (axis in axes) for axis, n in enumerate(values.shape)]

    def partial_sum(start: tuple[int, ...]) -> Array:
        axis = len(start)
        if axis == 3:
            return jax.lax.slice(values, start, [a + n for a, n in zip(start, size, strict=True)])
        if axis not in axes:
            return partial_sum((*start, 0))
        return (jax.lax.sub if axis in odd else jax.lax.add)(partial_sum((*start, 1)), partial_sum((*start, 0)))

    return partial_sum(())


def _total(terms: list[Any]) -> Any:
    return functools.reduce(operator.add, [term for term in terms if not isinstance(term, int)] or [0])


@pytree
@dataclass(frozen=True, eq=False)
class Rotated(_Elements):
    """Willot's rotated finite differences, which are voxel elements with one integration point."""

    degree = 0
    workspace = 22


@pytree
@dataclass(frozen=True, eq=False)
class Hex8(_Elements):
    """Fully integrated voxel elements."""

    degree = 2
    workspace = 48
