"""Gaussian random fields, cut at a level."""

import math
from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Shaped

from jaxhom._base.limits import require_at_most
from jaxhom._base.tracing import concrete
from jaxhom.geometry.checks import Shape, as_floats, as_fraction, as_key, as_shape, flagged, generator, grid_of
from jaxhom.geometry.voxels.levels import lowest, ramp, shares_at

# A mode with this many periods per correlation length has 1e-6 of the largest amplitude.
CUTOFF = 1.2
MAX_MODES = 1e8


@generator
def random_field(
    key: Array,
    shape: Sequence[int],
    fraction: ArrayLike,
    length: ArrayLike | Sequence[float] = 0.05,
    *,
    smooth: bool = False,
) -> Shaped[Array, "*shape"]:
    """Where a periodic Gaussian field with the correlation exp(-r^2 / 2 length^2) is lowest (phase 1).

    A key stands for one field on any grid of the same proportions, and the field changes smoothly with `length`.

    Args:
        key: a JAX random key; may be traced.
        shape: voxels per side.
        fraction: volume fraction of phase 1, which sets the level; may be traced.
        length: the correlation length relative to the longest side, or one per axis. May be traced down to one voxel.
        smooth: return the share of each voxel below the level, not the label at its center.
    """
    key, shape, fraction = as_key(key), as_shape(shape, fields=8), as_fraction(fraction)
    grid, expected = grid_of(shape), f"one number above 0 and at most 1, or {len(shape)} of them"
    if not grid:
        raise ValueError(f"A random field needs more than one voxel, but the shape is {shape}.")
    lengths, known = as_floats("length", length, expected), concrete(length)
    if lengths.shape not in ((), (len(shape),)) or (known is not None and not ((known > 0) & (known <= 1)).all()):
        raise ValueError(f"length must be {expected}, not {length!r}. It is relative to the cell, not in voxels.")
    varying = np.array(shape) > 1
    shortest = np.broadcast_to(1.5 / max(grid) if known is None else known, len(shape))[varying]
    # Rounded up, so that similar lengths compile once. Modes beyond the cutoff change nothing.
    periods = 8 * np.ceil(CUTOFF * np.array(grid) / max(grid) / shortest / 8)
    modes = math.prod(2 * float(most) + 1 for most in periods) / 2
    require_at_most(f"A length of {shortest.min():g} takes", modes, MAX_MODES, "modes", "Use a longer one.")
    lengths = jnp.broadcast_to(lengths, len(shape))[varying].astype(fraction.dtype)
    return _random_field(key, fraction, lengths, shape, tuple(map(int, periods)), known is None, bool(smooth))


@partial(jax.jit, static_argnums=(3, 4, 5, 6))
def _random_field(
    key: Array, fraction: Array, lengths: Array, shape: Shape, periods: Shape, traced: bool, smooth: bool
) -> Array:
    grid = grid_of(shape)
    height = gaussian_field(key, grid, lengths, periods)
    if smooth:
        rises = [jnp.roll(height, step, axis) - height for axis in range(len(grid)) for step in (-1, 1)]
        width = jnp.sqrt(sum(rise**2 for rise in rises) / 2 + 1e-12)
        low, high = (height - width).min(), (height + width).max()
        cell = shares_at(lambda level: ramp((level - height) / width), fraction, low, high)
    else:
        cell = lowest(height, fraction * height.size)
    resolved = ((lengths * max(grid) >= 1) & (lengths <= 1)).all() if traced else True
    return flagged(cell, (fraction >= 0) & (fraction <= 1) & resolved).reshape(shape)


def gaussian_field(key: Array, grid: Shape, lengths: Float[Array, " d"], periods: Shape) -> Float[Array, "*grid"]:
    """A field of mean 0 and expected variance 1 at the voxel centers, from modes of up to `periods` along each side."""
    # Half of the wave vectors give a real field. Those that start with 0 come with their opposites, and count half.
    waves = [np.arange(-most if axis else 0, most + 1) for axis, most in enumerate(periods)]
    k = jnp.ix_(*map(jnp.asarray, waves))
    decay = sum((np.pi * k[axis] * lengths[axis] * (max(grid) / side)) ** 2 for axis, side in enumerate(grid))
    decay = jnp.where(sum(map(jnp.abs, k)) == 0, jnp.inf, decay)
    amplitude = jnp.exp(decay.min() - decay) * jnp.where(k[0] == 0, math.sqrt(0.5), 1)
    field = amplitude / jnp.sqrt((amplitude**2).sum()) * _white_noise(key, waves)
    # Summed mode by mode: an FFT holds only the modes that its grid resolves.
    for wave, side in zip(waves, grid, strict=True):
        basis = jnp.exp(1j * np.pi / side * (jnp.outer(wave, 2 * jnp.arange(side) + 1) % (2 * side)))
        field = jnp.tensordot(field, basis.astype(field.dtype), (0, 0), precision="highest")
    return field.real


def _white_noise(key: Array, waves: list[np.ndarray]) -> Array:
    """A complex normal number for each wave vector, which depends on the key and that vector alone."""
    if not waves:
        return jax.lax.complex(*jax.random.normal(key, (2,), jnp.float32))
    return jax.vmap(lambda k: _white_noise(jax.random.fold_in(key, k), waves[1:]))(waves[0].astype(np.uint32))
