"""Placing particles without overlap: random sequential adsorption, and collective rearrangement beyond it.

Both work in float32 in every mode, so that a key stands for one packing.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhom.geometry.particles.capsules import Packing, Particles, separation
from jaxhom.geometry.voxels.windows import dot, most

TRIALS_PER_ROUND = 64
ROUNDS_PER_PARTICLE = 256
STEPS_PER_ATTEMPT = 400
# Pushing toward slightly more than the clearance ends every overlap in finitely many steps.
OVERSHOOT = 1.02
MOMENTUM = 0.8
STEP = 0.4
ROWS_AT_ONCE = 32
# Multiples of this add up exactly in any order. vmap changes the order, and rearrangement amplifies round-off.
QUANTUM = 2.0**-22


def adsorb(key: Array, particles: Particles, directions: Float[Array, "d n"], needed: Int[Array, ""]) -> Packing:
    """Put each particle at the first random position that is free, until `needed` are placed or one finds none.

    A particle keeps its direction through its trials; drawing it anew would favor those that fit more easily.
    """
    capacity = directions.shape[1]

    def try_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centers, count, failures = state
        trials = _positions(jax.random.fold_in(key, count * ROUNDS_PER_PARTICLE + failures), particles)
        offset = list(trials[:, :, None] - centers[:, None, :])
        apart = separation(particles, offset, list(directions[:, count]), list(directions))
        nearest = jnp.where(jnp.arange(capacity) < count, dot(apart, apart), jnp.inf).min(axis=1)
        free = nearest >= particles.clearance**2
        centers = centers.at[:, count].set(trials[:, jnp.argmax(free)])
        return centers, count + free.any(), jnp.where(free.any(), 0, failures + 1)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        _, count, failures = state
        return (count < needed) & (failures < ROUNDS_PER_PARTICLE)

    centers, count, _ = jax.lax.while_loop(
        unfinished, try_round, (jnp.zeros_like(directions), jnp.int32(0), jnp.int32(0))
    )
    return Packing(centers, directions, count)


def rearrange(key: Array, particles: Particles, directions: Float[Array, "d n"], wanted: Bool[Array, ""]) -> Packing:
    """Drop the particles at random and push overlapping ones apart, without turning them, until none overlap.

    Whenever an attempt jams, the last twentieth of the particles is taken out. Nothing is done unless `wanted`.
    """
    capacity = directions.shape[1]

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        centers, velocity, count, steps, _ = state
        push, nearest = _pushes(particles, Packing(centers, directions, count))
        done = nearest >= particles.clearance
        velocity = jnp.where(done, 0, _quantized(MOMENTUM * velocity) + _quantized(STEP * push))
        jammed = ~done & (steps % STEPS_PER_ATTEMPT == 0)
        return centers + velocity, velocity, jnp.where(jammed, count * 19 // 20, count), steps + 1, done

    start = _quantized(_positions(key, particles, capacity))
    count = jnp.clip(_jamming_count(particles, directions), 1, capacity).astype(jnp.int32)
    state: tuple[Array, ...] = (start, jnp.zeros_like(start), count, jnp.int32(1), ~wanted)
    centers, _, count, _, _ = jax.lax.while_loop(lambda state: ~state[-1], step, state)
    return Packing(centers, directions, jnp.where(wanted, count, 0))


def _pushes(particles: Particles, packing: Packing) -> tuple[Float[Array, "d n"], Float[Array, ""]]:
    """The sum of each particle's overlaps, as a vector, and the least distance between two cores."""
    centers, directions, count = packing
    capacity = centers.shape[1]
    rows = min(capacity, ROWS_AT_ONCE)
    j = jnp.arange(capacity)

    def block(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.minimum(number * rows, capacity - rows)
        i = first + jnp.arange(rows)[:, None]
        apart = separation(particles, list(centers[:, i] - centers[:, None]), list(directions[:, i]), list(directions))
        distance = jnp.where((i != j) & (i < count) & (j < count), jnp.sqrt(dot(apart, apart)), jnp.inf)
        strength = jnp.maximum(OVERSHOOT * particles.clearance / jnp.maximum(distance, 1e-12) - 1, 0)
        push = jnp.stack([_quantized(strength * part).sum(axis=1) for part in apart])
        return jax.lax.dynamic_update_slice_in_dim(state[0], push, first, 1), jnp.minimum(state[1], distance.min())

    return jax.lax.fori_loop(0, most(-(-count // rows)), block, (jnp.zeros_like(centers), jnp.float32(jnp.inf)))


def _jamming_count(particles: Particles, directions: Float[Array, "d n"]) -> Float[Array, ""]:
    """A little more than the number of particles that rearrangement can fit, from Onsager's excluded volume."""
    dimensions = len(particles.box)
    cosine = (directions * jnp.roll(directions, 1, axis=1)).sum(axis=0)
    crossing = (2 * particles.core) ** 2 * jnp.sqrt(jnp.maximum(1 - cosine**2, 0)).mean()
    crossing *= (2 * particles.clearance) ** (dimensions - 2)
    excluded = 2**dimensions * particles.volume(particles.clearance / 2) + crossing
    # Particles jam by the time that this many, one per degree of freedom and sense, lie in an excluded volume.
    return 2 * dimensions * math.prod(particles.box) / excluded


def _quantized(length: Array) -> Array:
    return jnp.round(length / QUANTUM) * QUANTUM


def _positions(key: Array, particles: Particles, count: int = TRIALS_PER_ROUND) -> Float[Array, "d count"]:
    box = jnp.array(particles.box, jnp.float32)
    return box[:, None] * jax.random.uniform(key, (len(box), count), jnp.float32)
