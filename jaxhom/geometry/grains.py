"""Polycrystals: Voronoi grains and their orientations."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
from jax.scipy.spatial.transform import Rotation
from jaxtyping import Array, Float, Int

from jaxhom._base.limits import require_at_most
from jaxhom.geometry.checks import MAX_VOXELS, Shape, as_integer, as_key, as_shape, generator, grid_of, require_memory
from jaxhom.geometry.voxels.windows import most, nearer, nearest_image, voxel_centers, window

# A point has no seed within a ball that holds this many on average with probability exp(-18), about 1e-8.
SEEDS_IN_REACH = 18
# Scattering into a window beats a pass over all voxels where it is at most this part of them.
SMALL_WINDOW = 0.05
# Labels pass through float32.
MAX_GRAINS = 2**24


@generator
def voronoi(key: Array, shape: Sequence[int], grains: int) -> Int[Array, "*shape"]:
    """Periodic Voronoi grains around uniformly random seeds, labelled 0 to `grains` - 1.

    A key stands for the same grains on any grid of the same proportions. A grain smaller than a voxel may hold none.
    """
    shape = as_shape(shape, fields=4)
    return _voronoi(as_key(key), shape, as_integer("grains", grains, 1, min(math.prod(shape), MAX_GRAINS)))


@generator
def random_rotations(key: Array, n: int) -> Float[Array, "n 3 3"]:
    """`n` uniformly distributed rotation matrices: the orientations of a polycrystal without texture."""
    n = as_integer("n", n, 1)
    require_at_most("n asks for", n, MAX_VOXELS, "rotations", "Use one per grain.")
    require_memory(f"A stack of {n:,} rotations", 16 * n, "Use one per grain.")
    return _rotations(as_key(key), n)


@partial(jax.jit, static_argnums=1)
def _rotations(key: Array, n: int) -> Array:
    # Drawn in float32 in every mode, so that a key stands for one set of orientations.
    return Rotation.from_quat(jax.random.normal(key, (n, 4), jnp.float32).astype(float)).as_matrix()


@partial(jax.jit, static_argnums=(1, 2))
def _voronoi(key: Array, shape: Shape, grains: int) -> Array:
    grid = grid_of(shape) or (1,)
    seeds = jax.random.uniform(key, (grains, len(grid)), jnp.float32) * jnp.array(grid, jnp.float32)
    unit_ball = (2, math.pi, 4 * math.pi / 3)[len(grid) - 1]
    reach = (SEEDS_IN_REACH * math.prod(grid) / grains / unit_ball) ** (1 / len(grid))
    return nearest_seed(seeds, grid, reach).reshape(shape)


def nearest_seed(seeds: Float[Array, "grains d"], grid: Shape, reach: float) -> Int[Array, "*grid"]:
    """The periodically nearest of `seeds` (in voxels) to each voxel center; quick if all lie within `reach` of one."""

    def claim_nearby(k: Array, nearest: Array) -> Array:
        around, offset = window(grid, seeds[k], reach)
        return nearest.at[:, *around].set(nearer(nearest[:, *around], k, offset), unique_indices=True)

    def claim_anywhere(k: Array, nearest: Array) -> Array:
        lines = voxel_centers(grid, seeds.dtype)
        return nearer(nearest, k, nearest_image([x - seed for x, seed in zip(lines, seeds[k], strict=True)], grid))

    nearest = jnp.full((2, *grid), jnp.inf, seeds.dtype)
    if math.prod(min(1, 2 * reach / side) for side in grid) < SMALL_WINDOW:
        nearest = jax.lax.fori_loop(0, len(seeds), claim_nearby, nearest)
    remaining = most(jnp.where(nearest[0].max() > reach**2, len(seeds), 0))
    return jax.lax.fori_loop(0, remaining, claim_anywhere, nearest)[1].astype(jnp.int32)
