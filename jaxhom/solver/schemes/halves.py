"""The real waves of a periodic cell with even sides, at half the work.

A wave of even order repeats after half the cell, and one of odd order changes its sign. So the sums and differences
of the cell's eight octants are each transformed by matrices of half the size. Amplitudes are laid out as
[parity in z and order in x, order in y, order in z].
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhom.materials.voigt import matmul
from jaxhom.solver.schemes import waves


def frequencies(shape: tuple[int, ...]) -> list[np.ndarray]:
    kx, ky, kz = (k.ravel()[_by_parity(n)] for n, k in zip(shape, waves.real_frequencies(shape, True), strict=True))
    return [np.tile(kx.ravel(), 2)[:, None, None], ky.reshape(1, -1, 1), np.repeat(kz, shape[0], 0)[:, None]]


def forward(values: Float[Array, "x y z"], own: Bool[np.ndarray, " 3"]) -> Array:
    shape = x, y, z = values.shape
    octants = _paired(_paired(_paired(values.reshape(2, x // 2, 2, y // 2, 2, z // 2), 0), 2), 4)
    amplitudes = octants.transpose(4, 0, 1, 2, 3, 5)
    for axis in 2, 1, 0:
        amplitudes = _along(axis, _tables(shape[axis], own[axis], values.dtype), amplitudes)
    return amplitudes.reshape(2 * x, y, z // 2)


def inverse(amplitudes: Array, own: Bool[np.ndarray, " 3"]) -> Float[Array, "x y z"]:
    shape = x, y, z = amplitudes.shape[0] // 2, amplitudes.shape[1], 2 * amplitudes.shape[2]
    octants = amplitudes.reshape(2, 2, x // 2, 2, y // 2, z // 2)
    for axis in range(3):
        octants = _along(axis, _tables(shape[axis], own[axis], amplitudes.dtype).swapaxes(1, 2), octants)
    return _paired(_paired(_paired(octants.transpose(1, 2, 3, 4, 0, 5), 0), 2), 4).reshape(shape)


def _paired(halves: Array, axis: int) -> Array:
    """The sum and the difference of the two entries along `axis`."""
    first, second = (halves[(*[slice(None)] * axis, slice(k, k + 1))] for k in (0, 1))
    return first + np.array([1, -1], halves.dtype).reshape(2, *[1] * (halves.ndim - axis - 1)) * second


def _along(axis: int, tables: Float[np.ndarray, "2 h h"], octants: Array) -> Array:
    _, _, x, _, y, z = octants.shape
    if axis == 2:
        return matmul(octants.reshape(2, -1, z), tables.swapaxes(1, 2)).reshape(octants.shape)
    lines = octants.reshape(2, 2, x, -1) if axis == 0 else octants.reshape(-1, 2, y, z)
    return matmul(jnp.broadcast_to(tables, (len(lines), *tables.shape)), lines).reshape(octants.shape)


def _tables(n: int, own: bool, dtype: np.dtype) -> Float[np.ndarray, "2 h h"]:
    return waves.table(n, True, own, False)[_by_parity(n), : n // 2].astype(dtype)


def _by_parity(n: int) -> np.ndarray:
    """The rows of the even and of the odd orders."""
    orders = np.rint(n * waves.real_frequencies((n,), True)[0])
    return np.argsort(orders % 2, kind="stable").reshape(2, -1)
