"""Compiling a step of the solver for the devices that hold its cell."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.schemes import Scheme

T = TypeVar("T")


def program(
    function: Callable[..., T], *, static: tuple[int, ...] = (), donated: tuple[int, ...] = ()
) -> Callable[..., T]:
    """`jax.jit`; and where the arguments hold a cell in slabs, `shard_map` too.

    Arrays of three axes or more are fields, of which each device has its own. All others are the same on every one.
    """

    @functools.wraps(function)
    def on_slabs(*arguments: Any) -> T:
        owners = jax.tree.leaves(arguments, lambda node: isinstance(node, Problem | Scheme))
        slabs = next((owner.slabs for owner in owners if isinstance(owner, Problem | Scheme)), None)
        if slabs is None or slabs.name in jax.sharding.get_abstract_mesh().manual_axes:
            return function(*arguments)

        def spec_of(node: Any) -> Any:
            if isinstance(node, Problem):
                fields = {"cell": slabs.spec, "rotations": None if node.rotations is None else slabs.spec}
                return dataclasses.replace(jax.tree.map(lambda _: PartitionSpec(), node), **fields)
            return slabs.spec if jnp.ndim(node) >= 3 else PartitionSpec()

        traced = {index: value for index, value in enumerate(arguments) if index not in static}
        structure = None

        def local(traced: dict[int, Any]) -> tuple[dict[int, Any], dict[int, Any]]:
            nonlocal structure
            leaves, structure = jax.tree.flatten(function(*(dict(enumerate(arguments)) | traced).values()))
            fields = {index: leaf for index, leaf in enumerate(leaves) if jnp.ndim(leaf) >= 3}
            return fields, {index: leaf for index, leaf in enumerate(leaves) if index not in fields}

        specs = jax.tree.map(spec_of, traced, is_leaf=lambda node: isinstance(node, Problem))
        options: dict[str, Any] = dict(mesh=slabs.mesh, out_specs=(slabs.spec, PartitionSpec()), check_vma=False)
        fields, others = jax.shard_map(local, in_specs=(specs,), **options)(traced)
        return jax.tree.unflatten(structure, [leaf for _, leaf in sorted((fields | others).items())])  # type: ignore[arg-type]

    return jax.jit(on_slabs, static_argnums=static, donate_argnums=donated)
