"""Transforms to the waves on which a homogeneous medium acts frequency by frequency."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhom.materials.voigt import matmul

# Up to this many points a matrix product is faster than an FFT of twice the length.
_LONGEST_MATRIX = 400


def spectrum_frequencies(shape: tuple[int, ...]) -> list[np.ndarray]:
    """Cycles per voxel along each axis, shaped to broadcast to the result of `rfft`."""
    halved = max(_varying(shape), default=None)
    along = [np.fft.rfftfreq(n) if axis == halved else np.fft.fftfreq(n) for axis, n in enumerate(shape)]
    return list(np.meshgrid(*along, indexing="ij", sparse=True))


def spectrum_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    return tuple(k.size for k in spectrum_frequencies(shape))


def rfft(values: Array) -> Array:
    if values.size == 1:
        return values + 0j
    return jnp.fft.rfftn(values.squeeze()).reshape(spectrum_shape(values.shape))


def irfft(spectrum: Array, shape: tuple[int, ...]) -> Array:
    if not _varying(shape):
        return spectrum.real
    return jnp.fft.irfftn(spectrum.squeeze(), [shape[axis] for axis in _varying(shape)]).reshape(shape)


def standing_frequencies(nodes: tuple[int, ...]) -> list[np.ndarray]:
    """Cycles per voxel of the waves with a whole number of half periods between the faces."""
    return list(np.meshgrid(*(np.linspace(0, 0.5, n) for n in nodes), indexing="ij", sparse=True))


def standing(values: Float[Array, "x y z"], sine: Bool[Any, " 3"], *, inverse: bool = False) -> Float[Array, "x y z"]:
    """The work of nodal forces on each standing wave; or, if `inverse`, the sum of the waves with these amplitudes.

    Along each axis the waves are cosines, or sines where `sine` holds, which vanish on the faces. They are
    orthonormal when a node on a face counts half.
    """
    for axis in _varying(values.shape):
        n = values.shape[axis] - 1
        index = np.arange(n + 1)
        inside = (index > 0) & (index < n)
        norm = np.sqrt((1 + inside) / n).astype(values.dtype)
        if n < _LONGEST_MATRIX:
            angle = np.pi * (np.outer(index, index) % (2 * n)) / n
            sines, cosines = np.sin(angle) * inside * inside[:, None], np.cos(angle)
            waves = jnp.where(sine[axis], sines.astype(values.dtype), cosines.astype(values.dtype)) * norm[:, None]
            values = along(axis, waves.T if inverse else waves, values)
        else:
            lines = jnp.moveaxis(values, axis, -1)
            kept = ~sine[axis] | inside
            sums = jnp.fft.rfft(lines * kept * (norm if inverse else 1), 2 * n)
            lines = jnp.where(sine[axis], -sums.imag, sums.real) * kept * (1 if inverse else norm)
            values = jnp.moveaxis(lines, -1, axis)
    return values


def along(axis: int, matrix: Float[Array, "m n"], values: Float[Array, "x y z"]) -> Float[Array, "x y z"]:
    """`matrix` applied to every line along `axis`, in the forms that need no transposed copy."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    if np.prod(after) == 1:
        result = matmul(values.reshape(-1, values.shape[axis]), matrix.T)
    elif np.prod(before) == 1:
        result = matmul(matrix, values.reshape(values.shape[axis], -1))
    else:
        result = matmul(jnp.broadcast_to(matrix, (*before, *matrix.shape)), values)
    return result.reshape(*before, len(matrix), *after)


def _varying(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis, n in enumerate(shape) if n > 1]
