"""Trilinear voxel elements, integrated at their center ("rotated", "stabilized") or exactly ("hex8").

Inside a voxel, with coordinates in [-1, 1], the gradient is a sum of the orthogonal monomials 1, x, y, z, yz, xz
and xy. A mode is the set of axes in one monomial; its mean square is 3^-len(mode).

A cell with faces is stored as a periodic one with one more layer of voxels, which is void and keeps the faces apart.
Only the waves of `convolve` know which nodes on the faces are held.
"""

import functools
import itertools
import math
import operator
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhom._base.pytrees import pytree
from jaxhom.materials.voigt import matmul
from jaxhom.solver.algebra import Vector, grid_mean
from jaxhom.solver.devices.xla import fenced
from jaxhom.solver.schemes.base import Modes, Multiply, Parity, Scheme
from jaxhom.solver.schemes.convolution import Convolution

# For each component, values on the voxels by the axes along which they alternate over a voxel's corners.
Patterns = list[dict[tuple[int, ...], Array]]


class Elements(Scheme):
    """Unknowns at the voxels' corners. Strains carry a layer of ghost voxels, so forces need no second padding."""

    serves_voids = True
    global_waves = False
    degree: ClassVar[int]

    @property
    def modes(self) -> list[tuple[int, ...]]:
        return self._modes_up_to(self.degree)

    @property
    def nodes(self) -> tuple[int, ...]:
        return tuple(n + (n > 1 and self.boundary != "periodic") for n in self.shape)

    def zeros(self) -> Vector:
        return (jnp.zeros(self._held_nodes, self.spacing.dtype),) * self.physics.components

    def corners(self, u: Vector) -> Vector:
        return fenced(lambda: tuple(map(self._wrap, u)))

    def strain(self, corners: Vector) -> Modes:
        def derivative(i: int, mode: tuple[int, ...], axis: int) -> Any:
            if axis in mode or axis not in self.axes:
                return 0
            return _corner_sum(corners[i], self.axes, (*mode, axis)) * self._weight(mode, axis)

        return [
            [_total([derivative(i, mode, axis) for i, axis in pairs]) for pairs in self.physics.terms]
            for mode in self.modes
        ]

    def force(self, stress: Modes) -> Vector:
        if not self.axes:
            return self.zeros()
        mean, components = stress[0], range(self.physics.components)
        # The higher modes meet in four patterns, which are fewer to store and to spread than their stresses.
        patterns: Patterns = [{} for _ in components]
        higher = zip(self.modes[1:], stress[1:], strict=True)
        for i, (mode, values), axis in itertools.product(components, higher, self.axes):
            if axis not in mode:
                odd = tuple(sorted((*mode, axis)))
                term = values[self.physics.row(i, axis)] * self._weight(mode, axis)
                patterns[i][odd] = _total([patterns[i].get(odd, 0), term])

        def component(i: int) -> Array:
            slopes = [(mean[self.physics.row(i, axis)], axis) for axis in self.axes]
            terms = [_corner_sum(s, self.axes, (axis,)) * -self._weight((), axis) for s, axis in slopes]
            return _total([*terms, self._spread(patterns[i])])

        return fenced(lambda: tuple(map(component, components)))

    def frequencies(self) -> list[np.ndarray]:
        """Cycles per voxel along each axis, laid out as `convolve` holds the amplitudes."""
        return self._convolution.frequencies()

    def symbols(self) -> list[list[Any]]:
        return [[self._symbol(mode, axis) for axis in range(3)] for mode in self.modes]

    def convolve(self, multiply: Multiply, u: Vector, parity: Parity) -> tuple[Vector, Array]:
        return self._convolution.apply(multiply, u, parity)

    def displacement(self, u: Vector) -> Vector:
        return tuple(component[tuple(map(slice, self.held))] for component in u)

    def extend(self, voxels: Array) -> Array:
        return self.surround(voxels)[tuple(slice(n + 1) for n in self._held_nodes)]

    def confine(self, extended: Array) -> Array:
        if self.boundary == "periodic" and self.slabs is None:
            return extended
        for axis in self.axes:
            index = jax.lax.broadcasted_iota(jnp.int32, extended.shape, axis) - 1
            if self.slabs and axis == self.slabs.axis:
                index = self.slabs.positions(-1)
            extended = jnp.where(
                (index < self.shape[axis]) & ((index >= 0) | (self.boundary == "periodic")), extended, 0
            )
        return extended

    def interior(self, extended: Array) -> Array:
        return extended[tuple(slice(int(n > 1), m + (n > 1)) for n, m in zip(self.shape, self.held, strict=True))]

    def mean(self, extended: Array) -> Array:
        if self.shape[2] == 1 or self.slabs:
            return super().mean(extended)
        # Summing the lines first spares a copy of the interior.
        inside = (np.arange(extended.shape[2]) > 0) & (np.arange(extended.shape[2]) <= self.shape[2])
        lines = matmul(extended, inside.astype(extended.dtype))
        return grid_mean(self.interior(jnp.stack([lines, lines], -1))) / self.shape[2]

    @property
    def _convolution(self) -> Convolution:
        return Convolution(self.nodes, self.boundary, self.slabs)

    @property
    def _held_nodes(self) -> tuple[int, ...]:
        return self.slabs.local(self.nodes) if self.slabs else self.nodes

    def _modes_up_to(self, degree: int) -> list[tuple[int, ...]]:
        degrees = range(min(degree, max(len(self.axes) - 1, 0)) + 1)
        return [mode for degree in degrees for mode in itertools.combinations(self.axes, degree)]

    def _weight(self, mode: tuple[int, ...], axis: int) -> Array:
        """Turns a sum over the corners into the part in `mode` of the derivative along `axis`."""
        return 2 ** (1 - len(self.axes)) * 3 ** (-len(mode) / 2) / self.spacing[axis]

    def _spread(self, patterns: dict[tuple[int, ...], Array]) -> Any:
        """Nodal forces from the voxels' generalized ones."""
        return _total([_corner_sum(values, self.axes, odd) * (-1) ** len(odd) for odd, values in patterns.items()])

    def _symbol(self, mode: tuple[int, ...], axis: int) -> Any:
        if axis in mode:
            return 0
        k = self.frequencies()
        sin = [np.sin(np.pi * a) for a in k]
        # Exact zeros mark the hourglass modes, which have no strain and so no equation.
        cos = [np.where(abs(a) == 0.5, 0, np.cos(np.pi * a)) for a in k]
        factors: list[Any] = [(sin if b == axis or b in mode else cos)[b].astype(self.spacing.dtype) for b in range(3)]
        if self.slabs:
            factors[self.slabs.crosswise] = self.slabs.share(factors[self.slabs.crosswise])
        return math.prod(factors, start=2 * 3 ** (-len(mode) / 2) / self.spacing[axis])

    def _wrap(self, values: Array) -> Array:
        """Periodic padding in one pass over memory, by gathering whole rows; `jnp.pad` takes a pass per axis."""
        wrapped = [axis for axis in self.axes if not (self.slabs and axis == self.slabs.axis)]
        if self.slabs:
            values = self.slabs.with_neighbors(values)
        if 2 in wrapped:
            values = jnp.concatenate([values[..., -1:], values, values[..., :1]], 2)
        i, j = (
            np.arange(-1, n + 1) % n if axis in wrapped else np.arange(n) for axis, n in enumerate(values.shape[:2])
        )
        rows = (i[:, None] * values.shape[1] + j).astype(np.int32)
        return values.reshape(-1, values.shape[2]).at[rows].get(mode="promise_in_bounds", wrap_negative_indices=False)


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
class Rotated(Elements):
    """Willot's rotated finite differences, which are voxel elements with one integration point."""

    degree = 0
    workspace = 22


