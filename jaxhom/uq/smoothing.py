"""Quantiles and probabilities of a sample, with the derivatives of the distribution that it stands for.

A sample's own CDF is a staircase, and its quantile follows one draw. So the values are the sample's, and the
derivatives are those of a line through the neighboring draws, against their normal scores.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.lax import stop_gradient
from jax.scipy.special import ndtr, ndtri
from jaxtyping import Array, Float, Int
from scipy import special

from jaxhom.uq.arrays import numpy_rules

_BINS = 256


@numpy_rules()
@jax.jit
def quantiles(draws: Float[Array, "draws outputs"], levels: Float[Array, " levels"]) -> Float[Array, "levels outputs"]:
    """dQ = E[dy | y = Q] + dp / density."""
    ordered, count = jnp.sort(draws, axis=0), len(draws)
    scores = ndtri(jnp.clip(levels, 0.5 / count, 1 - 0.5 / count))
    binned, (height, slope) = _binned(ordered), _line(count, stop_gradient(scores))
    height, slope = (jnp.matmul(weights, binned, precision="highest") for weights in (height, slope))
    smooth = height + slope * (scores - stop_gradient(scores))[:, None]
    place = stop_gradient(levels) * (count - 1)
    below = jnp.clip(jnp.floor(place), 0, count - 2).astype(int)
    value = ordered[below] + (place - below)[:, None] * (ordered[below + 1] - ordered[below])
    valid = ((levels >= 0) & (levels <= 1))[:, None] & ~jnp.isnan(ordered[-1])
    return jnp.where(valid, stop_gradient(value), jnp.nan) + (smooth - stop_gradient(smooth))


@numpy_rules()
@jax.jit
def probabilities(
    draws: Float[Array, "draws outputs"], limits: Float[Array, " limits"], columns: Int[Array, " limits"]
) -> Float[Array, " limits"]:
    """dF = density (dx - E[dy | y = x]), for each limit and its column."""
    ordered, count = jnp.sort(draws, axis=0), len(draws)
    fixed = stop_gradient(ordered).T
    value = jax.lax.map(lambda at: (fixed[at[1]] <= at[0]).sum(), (stop_gradient(limits), columns)) / count
    scores = ndtri(jnp.clip(value, 0.5 / count, 1 - 0.5 / count)).astype(draws.dtype)
    binned = _binned(ordered).T[columns]
    height, slope = ((weights * binned).sum(axis=1) for weights in _line(count, scores))
    inside = (value > 0) & (value < 1) & (slope > 0)
    gap = jnp.where(inside, limits, 0) - height
    smooth = jnp.where(inside, ndtr(scores + (gap - stop_gradient(gap)) / jnp.where(inside, slope, 1)), 0)
    valid = ~jnp.isnan(limits) & ~jnp.isnan(fixed[columns, -1])
    return jnp.where(valid, value, jnp.nan) + (smooth - stop_gradient(smooth))


def _bins(count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The bin of each ordered draw, and the size and mean normal score of each bin."""
    scores = special.ndtri((np.arange(count) + 0.5) / count)
    steps = np.floor(scores / scores[-1] * _BINS / 2)
    _, bins, sizes = np.unique(steps, return_inverse=True, return_counts=True)
    return bins, sizes, np.bincount(bins, scores) / sizes


def _binned(ordered: Float[Array, "draws outputs"]) -> Float[Array, "bins outputs"]:
    """The mean of each bin, less a constant that would cost the slopes their digits."""
    bins, sizes, _ = _bins(len(ordered))
    centered = ordered - stop_gradient(ordered[len(ordered) // 2])
    return jax.ops.segment_sum(centered, bins, len(sizes), indices_are_sorted=True) / sizes[:, None].astype(float)


def _line(count: int, scores: Float[Array, " points"]) -> tuple[Array, Array]:
    """The weights of the bins in the height and in the slope of a local linear fit at each score."""
    _, sizes, centers = _bins(count)
    offsets = centers[None] - scores[:, None]
    # The window widens in a tail, to keep some tens of draws.
    width = jnp.clip(40 * jnp.exp(scores**2 / 2) / count, 0.9 * count**-0.2, 1)[:, None]
    kernel = jnp.exp(-((offsets / width) ** 2) / 2) * (sizes * np.exp(centers**2 / 2))[None]
    kernel = kernel / kernel.sum(axis=1, keepdims=True)
    middle = (kernel * offsets).sum(axis=1, keepdims=True)
    slope = kernel * (offsets - middle) / (kernel * (offsets - middle) ** 2).sum(axis=1, keepdims=True)
    return kernel - middle * slope, slope
