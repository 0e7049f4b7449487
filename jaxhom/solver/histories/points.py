"""Where in a voxel a law is evaluated.

Values at points have an axis for them, just before the last one along which the cell varies. A voxel's points then
meet in the cache, and the innermost loops stay long.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom._base.pytrees import STATIC, pytree
from jaxhom.solver.algebra import Vector
from jaxhom.solver.devices.xla import fenced
from jaxhom.solver.schemes import Scheme
from jaxhom.solver.schemes.elements import Stabilized

Values = list[Array]


def point_axis(scheme: Scheme) -> int:
    """Counted from the end."""
    return max(scheme.axes, default=2) - 4


def voxel_mean(scheme: Scheme, values: Array) -> Array:
    points = jnp.unstack(values, axis=point_axis(scheme))
    return jnp.asarray(sum(points)) / len(points)


class CenterPoints(NamedTuple):
    """One point in each voxel."""

    scheme: Scheme

    def strains(self, corners: Vector, mean: Array, like: Array) -> Values:
        """`like` is any field over the voxels."""
        found = fenced(
            lambda: [e + mean[i] + jnp.zeros_like(like) for i, e in enumerate(self.scheme.strain(corners)[0])]
        )
        return [jnp.expand_dims(e, point_axis(self.scheme)) for e in found]

    def forces(self, stress: Values) -> Vector:
        return self.scheme.force([[s.squeeze(point_axis(self.scheme)) for s in stress]])


@pytree
@dataclass(frozen=True, eq=False)
class GaussPoints:
    """Two points along each axis of a trilinear element.

    With `even_volume`, the change of volume is the voxel's mean one at all of them (Hughes's B-bar).
    """

    scheme: Scheme
    even_volume: bool = field(metadata=STATIC)

    def strains(self, corners: Vector, mean: Array, like: Array) -> Values:
        B, shape = self._matrix(), np.insert(like.shape, 4 + point_axis(self.scheme), len(self._offsets)).tolist()

        def strain(row: int) -> Array:
            terms = ((i, c) for i in range(3) if self._couples(row, i) for c in range(len(self._offsets)))
            windows = ((i, c, self._window(corners[i], self._offsets[c])) for i, c in terms)
            parts = (
                self._along_points(B[row, i, :, c]) * jnp.expand_dims(u, point_axis(self.scheme)) for i, c, u in windows
            )
            return jnp.broadcast_to(sum(parts) + mean[row], shape)

        return fenced(lambda: list(map(strain, range(len(B)))))

    def forces(self, stress: Values) -> Vector:
        B, axis = self._matrix() / len(self._offsets), point_axis(self.scheme)

        def on_corners(i: int) -> Array:
            terms = ((row, g) for row in range(len(B)) if self._couples(row, i) for g in range(len(self._offsets)))
            return jnp.asarray(
                sum(self._along_points(B[row, i, g]) * jax.lax.index_in_dim(stress[row], g, axis) for row, g in terms)
            )

        def on_nodes(values: Array) -> Array:
            opposite = zip(jnp.unstack(values, axis=axis), reversed(self._offsets), strict=True)
            return jnp.asarray(sum(self._window(part, offset) for part, offset in opposite))

        found = fenced(lambda: list(map(on_corners, range(3))))
        return fenced(lambda: tuple(map(on_nodes, found)))

    @property
    def _offsets(self) -> list[tuple[int, ...]]:
        """Of the corners. The points lie in the same order."""
        return list(np.ndindex(*(1 + (n > 1) for n in self.scheme.shape)))

    def _window(self, values: Array, offset: tuple[int, ...]) -> Array:
        return jax.lax.slice(values, offset, (np.add(offset, values.shape) - self._offsets[-1]).tolist())

    def _matrix(self) -> Float[Array, "strains 3 points corners"]:
        signs, varying = 2 * np.array(self._offsets) - 1, np.array(self._offsets[-1])
        factors = np.where(varying, (1 + signs[:, None] * signs / 3**0.5) / 2, 1)
        slopes = signs * varying * factors.prod(2, keepdims=True) / factors
        B = np.einsum("Iia,gca->Iigca", self.scheme.physics.gradient(), slopes)
        if self.even_volume:
            B[:3] += (B[:3].mean(2, keepdims=True) - B[:3]).sum(0) / 3
        return jnp.asarray(sum(B[..., a].astype(self.scheme.spacing.dtype) / self.scheme.spacing[a] for a in range(3)))

    def _couples(self, row: int, component: int) -> bool:
        pairs = self.scheme.physics.terms[row]
        return (self.even_volume and row < 3) or any(i == component and a in self.scheme.axes for i, a in pairs)

    def _along_points(self, values: Array) -> Array:
        return values.reshape(-1, *[1] * (-1 - point_axis(self.scheme)))


@pytree
@dataclass(frozen=True, eq=False)
class SpringPoints:
    """A point for each hourglass pattern, at which its three components are taken for shear strains.

    So the springs of the stabilized scheme yield and relax as their voxel's material does.
    """

    scheme: Stabilized
    control: Array

    def strains(self, corners: Vector, mean: Array, like: Array) -> Values:
        amplitudes = fenced(lambda: self.scheme.hourglass(corners))
        count = len(amplitudes) // 3
        return fenced(lambda: [jnp.stack(amplitudes[i * count :][:count], point_axis(self.scheme)) for i in range(3)])

    def forces(self, stress: Values) -> Vector:
        moments = [self.control * m for values in stress for m in jnp.unstack(values, axis=point_axis(self.scheme))]
        return self.scheme.hourglass_force(moments)
