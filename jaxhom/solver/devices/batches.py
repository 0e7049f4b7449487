"""Running several cases: in turn on a CPU, where one stays in cache, and elsewhere as many at once as memory holds."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from jaxhom.solver.devices import capacity
from jaxhom.solver.devices.memory import refuse_beyond_memory, workspace_bytes
from jaxhom.solver.medium.discrete import Medium
from jaxhom.solver.schemes import Scheme

T = TypeVar("T")

# The rest of a device is left to the laws, the solutions and the caller.
_WORKSPACE_SHARE = 0.4


def width(count: int, bytes_each: int) -> int:
    """How many of `count` cases to run at a time, in batches that are as equal as may be."""
    if capacity.on_cpu():
        return 1
    most = max(int(_WORKSPACE_SHARE * capacity.device_bytes() / bytes_each), 1)
    return -(-count // -(-count // most))


def over_loads(scheme: Scheme, function: Callable[[Any], T], cases: Any) -> T:
    """`function` of each case, for work that holds about as much as one load's solve."""
    return _mapped(function, cases, workspace_bytes(scheme))


def over_cells(function: Callable[..., T]) -> Callable[..., T]:
    """`function(medium, loads, ...)`, for which `vmap` works through its cells in batches, each until it is done."""
    looped = jax.custom_batching.custom_vmap(function)

    @looped.def_vmap
    def rule(count: int, batched: Any, medium: Medium, *others: Any) -> tuple[T, Any]:
        leaves, structure = jax.tree.flatten((medium, *others))
        cases = {index: leaves[index] for index, varies in enumerate(jax.tree.leaves(batched)) if varies}
        scheme = medium.scheme
        workspace = scheme.physics.strains * workspace_bytes(scheme)
        held = sum(leaf.size * leaf.dtype.itemsize for leaf in cases.values())
        advice = "Map over fewer cells at a time, as jh.batched(function, chunk=...) does"
        refuse_beyond_memory(f"A batch of {count} cells", held + workspace_bytes(scheme), advice)

        # In a loop an outer `vmap` must meet this rule again; in a batch this one must not.
        solve = looped if width(count, workspace) == 1 else function

        def one(case: dict[int, Any]) -> T:
            return solve(*jax.tree.unflatten(structure, (dict(enumerate(leaves)) | case).values()))

        results = _mapped(one, cases, workspace)
        return results, jax.tree.map(lambda _: True, results)

    return looped


def _mapped(function: Callable[[Any], T], cases: Any, bytes_each: int) -> T:
    count = len(jax.tree.leaves(cases)[0])
    size = width(count, bytes_each)
    if size == 1:
        return jax.lax.map(function, cases)
    # The last case fills the last batch, so that one program serves all.
    rows = jnp.minimum(jnp.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    results = jax.lax.map(lambda rows: jax.vmap(function)(jax.tree.map(lambda a: a[rows], cases)), rows)
    return jax.tree.map(lambda a: a.reshape(-1, *a.shape[2:])[:count], results)
