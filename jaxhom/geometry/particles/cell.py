"""From a description of particles to a cell: what spheres, fibers and short fibers have in common."""

import math
from functools import partial

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxhom._base.tracing import concrete
from jaxhom.geometry.checks import Shape, as_fraction, as_key, as_number, flagged
from jaxhom.geometry.particles.capsules import Packing, Particles
from jaxhom.geometry.particles.drawing import draw_labels, draw_shares
from jaxhom.geometry.particles.placement import adsorb, rearrange
from jaxhom.geometry.voxels.windows import most

# The fraction that rearrangement aims for unless told otherwise, by the number of dimensions.
DENSE = {2: 0.6, 3: 0.5}
# Placing takes time quadratic in the number of particles.
MAX_PARTICLES = 50_000
# Round-off in a fraction must not put it out of reach.
SLACK = 1e-6


def describe(shape: Shape, radius: float, gap: float, length: float | None = None) -> Particles:
    """Checked particles in the box spanned by the sides of `shape` that are more than one voxel long."""
    grid = _grid(shape)
    if len(grid) < 2:
        raise ValueError(f"Particles need at least two sides of more than one voxel, but the shape is {shape}.")
    radius, gap = as_number("radius", radius), as_number("gap", gap, zero=True)
    length = 2 * radius if length is None else as_number("length", length)
    if length < 2 * radius:
        raise ValueError(f"length={length:g} runs from tip to tip, so it must be at least 2 * radius = {2 * radius:g}.")
    box = tuple(side / max(grid) for side in grid)
    if length + gap > min(box):
        raise ValueError(
            f"A particle {length + gap:g} across does not fit the cell's shortest side, {min(box):g}. Sizes are "
            f"relative to the longest side ({max(grid)} voxels), not in voxels. Use smaller particles."
        )
    return Particles(box, radius, length / 2 - radius, gap)


def packed_cell(
    key: Array,
    shape: Shape,
    fraction: ArrayLike,
    particles: Particles,
    *,
    smooth: bool,
    max_fraction: float | None,
    stretch: tuple[float, ...] | None = None,
) -> Array:
    """A cell of `particles`. Their directions are isotropic ones scaled by `stretch` along each side of the box."""
    key, fraction = as_key(key), as_fraction(fraction)
    pinned = max_fraction is not None
    limit = DENSE[len(particles.box)] if max_fraction is None else as_number("max_fraction", max_fraction, highest=1)
    if limit > MAX_PARTICLES * particles.share:
        raise ValueError(
            f"A fraction of {limit:g} takes {limit / particles.share:.3g} particles of this size, and at most "
            f"{MAX_PARTICLES} can be placed. Use larger particles, or set max_fraction to the most you need."
        )
    value = concrete(fraction)
    if value is not None and value > limit + SLACK:
        raise ValueError(
            f"fraction={value:g} is above the {limit:g} that this packing reaches at most. "
            f"Lower it, or try a denser packing with max_fraction={value:g}."
        )
    cell, reached = _build(key, fraction, stretch, shape, particles, limit, pinned, bool(smooth))
    densest = concrete(reached)
    if value is not None and densest is not None and value > densest + SLACK:
        raise ValueError(
            f"The particles jam at a fraction of {densest:.4g}, short of the {value:g} asked for. "
            "Lower the fraction, use smaller or shorter particles or a smaller gap, or try another key."
        )
    return cell


def pack(
    key: Array, particles: Particles, target: Float[Array, ""], limit: float, stretch: tuple[float, ...] | None
) -> Packing:
    """The adsorbed packing if it reaches the fraction `target`, or else the one rearranged for `limit` if denser."""
    adsorption_key, rearrangement_key, direction_key = jax.random.split(key, 3)
    capacity = max(1, math.ceil(limit / particles.share))
    directions = jnp.zeros((len(particles.box), capacity), jnp.float32)
    if stretch is not None:
        # One key per particle: its direction does not depend on how many follow.
        keys = jax.vmap(partial(jax.random.fold_in, direction_key))(jnp.arange(capacity))
        normal = jax.vmap(lambda key: jax.random.normal(key, (len(stretch),), jnp.float32))(keys)
        directions = (normal * jnp.array(stretch, jnp.float32)).T
        directions /= jnp.linalg.norm(directions, axis=0)
    needed = _count(particles, target, capacity)
    loose = adsorb(adsorption_key, particles, directions, most(needed))
    short = loose.count < needed
    dense = rearrange(rearrangement_key, particles, directions, most(short.astype(jnp.int32)) > 0)
    use_dense = short & (dense.count > loose.count)
    return Packing(
        jnp.where(use_dense, dense.centers, loose.centers), directions, jnp.where(use_dense, dense.count, loose.count)
    )


@partial(jax.jit, static_argnums=(3, 4, 5, 6, 7))
def _build(
    key: Array,
    fraction: Array,
    stretch: tuple[float, ...] | None,
    shape: Shape,
    particles: Particles,
    limit: float,
    pinned: bool,
    smooth: bool,
) -> tuple[Array, Array]:
    """The cell, and the fraction that its packing holds."""
    possible = (fraction >= 0) & (fraction <= limit + SLACK)
    asked = jnp.where(possible, jax.lax.stop_gradient(fraction), 0)
    packing = pack(key, particles, jnp.asarray(limit) if pinned else asked, limit, stretch)
    reached = packing.count.astype(fraction.dtype) * particles.share
    draw = draw_shares if smooth else draw_labels
    cell = draw(particles, packing, _grid(shape), fraction, _count(particles, asked, packing.count))
    return flagged(cell, possible & (asked <= reached + SLACK)).reshape(shape), reached


def _count(particles: Particles, fraction: Array, highest: ArrayLike) -> Array:
    """How many particles `fraction` takes, the growing one included."""
    return jnp.clip(jnp.ceil(fraction / particles.share).astype(jnp.int32), 1, highest)


def _grid(shape: Shape) -> Shape:
    return tuple(side for side in shape if side > 1)
