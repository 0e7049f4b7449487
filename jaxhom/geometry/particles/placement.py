"""Placing particles without overlap: random sequential adsorption, and collective rearrangement beyond it.

All of it works in float32 in every mode, so that a key stands for one packing.
"""

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxhom._base.devices import on_cpu
from jaxhom.geometry.particles.bodies import Packing, Particles, Poses
from jaxhom.geometry.voxels.windows import dot, most

TRIALS_PER_ROUND = 64
ROUNDS_PER_PARTICLE = 256
STEPS_PER_ATTEMPT = 400
# Pushing toward slightly more than the clearance ends every overlap in finitely many steps.
OVERSHOOT = 1.02
MOMENTUM = 0.8
STEP = 0.4
# Settling is damped, so that similar sizes end in similar places.
SETTLING_MOMENTUM = 0.5
SETTLING_STEP = 0.25
SETTLING_STEPS = 3000
# Pairs are tried in blocks: of a few rows on a CPU, for its cache, and elsewhere of as many as keep the device busy.
ROWS_AT_ONCE = 32
PAIRS_OFF_THE_CPU = 2**20
# Multiples of this add up exactly in any order. vmap changes the order, and rearrangement amplifies round-off.
QUANTUM = 2.0**-22


def pack(key: Array, particles: Particles, capacity: int, target: Float[Array, ""], limit: float) -> Packing:
    """The adsorbed packing if it reaches the fraction `target`, or else the one rearranged for `limit` if denser."""
    adsorption_key, rearrangement_key, _ = jax.random.split(key, 3)
    poses = poses_of(key, particles, capacity, target)
    needed = count_for(particles, poses, target, capacity)
    loose = adsorb(adsorption_key, particles, poses, most(needed))
    short = loose.count < needed
    dense = rearrange(rearrangement_key, particles, poses, limit, most(short.astype(jnp.int32)) > 0)
    use_dense = short & (dense.count > loose.count)
    return Packing(
        jnp.where(use_dense, dense.centers, loose.centers), poses, jnp.where(use_dense, dense.count, loose.count)
    )


def poses_of(key: Array, particles: Particles, capacity: int, target: Float[Array, ""]) -> Poses:
    return particles.poses(jax.random.split(key, 3)[2], capacity, target)


def count_for(particles: Particles, poses: Poses, fraction: Array, highest: ArrayLike) -> Int[Array, ""]:
    """How many particles `fraction` takes, the growing one included."""
    return jnp.clip(jnp.ceil(particles.amount(poses, fraction)).astype(jnp.int32), 1, highest)


