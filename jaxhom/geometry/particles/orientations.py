"""Directions of particles: spread about an axis, or with a given orientation tensor. Drawn in float32 in every mode."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom._base.tracing import concrete
from jaxhom.geometry.checks import Shape, as_floats, as_integer, grid_of

# The largest error in an entry of the orientation tensor.
TOLERANCE = 0.02
# Each run of this many directions has the tensor exactly.
RUN = 32
FITTING_STEPS = 60


class Orientation(NamedTuple):
    """An orientation tensor by its eigenvalues, and its eigenvectors in columns. Fitting needs the largest first."""

    weights: Any
    frame: Any


def as_orientation(tensor: Any, shape: Shape) -> Orientation:
    """The checked `tensor`, along the sides of `shape` that are more than one voxel long."""
    expected = "an orientation tensor or its diagonal, such as [0.8, 0.15, 0.05]"
    as_floats("orientation", tensor, expected)
    given = concrete(tensor)
    if given is None:
        raise ValueError("orientation cannot be traced. Close over it; a new one does not compile anew.")
    if given.shape not in [(n,) * rank for n in (3, len(grid_of(shape))) for rank in (1, 2)]:
        raise ValueError(f"orientation must be {expected}, but has shape {given.shape}.")
    full = (np.diag(given) if given.ndim == 1 else given).astype(float)
    # Tensors are usually typed to two or three digits.
    if np.abs(full - full.T).max() > 2e-3 or abs(np.trace(full) - 1) > 0.0101 or np.linalg.eigvalsh(full)[0] < -5e-3:
        raise ValueError(
            f"orientation must be symmetric, with eigenvalues of at least 0 that sum to 1, but {given.tolist()} has "
            f"the eigenvalues {np.linalg.eigvals(full).round(3).tolist()}."
        )
    varying = np.array([*shape, 1][:3]) > 1 if len(full) == 3 else np.ones(2, bool)
    if np.abs(full[~varying]).max(initial=0) > 5e-3:
        raise ValueError(f"Fibers lie in the plane of a cell of shape {shape}, but {given.tolist()} leaves it.")
    weights, frame = np.linalg.eigh(full[np.ix_(varying, varying)])
    weights = np.maximum(weights[::-1], 0)
    return Orientation(np.float32(weights / weights.sum()), np.float32(frame[:, ::-1]))


def axis_in_grid(subject: str, shape: Shape, axis: int) -> int:
    """Which of the sides of more than one voxel `axis` is."""
    if shape[as_integer("axis", axis, 0, len(shape) - 1)] == 1:
        raise ValueError(f"{subject} cannot run along axis={axis}: shape {shape} is one voxel thick there.")
    return len(grid_of(shape[:axis]))


def spread_directions(key: Array, count: int, dimensions: int, axis: int, spread: Any) -> Float[Array, "d count"]:
    """Directions of normal vectors with standard deviation 1 along `axis` and `spread` across it."""
    stretch = jnp.where(np.arange(dimensions) == axis, 1, jnp.asarray(spread, jnp.float32))
    return _unit((_normal_vectors(key, count, dimensions) * stretch).T)


def matched_directions(key: Array, count: int, orientation: Orientation, amount: Array) -> Float[Array, "d count"]:
    """Directions of normal vectors, stretched and ordered so that the first `amount` have the `orientation`.

    The sequence is the same for every `amount`, unless that is too small to meet the tensor without a fit of its own.
    """

    # Packing amplifies round-off, so the sums must not change their order under vmap.
    @jax.custom_batching.sequential_vmap
    def directions(key: Array, orientation: Orientation, amount: Array) -> Array:
        weights, frame = orientation
        runs = _normal_vectors(key, -(-count // RUN) * RUN, len(weights)).reshape(-1, RUN, len(weights))
        runs = jax.vmap(lambda run: _ordered(_fitted(run.T, weights, jnp.ones(RUN, jnp.float32)), weights))(runs)
        sequence = runs.reshape(-1, len(weights))[:count].T
        turned = partial(jnp.matmul, frame, precision="highest")
        # In steps, so that the directions stand still under the derivative in the fraction.
        used = _parts(jnp.round(8 * amount) / 8, count)
        missed = misfit(turned(sequence), orientation, amount) > 0.95 * TOLERANCE
        return _unit(turned(jnp.where(missed, _fitted(sequence, weights, used), sequence)))

    return directions(key, orientation, amount.astype(jnp.float32))


def misfit(directions: Float[Array, "d count"], orientation: Orientation, amount: Array) -> Float[Array, ""]:
    """The largest error in the orientation tensor of the first `amount` of `directions`."""
    error = _tensor(directions, _parts(amount, directions.shape[1])) - _tensor(*orientation[::-1])
    return jnp.where(amount > 0, jnp.abs(error).max(), 0)


def _fitted(vectors: Float[Array, "d n"], weights: Array, parts: Float[Array, " n"]) -> Float[Array, "d n"]:
    """The directions of a linear map of `vectors` whose tensor is diag(`weights`), by Tyler's iteration."""

    def step(_: int, directions: Array) -> Array:
        root = jnp.linalg.cholesky(_tensor(directions, parts) + 1e-6 * jnp.diag(weights + 1e-6))
        return _unit(jnp.sqrt(weights)[:, None] * jax.scipy.linalg.solve_triangular(root, directions, lower=True))

    fitted = jax.lax.fori_loop(0, FITTING_STEPS, step, _unit(vectors))
    # Fewer directions than dimensions have no such map, which `misfit` reports.
    return jnp.where(jnp.isfinite(fitted).all(), fitted, _unit(vectors))


def _ordered(directions: Float[Array, "d n"], weights: Array) -> Float[Array, "n d"]:
    """`directions` one by one, each time the one that keeps their tensor nearest to diag(`weights`)."""

    def take(state: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        excess, taken = state
        excess -= jnp.diag(weights)
        harm = (excess[:, :, None] * directions[:, None] * directions).sum(axis=(0, 1))
        best = jnp.argmin(jnp.where(taken, jnp.inf, harm))
        chosen = directions[:, best]
        return (excess + jnp.outer(chosen, chosen), taken.at[best].set(True)), chosen

    count = directions.shape[1]
    return jax.lax.scan(take, (jnp.diag(0 * weights), jnp.zeros(count, bool)), length=count)[1]


def _tensor(directions: Float[Array, "d n"], parts: Float[Array, " n"]) -> Float[Array, "d d"]:
    return (parts * directions[:, None] * directions).sum(axis=2) / jnp.maximum(parts.sum(), 1e-30)


def _parts(amount: Array, count: int) -> Float[Array, " count"]:
    return jnp.clip(amount - jnp.arange(count), 0, 1)


def _normal_vectors(key: Array, count: int, dimensions: int) -> Float[Array, "count d"]:
    # One key per particle: its direction does not depend on how many follow.
    keys = jax.vmap(partial(jax.random.fold_in, key))(jnp.arange(count))
    return jax.vmap(lambda key: jax.random.normal(key, (dimensions,), jnp.float32))(keys)


def _unit(vectors: Float[Array, "d n"]) -> Float[Array, "d n"]:
    return vectors / jnp.linalg.norm(vectors, axis=0)
