"""Mapping a function over a batch that is too large for one `vmap` or one device."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec

from jaxhom._base.devices import default_devices

_SPLIT = PartitionSpec("jaxhom_batch")


def batched(function: Callable[..., Any], *, chunk: int = 32) -> Callable[..., Any]:
    """Like `jax.jit(jax.vmap(function))`, but shared among all local devices and with bounded memory.

    The returned function maps over the leading axis of every array in its arguments; close over what is not
    batched. Each device holds at most `chunk` items at a time, in reverse mode too. Keep the returned function to
    reuse its compilation.
    """
    if not isinstance(chunk, int | np.integer) or chunk < 1:
        raise ValueError(f"chunk must be a whole number of at least 1, not {chunk!r}.")

    @jax.jit
    def mapped(*batch: Any) -> Any:
        size = _batch_size(batch)
        # Inside another sharded computation the devices are already taken.
        devices = default_devices() if jax.sharding.get_abstract_mesh().empty else []
        shares = max(len(devices), 1)
        rounds = math.ceil(size / (shares * chunk))
        width = math.ceil(size / (shares * rounds))

        def over_chunks(share: Any) -> Any:
            step = jax.vmap(lambda item: function(*item))
            if rounds == 1:
                return step(share)
            chunks = jax.tree.map(lambda x: x.reshape(rounds, width, *x.shape[1:]), share)
            results = jax.lax.map(jax.checkpoint(step, prevent_cse=False), chunks)
            return jax.tree.map(lambda y: y.reshape(rounds * width, *y.shape[2:]), results)

        # The last item is the padding: zeros may be invalid input, and their NaN would reach the gradient.
        missing = shares * rounds * width - size
        padded = jax.tree.map(lambda x: jnp.concatenate([x, jnp.repeat(x[-1:], missing, axis=0)]), batch)
        if shares == 1:
            return jax.tree.map(lambda y: y[:size], over_chunks(padded))
        mesh = Mesh(np.array(devices), tuple(_SPLIT), axis_types=(AxisType.Auto,))
        results = jax.shard_map(over_chunks, mesh=mesh, in_specs=_SPLIT, out_specs=_SPLIT, check_vma=False)(padded)
        whole = NamedSharding(mesh, PartitionSpec())
        return jax.tree.map(lambda y: jax.lax.with_sharding_constraint(y, whole)[:size], results)

    return mapped


def _batch_size(batch: Any) -> int:
    shapes = [jnp.shape(leaf) for leaf in jax.tree.leaves(batch)]
    sizes = {shape[0] if shape else 0 for shape in shapes}
    if len(sizes) != 1 or 0 in sizes:
        raise ValueError(
            f"Every array of a batch needs the same, non-empty leading axis, but the shapes are {shapes}. "
            "Close over the arguments that are not batched."
        )
    return sizes.pop()
