"""The real waves of a periodic cell with even sides, at half the work.

A wave of even order repeats after half the cell, and one of odd order changes its sign. So the sums and differences
of the cell's eight octants are each transformed by matrices of half the size. Amplitudes are laid out as
[the three parities and the order in y, the order in z, the order in x], which no product needs to transpose.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhom.solver.schemes import waves

_PARITIES = np.indices((2, 2, 2)).reshape(3, 8)


def frequencies(shape: tuple[int, ...]) -> list[np.ndarray]:
    lines = zip(shape, waves.real_frequencies(shape, True), _PARITIES, strict=True)
    kx, ky, kz = (k.ravel()[_by_parity(n)[parity]] for n, k, parity in lines)
    return [np.repeat(kx, shape[1] // 2, 0)[:, None], ky.reshape(-1, 1, 1), np.repeat(kz, shape[1] // 2, 0)[..., None]]


def forward(values: Float[Array, "x y z"], own: Bool[np.ndarray, " 3"]) -> Array:
    x, y, z = (n // 2 for n in values.shape)
    X, Y, Z = _tables(values.shape, own, values.dtype)
    octants = _paired(values.reshape(2, x, 2, y, 2, z)).transpose(0, 2, 4, 1, 3, 5).reshape(8, x * y, z)
    octants = _product("omk,onk->omn", Z, octants).reshape(8, z * x, y)
    octants = _product("omk,onk->omn", Y, octants).reshape(8, y * z, x)
    return _product("onk,omk->onm", octants, X).reshape(8 * y, z, x)


def inverse(amplitudes: Array, own: Bool[np.ndarray, " 3"]) -> Float[Array, "x y z"]:
    y, z, x = amplitudes.shape[0] // 8, *amplitudes.shape[1:]
    X, Y, Z = (table.swapaxes(1, 2) for table in _tables((2 * x, 2 * y, 2 * z), own, amplitudes.dtype))
    octants = _product("omk,okn->omn", Y, amplitudes.reshape(8, y, z * x)).reshape(8, y * z, x)
    octants = _product("omk,onk->omn", X, octants).reshape(8, x * y, z)
    octants = _product("onk,omk->onm", octants, Z).reshape(2, 2, 2, x, y, z)
    return _paired(octants.transpose(0, 3, 1, 4, 2, 5)).reshape(2 * x, 2 * y, 2 * z)


def _paired(halves: Float[Array, "2 x 2 y 2 z"]) -> Float[Array, "2 x 2 y 2 z"]:
    """The sum and the difference of the two halves, along each axis."""
    for axis in 0, 2, 4:
        first, second = (halves[(*[slice(None)] * axis, slice(k, k + 1))] for k in (0, 1))
        halves = first + np.array([1, -1], halves.dtype).reshape(2, *[1] * (5 - axis)) * second
    return halves


def _product(indices: str, a: Array | np.ndarray, b: Array | np.ndarray) -> Array:
    return jnp.einsum(indices, a, b, precision="highest")


def _tables(shape: tuple[int, ...], own: Bool[np.ndarray, " 3"], dtype: np.dtype) -> list[Float[np.ndarray, "8 h h"]]:
    """Along each axis, the waves of each octant."""
    return [
        waves.table(n, True, flag, False)[_by_parity(n)[parity], : n // 2].astype(dtype)
        for n, flag, parity in zip(shape, own, _PARITIES, strict=True)
    ]


def _by_parity(n: int) -> np.ndarray:
    """The rows of the even and of the odd orders."""
    orders = np.rint(n * waves.real_frequencies((n,), True)[0])
    return np.argsort(orders % 2, kind="stable").reshape(2, -1)
