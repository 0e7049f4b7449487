"""What the solver does differently on a CPU, where XLA's defaults cost it a factor of two or more."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp

T = TypeVar("T")


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def fenced(compute: Callable[[], T]) -> T:
    """`compute()`, with the arrays it reads and returns held in memory.

    XLA otherwise fuses a stencil into the next one and recomputes it at all eight corners. On a CPU it drops
    optimization barriers before it fuses, but never fuses across a conditional.
    """
    if not on_cpu():
        return jax.lax.optimization_barrier(compute())
    traced = jax.jit(compute)

    def never() -> T:
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), traced.eval_shape())

    return jax.lax.cond(jax.lax.optimization_barrier(jnp.array(True)), traced, never)


def one_by_one(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which on a CPU `vmap` turns into a loop: each cell stays in cache, and stops when it is done."""
    return jax.custom_batching.sequential_vmap(function) if on_cpu() else function
