"""Ellipsoids at random, with a distribution of sizes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Shaped

from jaxhom.geometry.checks import as_number, as_shape, generator
from jaxhom.geometry.particles.bodies import Particles, Poses
from jaxhom.geometry.particles.cell import particle_cell
from jaxhom.geometry.particles.orientations import axis_in_grid, spread_directions
from jaxhom.geometry.particles.sizes import Ranges, box_of
from jaxhom.geometry.voxels.windows import Vector, dot, norm

# Log radii are normal, without the tails beyond 2. These are the probability of one tail and the deviation of the rest.
TAIL, DEVIATION = 0.0227501, 0.8796257
# Its multiples, modulo 1, cover the interval evenly however few they are.
GOLDEN = (math.sqrt(5) - 1) / 2
# Improvements of the normal along which a distance is measured. Any normal errs on the safe side.
NORMAL_STEPS = 4


@generator
def ellipsoids(
    key: Array,
    shape: Sequence[int],
    fraction: ArrayLike,
    radius: ArrayLike = 0.1,
    aspect: ArrayLike | Sequence[float] = 2.0,
    *,
    size_spread: ArrayLike = 0.0,
    spread: ArrayLike = 1.0,
    axis: int | None = None,
    smooth: bool = False,
    gap: ArrayLike = 0.0,
    max_fraction: float | None = None,
    coating: ArrayLike | None = None,
    voids: ArrayLike | None = None,
    void_radius: ArrayLike = 0.04,
    ranges: Ranges | None = None,
) -> Shaped[Array, "*shape"]:
    """Periodic, non-overlapping ellipsoids of one shape (phase 1); ellipses in a cell one voxel thick.

    Placement, nesting and the other arguments are those of `spheres`.

    Args:
        radius: the median radius of a sphere of the same volume, relative to the cell's longest side.
        aspect: the length of the first axis over that of the others: above 1 a needle, below 1 a platelet. Or the
            proportions of all axes, such as (3, 2, 1).
        size_spread: the standard deviation of the logarithm of the radius, which is normal and cut at 2.27 of them.
        spread: from 0, with the first axis along `axis` and the others along the next, to 1, isotropic.
        axis: the mean direction of the first axis. By default the first side of more than one voxel.
    """
    shape = as_shape(shape)
    box = box_of(shape)
    proportions: tuple[float, ...] = (1.0,) * len(box)
    if isinstance(aspect, Sequence) or np.ndim(aspect) == 1:
        proportions, aspect = tuple(as_number("aspect", part) for part in list(aspect)), 1.0  # type: ignore[arg-type]
    if len(proportions) != len(box):
        raise ValueError(f"aspect must be one number or {len(box)} in a cell of shape {shape}, not {proportions}.")
    first = 0 if axis is None else axis_in_grid("Ellipsoids", shape, axis)
    sizes = {"radius": radius, "gap": gap, "aspect": aspect, "size_spread": size_spread, "spread": spread}
    particles = Ellipsoids(box=box, axis=first, proportions=proportions, **sizes)  # type: ignore[arg-type]
    return particle_cell(key, shape, fraction, particles, smooth, max_fraction, coating, voids, void_radius, ranges)


@dataclass(frozen=True, kw_only=True)
class Ellipsoids(Particles):
    """A pose is the lengths of the semi-axes, and then the direction of each."""

    aspect: Any
    size_spread: Any
    proportions: tuple[float, ...]

    @property
    def sizes(self) -> dict[str, Any]:
        return super().sizes | {"aspect": self.aspect, "size_spread": self.size_spread, "spread": self.spread}

    @property
    def _semi_axes(self) -> list[Any]:
        """Of the median particle."""
        axes = [self.aspect * self.proportions[0], *self.proportions[1:]]
        return [self.radius * axis / math.prod(axes) ** (1 / len(axes)) for axis in axes]

    def extent(self) -> tuple[float, float]:
        reach = max(self._semi_axes) * math.exp(2 / DEVIATION * self.size_spread)
        return reach, 2 * reach + self.gap

    def capacity(self, limit: float) -> float:
        shares = self.ball(self.radius * np.exp(np.array([0, 2 / DEVIATION * self.size_spread])))
        # The mean volume exceeds the median's, but the first few particles may all be small.
        return limit / shares[0] + math.log(shares[1] / shares[0]) * 2 + 1

    def poses(self, key: Array, capacity: int, fraction: Float[Array, ""]) -> Poses:
        dimensions = len(self.box)
        size_key, *keys = jax.random.split(key, 3)
        level = (jax.random.uniform(size_key, dtype=jnp.float32) + np.float32(np.arange(capacity) * GOLDEN % 1)) % 1
        size = jnp.exp(self.size_spread / DEVIATION * ndtri(TAIL + (1 - 2 * TAIL) * level))
        first, second = (
            list(spread_directions(keys[i], capacity, dimensions, (self.axis + i) % dimensions, self.spread))
            for i in range(2)
        )
        if dimensions == 2:
            others = [-first[1], first[0]]
        else:
            third = _unit(_cross(first, second))
            others = [*_cross(third, first), *third]
        return jnp.stack([*(size * axis for axis in self._semi_axes), *first, *others])

    def shares(self, poses: Poses, k: Array) -> Array:
        return self.ball(1.0) * math.prod(poses[: len(self.box), k])

    def filled(self, poses: Poses, count: Array) -> Array:
        k = jnp.arange(poses.shape[1])
        return (self.shares(poses, k).astype(count.dtype) * (k < count)).sum()

    def amount(self, poses: Poses, fraction: Float[Array, ""]) -> Float[Array, ""]:
        shares = self.shares(poses, jnp.arange(poses.shape[1])).astype(fraction.dtype)
        ends = jnp.cumsum(shares)
        whole = jnp.minimum((ends <= fraction).sum(), len(ends) - 1)
        return whole + (fraction - jnp.where(whole > 0, ends[whole - 1], 0)) / shares[whole]

    def room(self, poses: Poses, limit: float) -> Float[Array, ""]:
        dimensions, axes = len(self.box), self._semi_axes
        # The excluded volume of a slender body at random is about 3 pi / 4 times its slenderness times its own.
        slenderness = (max(axes) / min(axes) - 1) * jnp.minimum(2 * self.spread, 1)
        excluded = (2**dimensions + (dimensions - 1) * slenderness) * (1 + self.gap / (2 * self.radius)) ** dimensions
        return jnp.ceil(self.amount(poses, jnp.minimum(limit, 2 * dimensions / excluded).astype(jnp.float32)))

    def _contact(self, offset: Vector, own: Vector, other: Vector) -> tuple[Vector, Any]:
        """Along a normal n, an ellipsoid of the matrix A extends sqrt(n A n) from its center."""
        bodies = [self._matrix(own), self._matrix(other)]

        def extents(normal: Vector) -> list[Array]:
            return [jnp.sqrt(dot(normal, [dot(row, normal) for row in body])) for body in bodies]

        def improve(_: int, normal: Vector) -> Vector:
            # At the best normal, the offset is a multiple of the two supporting points plus the gap.
            (a, b), (A, B), sides = extents(normal), bodies, range(len(offset))
            return _direction_of_solution(
                [[A[i][j] / a + B[i][j] / b + self.gap * (i == j) for j in sides] for i in sides], offset
            )

        offset = [d + 1e-12 for d in offset]  # a particle meets itself too
        normal = jax.lax.fori_loop(0, NORMAL_STEPS, improve, _unit(offset))
        return [dot(normal, offset) * n for n in normal], sum(extents(normal)) + self.gap

    def surface(self, pose: Vector, offset: Vector, part: Array, scale: int) -> tuple[Array, Array]:
        thinned = jnp.clip(part, 0, 1).astype(jnp.float32) ** (1 / len(self.box))
        axes, point = self._in_own_frame(pose, offset)
        axes = [axis * scale * jnp.maximum(thinned, 1e-4) for axis in axes]

        def improve(_: int, state: tuple[Array, Array]) -> tuple[Array, Array]:
            outside, extent = state
            normal = _unit([x / (a**2 + jnp.maximum(outside, 0) * extent) for x, a in zip(point, axes, strict=True)])
            extent = norm([a * n for a, n in zip(axes, normal, strict=True)])
            return dot(normal, point) - extent, extent

        return jax.lax.fori_loop(0, NORMAL_STEPS, improve, (jnp.zeros_like(point[0]),) * 2)[0], thinned

    def shells(self, pose: Vector, offset: Vector, scale: int) -> tuple[Callable[[Array], Array], ArrayLike, ArrayLike]:
        axes, point = self._in_own_frame(pose, offset)
        on_ball = [x / (a * scale) for x, a in zip(point, axes, strict=True)]
        size = norm(on_ball)
        voxels_per_size = 1 / norm([x / (a * scale) for x, a in zip(_unit(on_ball), axes, strict=True)])
        voxel = 1 / (jnp.stack(axes).min() * scale)
        return lambda level: 0.5 + (level - size) * voxels_per_size, -0.51 * voxel, 1 + 2 * voxel

    def _split(self, pose: Vector) -> tuple[Vector, list[Vector]]:
        """The semi-axes and their directions."""
        n = len(self.box)
        return pose[:n], [pose[first : first + n] for first in range(n, len(pose), n)]

    def _matrix(self, pose: Vector) -> list[Vector]:
        axes, directions = self._split(pose)
        rows = [[a * u[i] for a, u in zip(axes, directions, strict=True)] for i in range(len(axes))]
        return [[dot(row, other) for other in rows] for row in rows]

    def _in_own_frame(self, pose: Vector, offset: Vector) -> tuple[Vector, Vector]:
        axes, directions = self._split(pose)
        # The very center has no normal.
        return axes, [dot(offset, direction) + 1e-6 for direction in directions]


def _unit(vector: Vector) -> Vector:
    length = jnp.sqrt(dot(vector, vector))
    return [part / length for part in vector]


def _cross(a: Vector, b: Vector) -> Vector:
    return [a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3)]


def _direction_of_solution(matrix: list[Vector], right: Vector) -> Vector:
    """The direction of x in `matrix` x = `right`, for a symmetric positive matrix, by its adjugate."""
    if len(right) == 2:
        (a, b), (_, d) = matrix
        adjugate = [[d, -b], [-b, a]]
    else:
        adjugate = [_cross(matrix[i - 2], matrix[i - 1]) for i in range(3)]
    return _unit([dot(row, _unit(right)) for row in adjugate])
