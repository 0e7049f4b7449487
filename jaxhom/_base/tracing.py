"""Code that must behave the same inside JAX's transformations as outside them."""

import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

P = ParamSpec("P")
T = TypeVar("T")


def is_traced(*values: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values))


def concrete(value: Any) -> np.ndarray | None:
    """`value` as a NumPy array, or None where it is traced."""
    return None if is_traced(value) else np.asarray(value)


def with_its_rule(function: Callable[..., T], *arguments: Any) -> T:
    """Call a `custom_jvp` function so that later derivatives still use its rule.

    Reverse mode through `lax.scan` inlines custom rules, except in a conditional whose branch it cannot foresee.
    """
    traced = jax.jit(function)

    def never(*arguments: Any) -> T:
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), traced.eval_shape(*arguments))

    unforeseeable = jax.lax.optimization_barrier((jnp.array(True), jax.lax.stop_gradient(arguments)))[0]
    return jax.lax.cond(unforeseeable, traced, never, *arguments)


def standard_promotion(function: Callable[P, T]) -> Callable[P, T]:
    """`function` under NumPy's broadcasting and JAX's usual promotion, whatever the caller asks of their own code."""

    @functools.wraps(function)
    def lenient(*arguments: P.args, **options: P.kwargs) -> T:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return lenient


@jax.custom_batching.custom_vmap
def for_any_in_batch(flag: jax.Array) -> jax.Array:
    """A condition for skipping needless work, which under `vmap` is one for the whole batch.

    A `cond` whose condition differs within a batch runs both branches, and cannot be transposed in a custom rule.
    """
    return flag


@for_any_in_batch.def_vmap
def _any_of(size: int, batched: Any, flags: jax.Array) -> tuple[jax.Array, bool]:
    return for_any_in_batch(flags.any(0)), False
