"""Arithmetic that runs in NumPy on concrete values, where it needs no compilation, and in JAX on traced ones."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhom._base.tracing import concrete, is_traced


def namespace(*arrays: Any) -> Any:
    """NumPy, unless one of the arrays is JAX's."""
    return jnp if any(isinstance(array, jax.Array) for array in jax.tree.leaves(arrays)) else np


def detach(array: Any) -> Any:
    """`array` without its derivative."""
    return jax.lax.stop_gradient(array) if is_traced(array) else array


def known(array: Any) -> np.ndarray | None:
    """The numbers in `array`, which `jax.grad` lets through but `jit` and `vmap` do not."""
    return concrete(detach(array))


@contextmanager
def numpy_rules() -> Iterator[None]:
    """The code that NumPy and JAX share broadcasts and promotes as NumPy does, whatever the user's JAX forbids."""
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


@numpy_rules()
def compute(function: Callable[[Any], Any], arrays: Any) -> Any:
    """`function(arrays)` as JAX arrays."""
    if is_traced(arrays):
        return jax.jit(function)(arrays)
    return jax.device_put(function(jax.device_get(arrays)))


def matmul(a: Any, b: Any) -> Any:
    return a @ b if namespace(a, b) is np else jnp.matmul(a, b, precision="highest")


def segment_sum(rows: Any, segments: np.ndarray) -> Any:
    """Row i of the result is the sum of the `rows` whose segment is i."""
    count = int(segments.max()) + 1
    if namespace(rows) is jnp:
        return jax.ops.segment_sum(rows, segments, count)
    sums = np.zeros((count, *rows.shape[1:]), rows.dtype)
    np.add.at(sums, segments, rows)
    return sums


def root(square: Any) -> Any:
    """A square root whose gradient at zero is zero, so that a constant output does not poison the others."""
    xp = namespace(square)
    return xp.where(square == 0, 0, xp.sqrt(xp.where(square == 0, 1, square)))


def normalize(table: Any, row: int) -> tuple[Any, Any, Any]:
    """`(offset, scale, unit)` with table = offset + scale * unit, the offset being the given row.

    Sums over `unit` lose no digits to a large mean, and its squares stay within float32 in any units.
    """
    xp = namespace(table)
    fixed = table.astype(float) if xp is np else jax.lax.stop_gradient(table)
    spread = abs(fixed - fixed[row]).max(axis=0)
    scale = xp.where(spread == 0, 1, spread)
    return fixed[row], scale, (table - fixed[row]) / scale
