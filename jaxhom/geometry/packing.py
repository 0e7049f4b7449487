"""Placing particles without overlap: random sequential adsorption, and collective rearrangement beyond it.

Both work in float32 in every mode, so that a key stands for one packing.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxhom.geometry.particles import Packing, Particles, dot, separation

TRIALS_PER_ROUND = 64
ROUNDS_PER_PARTICLE = 256
STEPS_PER_ATTEMPT = 400
# Pushing toward slightly more than the clearance ends every overlap in finitely many steps.
OVERSHOOT = 1.02
MOMENTUM = 0.8
PAIRS_AT_ONCE = 2**18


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
    """Drop all particles at random and push overlapping ones apart, without turning them, until none overlap.

    Whenever an attempt jams, the last twentieth of the particles is taken out. Nothing is done unless `wanted`.
    """
    capacity = directions.shape[1]
    index = jnp.arange(capacity)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        centers, velocity, count, steps, _ = state

        def push_on(i: Array) -> tuple[Array, Array]:
            apart = separation(particles, list(centers[:, i, None] - centers), list(directions[:, i]), list(directions))
            distance = jnp.where((index != i) & (index < count) & (i < count), jnp.sqrt(dot(apart, apart)), jnp.inf)
            strength = jnp.maximum(OVERSHOOT * particles.clearance / jnp.maximum(distance, 1e-12) - 1, 0)
            return jnp.stack([(strength * part).sum() for part in apart]), distance.min()

        push, nearest = jax.lax.map(push_on, index, batch_size=max(1, min(capacity, PAIRS_AT_ONCE // capacity)))
        done = nearest.min() >= particles.clearance
        velocity = jnp.where(done, 0, MOMENTUM * velocity + 0.4 * push.T)
        jammed = ~done & (steps % STEPS_PER_ATTEMPT == 0)
        return centers + velocity, velocity, jnp.where(jammed, count * 19 // 20, count), steps + 1, done

    start = _positions(key, particles, capacity)
    centers, _, count, _, _ = jax.lax.while_loop(
        lambda state: ~state[-1], step, (start, jnp.zeros_like(start), jnp.int32(capacity), jnp.int32(1), ~wanted)
    )
    return Packing(centers, directions, jnp.where(wanted, count, 0))


def _positions(key: Array, particles: Particles, count: int = TRIALS_PER_ROUND) -> Float[Array, "d count"]:
    box = jnp.array(particles.box, jnp.float32)
    return box[:, None] * jax.random.uniform(key, (len(box), count), jnp.float32)
