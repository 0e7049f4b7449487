"""Drawing a packing on a grid, one particle at a time in a window around it.

Each function draws the first `count` particles, the last of them thinned to what `fraction` leaves it.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhom.geometry.checks import Shape
from jaxhom.geometry.particles.bodies import Packing, Particles
from jaxhom.geometry.voxels.levels import fill, with_slope
from jaxhom.geometry.voxels.windows import Vector, most, window


def draw_labels(
    particles: Particles, packing: Packing, grid: Shape, fraction: Float[Array, ""]
) -> Bool[Array, "*grid"]:
    """The voxels whose centers lie in a particle."""
    amount = particles.amount(packing.poses, fraction)

    def draw(k: Array, cell: Array) -> Array:
        around, pose, offset = _surroundings(particles, packing, grid, k)
        outside, _ = particles.surface(pose, offset, amount - k, max(grid))
        return cell.at[around].max((outside < 0) & (k < packing.count), unique_indices=True)

    return jax.lax.fori_loop(0, most(packing.count), draw, jnp.zeros(grid, bool))


def draw_distances(
    particles: Particles, packing: Packing, grid: Shape, fraction: Float[Array, ""], coating: Array, margin: int
) -> Float[Array, "2 *grid"]:
    """How far each voxel's center lies outside the particles, and outside their `coating`; all in voxels.

    Beyond `margin` from every particle it may be infinite. The coating of the last one grows with it.
    """
    amount = particles.amount(packing.poses, fraction)

    def draw(k: Array, distances: Array) -> Array:
        around, pose, offset = _surroundings(particles, packing, grid, k, margin)
        outside, thinned = particles.surface(pose, offset, amount - k, max(grid))
        both = jnp.stack([outside, outside - thinned * coating]).astype(jnp.float32)
        return distances.at[:, *around].min(jnp.where(k < packing.count, both, jnp.inf), unique_indices=True)

    return jax.lax.fori_loop(0, most(packing.count), draw, jnp.full((2, *grid), jnp.inf, jnp.float32))


def draw_shares(
    particles: Particles, packing: Packing, grid: Shape, fraction: Float[Array, ""]
) -> Float[Array, "*grid"]:
    """The share of each voxel in a particle.

    A share falls from 1 to 0 over one voxel of distance, at the level that gives the particle its exact volume.
    """
    voxels, count = math.prod(grid), packing.count
    amount = particles.amount(packing.poses, jax.lax.stop_gradient(fraction))

    def draw(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        cell, last_slope = state
        around, pose, offset = _surroundings(particles, packing, grid, k)
        before = cell[around]
        at_level, low, high = particles.shells(pose, offset, max(grid))
        volume = jnp.clip(amount - k, 0, k < count) * (particles.shares(packing.poses, k) * voxels)
        added, slope = fill(lambda level: jnp.clip(at_level(level), 0, 1 - before), volume, low, high)
        cell = cell.at[around].set(before + added, unique_indices=True)
        return cell, jnp.where(k == count - 1, slope, last_slope)

    last, _, _ = _surroundings(particles, packing, grid, count - 1)
    empty = jnp.zeros(grid, fraction.dtype)
    cell, slope = jax.lax.fori_loop(0, most(count), draw, (empty, jnp.zeros_like(empty[last])))
    return with_slope(cell, empty.at[last].set(slope * voxels, unique_indices=True), fraction)


def _surroundings(
    particles: Particles, packing: Packing, grid: Shape, k: Array, margin: int = 0
) -> tuple[tuple[Array, ...], Vector, Vector]:
    """Indices of the voxels around particle `k`, its pose, and their offsets from its center in voxels."""
    scale = max(grid)
    around, offset = window(grid, packing.centers[:, k] * scale, particles.reach * scale + 1 + margin)
    return around, list(packing.poses[:, k]), offset
