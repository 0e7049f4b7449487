"""Drawing a packing on a grid, one particle at a time in a window around it."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhom.geometry.checks import Shape
from jaxhom.geometry.particles.capsules import Packing, Particles
from jaxhom.geometry.voxels.levels import fill, with_slope
from jaxhom.geometry.voxels.windows import dot, most, window


def draw_labels(
    particles: Particles, packing: Packing, grid: Shape, fraction: Float[Array, ""], count: Int[Array, ""]
) -> Bool[Array, "*grid"]:
    """The voxels whose centers lie in the first `count` particles, the last thinned to what `fraction` leaves it."""
    radii = np.linspace(0, particles.radius, 129)
    grown = np.array([particles.volume(radius) for radius in radii]) / particles.volume(particles.radius)

    def draw(k: Array, cell: Array) -> Array:
        around, distance = _surroundings(particles, packing, grid, k)
        radius = jnp.interp(fraction / particles.share - k, grown, radii * max(grid))
        return cell.at[around].max((distance < radius) & (k < count), unique_indices=True)

    return jax.lax.fori_loop(0, most(count), draw, jnp.zeros(grid, bool))


def draw_shares(
    particles: Particles, packing: Packing, grid: Shape, fraction: Float[Array, ""], count: Int[Array, ""]
) -> Float[Array, "*grid"]:
    """The share of each voxel in the first `count` particles, the last thinned to what `fraction` leaves it.

    A share falls from 1 to 0 over one voxel of distance, at the level that gives the particle its exact volume.
    """
    voxels = math.prod(grid)
    amount = jax.lax.stop_gradient(fraction) / particles.share

    def draw(k: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        cell, last_slope = state
        around, distance = _surroundings(particles, packing, grid, k)
        before = cell[around]
        added, slope = fill(
            lambda level: jnp.clip(level - distance.astype(cell.dtype), 0, 1 - before),
            jnp.clip(amount - k, 0, k < count) * (particles.share * voxels),
            low=0,
            high=particles.radius * max(grid) + 2,
        )
        cell = cell.at[around].set(before + added, unique_indices=True)
        return cell, jnp.where(k == count - 1, slope, last_slope)

    last, distance = _surroundings(particles, packing, grid, count - 1)
    empty = jnp.zeros(grid, fraction.dtype)
    cell, slope = jax.lax.fori_loop(0, most(count), draw, (empty, jnp.zeros(distance.shape, fraction.dtype)))
    return with_slope(cell, empty.at[last].set(slope * voxels, unique_indices=True), fraction)


def _surroundings(particles: Particles, packing: Packing, grid: Shape, k: Array) -> tuple[tuple[Array, ...], Array]:
    """Indices of the voxels around particle `k`, and their centers' distances from its core, in voxels."""
    scale = max(grid)
    around, offset = window(grid, packing.centers[:, k] * scale, (particles.core + particles.radius) * scale + 1)
    if particles.core > 0:
        direction = list(packing.directions[:, k])
        along = jnp.clip(dot(offset, direction), -particles.core * scale, particles.core * scale)
        offset = [d - along * u for d, u in zip(offset, direction, strict=True)]
    return around, jnp.sqrt(dot(offset, offset))
