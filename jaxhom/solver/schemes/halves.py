"""The real waves of a periodic cell with even sides, at half the work.

A wave of even order repeats after half the cell, and one of odd order changes its sign. So the sums and differences
of the cell's eight octants are each transformed by matrices of half the size. Amplitudes are laid out as
[the three parities and the order in y, the order in z, the order in x], which no product needs to transpose.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhom.solver.algebra import Vector, dot
from jaxhom.solver.devices.xla import as_tasks, fenced, tasks_for
from jaxhom.solver.schemes import waves
from jaxhom.solver.schemes.base import Multiply

_PARITIES = np.indices((2, 2, 2)).reshape(3, 8)


def frequencies(shape: tuple[int, ...]) -> list[np.ndarray]:
    lines = zip(shape, waves.real_frequencies(shape, True), _PARITIES, strict=True)
    kx, ky, kz = (k.ravel()[_by_parity(n)[parity]] for n, k, parity in lines)
    return [np.repeat(kx, shape[1] // 2, 0)[:, None], ky.reshape(-1, 1, 1), np.repeat(kz, shape[1] // 2, 0)[..., None]]


def convolve(multiply: Multiply, u: Vector, own: Bool[np.ndarray, "components 3"]) -> tuple[Vector, Array]:
    """As `Scheme.convolve`. The octants' sums and differences do not meet until the end, so they are separate tasks."""
    shape, size = u[0].shape, 8 // tasks_for(u[0].size)
    tables = [_tables(shape, flags, u[0].dtype) for flags in own]

    def task(first: int) -> tuple[list[Array], Array]:
        part = slice(first, first + size)
        work = tuple(
            _forward(values[part], *(t[part] for t in own)) for values, own in zip(map(_folded, u), tables, strict=True)
        )
        amplitudes = multiply(work, slice(part.start * shape[1] // 2, part.stop * shape[1] // 2))
        back = [_inverse(a, *(t[part].swapaxes(1, 2) for t in own)) for a, own in zip(amplitudes, tables, strict=True)]
        return back, dot(work, amplitudes)

    def unfolded(parts: Sequence[Array]) -> Array:
        octants = [octant for part in parts for octant in part]
        signs = ((-1) ** (_PARITIES.T @ _PARITIES)).reshape(8, 2, 1, 2, 1, 2, 1).astype(u[0].dtype)
        return jnp.asarray(sum(sign * octant[:, None, :, None] for sign, octant in zip(signs, octants, strict=True)))

    parts, products = zip(*as_tasks(task, range(0, 8, size), u), strict=True)
    result = fenced(lambda: list(map(unfolded, zip(*parts, strict=True))))
    return tuple(values.reshape(shape) for values in result), jnp.asarray(sum(products))


def _forward(octants: Float[Array, "count x y z"], X: np.ndarray, Y: np.ndarray, Z: np.ndarray) -> Array:
    count, x, y, z = octants.shape
    octants = _product("omk,onk->omn", Z, octants.reshape(count, x * y, z)).reshape(count, z * x, y)
    octants = _product("omk,onk->omn", Y, octants).reshape(count, y * z, x)
    return _product("onk,omk->onm", octants, X).reshape(count * y, z, x)


def _inverse(amplitudes: Array, X: np.ndarray, Y: np.ndarray, Z: np.ndarray) -> Float[Array, "count x y z"]:
    count, (x, y, z) = len(X), (table.shape[1] for table in (X, Y, Z))
    octants = _product("omk,okn->omn", Y, amplitudes.reshape(count, y, z * x)).reshape(count, y * z, x)
    octants = _product("omk,onk->omn", X, octants).reshape(count, x * y, z)
    return _product("onk,omk->onm", octants, Z).reshape(count, x, y, z)


def _folded(values: Float[Array, "x y z"]) -> Float[Array, "8 x/2 y/2 z/2"]:
    """The sum and the difference of the two halves, along each axis."""
    x, y, z = (n // 2 for n in values.shape)
    halves = values.reshape(2, x, 2, y, 2, z)
    for axis in 0, 2, 4:
        first, second = (halves[(*[slice(None)] * axis, slice(k, k + 1))] for k in (0, 1))
        halves = first + np.array([1, -1], halves.dtype).reshape(2, *[1] * (5 - axis)) * second
    return halves.transpose(0, 2, 4, 1, 3, 5).reshape(8, x, y, z)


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