def adsorb(key: Array, particles: Particles, poses: Poses, needed: Int[Array, ""]) -> Packing:
    """Put each particle at the first random position that is free, until `needed` are placed or one finds none.

    A particle keeps its pose through its trials; drawing it anew would favor those that fit more easily.
    """
    capacity = poses.shape[1]

    def try_round(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        centers, count, failures = state
        trials = _positions(jax.random.fold_in(key, count * ROUNDS_PER_PARTICLE + failures), particles)
        offset = list(trials[:, :, None] - centers[:, None, :])
        apart, clearance = particles.contact(offset, list(poses[:, count]), list(poses))
        free = ((dot(apart, apart) >= clearance**2) | (jnp.arange(capacity) >= count)).all(axis=1)
        centers = centers.at[:, count].set(trials[:, jnp.argmax(free)])
        return centers, count + free.any(), jnp.where(free.any(), 0, failures + 1)

    def unfinished(state: tuple[Array, Array, Array]) -> Array:
        _, count, failures = state
        return (count < needed) & (failures < ROUNDS_PER_PARTICLE)

    nowhere = jnp.zeros((len(particles.box), capacity), jnp.float32)
    centers, count, _ = jax.lax.while_loop(unfinished, try_round, (nowhere, jnp.int32(0), jnp.int32(0)))
    return Packing(centers, poses, count)


def rearrange(key: Array, particles: Particles, poses: Poses, limit: float, wanted: Bool[Array, ""]) -> Packing:
    """Drop the particles at random and push overlapping ones apart, without turning them, until none overlap.

    Whenever an attempt jams, the last twentieth of the particles is taken out. Nothing is done unless `wanted`.
    """
    capacity = poses.shape[1]

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        centers, velocity, count, steps, _ = state
        push, done = _pushes(particles, Packing(centers, poses, count))
        velocity = jnp.where(done, 0, _quantized(MOMENTUM * velocity) + _quantized(STEP * push))
        jammed = ~done & (steps % STEPS_PER_ATTEMPT == 0)
        return centers + velocity, velocity, jnp.where(jammed, count * 19 // 20, count), steps + 1, done

    start = _quantized(_positions(key, particles, capacity))
    count = jnp.clip(particles.room(poses, limit), 1, capacity).astype(jnp.int32)
    state: tuple[Array, ...] = (start, jnp.zeros_like(start), count, jnp.int32(1), ~wanted)
    centers, _, count, _, _ = jax.lax.while_loop(lambda state: ~state[-1], step, state)
    return Packing(centers, poses, jnp.where(wanted, count, 0))


def settle(particles: Particles, packing: Packing, fraction: Float[Array, ""]) -> tuple[Packing, Bool[Array, ""]]:
    """The first particles of a `packing` made for other sizes, pushed just far enough apart; and whether they part."""
    amount = particles.amount(packing.poses, fraction)
    count = jnp.minimum(packing.count, jnp.ceil(amount + 0.5).astype(jnp.int32))
    # The next particle makes room for itself before it is needed, so that its neighbors do not jump when it is.
    presence = jnp.clip(1 + 2 * (amount - jnp.arange(packing.poses.shape[1])), 0, 1).astype(jnp.float32)

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        centers, velocity, steps, _ = state
        push, done = _pushes(particles, Packing(centers, packing.poses, count), presence)
        velocity = jnp.where(done, 0, _quantized(SETTLING_MOMENTUM * velocity) + _quantized(SETTLING_STEP * push))
        return centers + velocity, velocity, steps + 1, done

    state: tuple[Array, ...] = (packing.centers, jnp.zeros_like(packing.centers), jnp.int32(0), jnp.array(False))
    centers, _, _, done = jax.lax.while_loop(lambda state: ~state[3] & (state[2] < SETTLING_STEPS), step, state)
    return Packing(centers, packing.poses, count), done


def _pushes(
    particles: Particles, packing: Packing, presence: Float[Array, " n"] | None = None
) -> tuple[Float[Array, "d n"], Bool[Array, ""]]:
    """The sum of each particle's overlaps, as a vector, and whether none overlap. `presence` scales clearances."""
    centers, poses, count = packing
    capacity = centers.shape[1]
    rows = min(capacity, ROWS_AT_ONCE if on_cpu() else max(PAIRS_OFF_THE_CPU // capacity, ROWS_AT_ONCE))
    j = jnp.arange(capacity)

    def block(number: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        first = jnp.minimum(number * rows, capacity - rows)
        i = first + jnp.arange(rows)[:, None]
        apart, clearance = particles.contact(list(centers[:, i] - centers[:, None]), list(poses[:, i]), list(poses))
        if presence is not None:
            clearance = clearance * jnp.minimum(presence[i], presence)
        distance = jnp.where((i != j) & (i < count) & (j < count), jnp.sqrt(dot(apart, apart)), jnp.inf)
        strength = jnp.maximum(OVERSHOOT * clearance / jnp.maximum(distance, 1e-12) - 1, 0)
        push = jnp.stack([_quantized(strength * part).sum(axis=1) for part in apart])
        return jax.lax.dynamic_update_slice_in_dim(state[0], push, first, 1), state[1] & (distance >= clearance).all()

    return jax.lax.fori_loop(0, most(-(-count // rows)), block, (jnp.zeros_like(centers), jnp.array(True)))


def _quantized(length: Array) -> Array:
    return jnp.round(length / QUANTUM) * QUANTUM


def _positions(key: Array, particles: Particles, count: int = TRIALS_PER_ROUND) -> Float[Array, "d count"]:
    box = jnp.array(particles.box, jnp.float32)
    return box[:, None] * jax.random.uniform(key, (len(box), count), jnp.float32)
