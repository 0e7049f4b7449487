"""Transforms to the waves on which a homogeneous medium acts frequency by frequency.

Besides the FFT there are real waves, one axis at a time. Along its own axis a displacement's wave leads the others'
by a quarter period, which makes the Green operator the same real matrix as in the spectrum.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhom._base.tracing import is_traced
from jaxhom.materials.voigt import matmul

# Up to this many points a matrix product is faster than an FFT of each line.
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


def real_frequencies(nodes: tuple[int, ...], periodic: bool) -> list[np.ndarray]:
    """Cycles per voxel of the real waves. Between faces, a whole number of half periods fits."""
    lines = [np.r_[: n // 2 + 1, 1 : (n + 1) // 2] / n if periodic else np.linspace(0, 0.5, n) for n in nodes]
    return list(np.meshgrid(*lines, indexing="ij", sparse=True))


def real_transform(
    values: Float[Array, "x y z"], axis: int, periodic: bool, own: Any, odd: Any, *, inverse: bool = False
) -> Float[Array, "x y z"]:
    """The work of nodal forces on each wave along `axis`; or, if `inverse`, the sum of waves of these amplitudes.

    `own` says whether `values` is the component along that axis. Between faces, `odd` says whether the load changes
    its sign in their mirror. The waves are orthonormal when a node on a face counts half.
    """
    n = values.shape[axis]
    if n == 1:
        return values
    if n <= _LONGEST_MATRIX:
        waves = _chosen_table(n, periodic, own, odd, values.dtype)
        return along(axis, waves.T if inverse else waves, values)
    project = functools.partial(_on_periodic if periodic else _on_standing, n, jnp.asarray(own), jnp.asarray(odd))
    lines = jnp.moveaxis(values, axis, -1)
    return jnp.moveaxis(jax.linear_transpose(project, lines)(lines)[0] if inverse else project(lines), -1, axis)


def along(axis: int, matrix: Float[Any, "m n"], values: Float[Array, "x y z"]) -> Float[Array, "x y z"]:
    """`matrix` applied to every line along `axis`, in the forms that need no transposed copy."""
    before, after = values.shape[:axis], values.shape[axis + 1 :]
    if np.prod(after) == 1:
        result = matmul(values.reshape(-1, values.shape[axis]), matrix.T)
    elif np.prod(before) == 1:
        result = matmul(matrix, values.reshape(values.shape[axis], -1))
    else:
        result = matmul(jnp.broadcast_to(matrix, (*before, *matrix.shape)), values)
    return result.reshape(*before, len(matrix), *after)


def along_all_axes(
    values: Float[Array, "x y z"], periodic: bool, own: Any, odd: Any, *, inverse: bool = False
) -> Float[Array, "x y z"]:
    """`real_transform` three times. Each product moves the last axis to the front, which is the fastest form."""
    for axis in 2, 1, 0:
        n = values.shape[2]
        if 1 < n <= _LONGEST_MATRIX:
            waves = _chosen_table(n, periodic, own[axis], odd[axis], values.dtype)
            lines = jnp.einsum("mk,nk->mn", waves.T if inverse else waves, values.reshape(-1, n), precision="highest")
            values = lines.reshape(n, *values.shape[:2])
        else:
            values = jnp.moveaxis(real_transform(values, 2, periodic, own[axis], odd[axis], inverse=inverse), 2, 0)
    return values


def table(n: int, periodic: bool, own: bool, odd: bool) -> Float[np.ndarray, "n n"]:
    """The waves of `real_transform`, as rows."""
    return (_on_periodic if periodic else _on_standing)(n, np.bool_(own), np.bool_(odd), np.eye(n), np).T


def _chosen_table(n: int, periodic: bool, own: Any, odd: Any, dtype: Any) -> Float[Any, "n n"]:
    def either(flag: Any, table_for: Callable[[bool], Any]) -> Any:
        return jnp.where(flag, table_for(True), table_for(False)) if is_traced(flag) else table_for(bool(flag))

    return either(own, lambda own: either(not periodic and odd, lambda odd: table(n, periodic, own, odd).astype(dtype)))


def _on_periodic(n: int, own: Bool[Any, ""], _: Any, lines: Any, xp: Any = jnp) -> Any:
    """Cosines and then sines; on the own axis, sines and then negative cosines. The two lone cosines stay."""
    sums, paired = xp.fft.rfft(lines), slice(1, (n + 1) // 2)
    has_sine = (np.arange(n // 2 + 1) > 0) & (2 * np.arange(n // 2 + 1) < n)
    norm = np.sqrt((1 + has_sine) / n).astype(lines.dtype)
    cosines, sines = norm * sums.real, -norm * sums.imag
    first, second = xp.where(own & has_sine, sines, cosines), xp.where(own, -cosines, sines)
    return xp.concatenate([first, second[..., paired]], -1)


def _on_standing(n: int, own: Bool[Any, ""], odd: Bool[Any, ""], lines: Any, xp: Any = jnp) -> Any:
    """Cosines, or under an odd load sines; on the own axis, sines or negative cosines. Sines vanish on the faces."""
    inside, sine = (np.arange(n) > 0) & (np.arange(n) < n - 1), own ^ odd
    norm = np.sqrt((1 + inside) / (n - 1)).astype(lines.dtype)
    sums = xp.fft.rfft(xp.where(sine & ~inside, 0, lines), 2 * n - 2)
    return norm * xp.where(sine, -sums.imag * inside, xp.where(own, -sums.real, sums.real))


def _varying(shape: tuple[int, ...]) -> list[int]:
    return [axis for axis, n in enumerate(shape) if n > 1]