@pytree
@dataclass(frozen=True, eq=False)
class Hex8(Elements):
    """Fully integrated voxel elements."""

    degree = 2
    workspace = 36


@pytree
@dataclass(frozen=True, eq=False)
class Stabilized(Elements):
    """One integration point, and a spring against each hourglass pattern (Flanagan and Belytschko, 1981).

    The springs store `stiffness` times the variance of the displacement's gradient inside the voxel. They scale with
    the shear modulus and not with the bulk modulus, so that the element does not lock as nu nears 0.5.
    """

    degree = 0
    workspace = 36
    # The springs' share of the rigidity, for conduction and for elasticity, by the number of components. Both
    # were chosen on one crop of bone, against its voxels split ever finer.
    control: ClassVar[dict[int, float]] = {1: 0.03, 3: 0.08}

    def hourglass(self, corners: Vector) -> list[Array]:
        """Amplitudes whose squares add up to that variance."""
        return [_corner_sum(u, self.axes, odd) * jnp.sqrt(w) for u in corners for odd, w in self._springs().items()]

    def hourglass_force(self, moments: list[Array]) -> Vector:
        """The transpose of `hourglass`."""
        springs, each = self._springs().items(), iter(moments)
        patterns = [{odd: next(each) * jnp.sqrt(w) for odd, w in springs} for _ in range(self.physics.components)]
        return fenced(lambda: tuple(map(self._spread, patterns)))

    def resistance(self, stiffness: Array, corners: Vector) -> Vector:
        """The springs' nodal forces."""
        springs = self._springs().items()
        patterns = [{odd: stiffness * w * _corner_sum(u, self.axes, odd) for odd, w in springs} for u in corners]
        return fenced(lambda: tuple(map(self._spread, patterns)))

    def hourglass_symbol(self) -> Any:
        return sum(self._symbol(mode, axis) ** 2 for mode in self._modes_up_to(2)[1:] for axis in self.axes)

    def _springs(self) -> dict[tuple[int, ...], Any]:
        patterns = [odd for count in (2, 3) for odd in itertools.combinations(self.axes, count)]
        return {odd: sum(self._weight(odd[1:], axis) ** 2 for axis in odd) for odd in patterns}
