"""Dataclasses as pytrees."""

import dataclasses
from typing import Any, TypeVar

import jax

T = TypeVar("T")

STATIC = {"static": True}


def pytree(cls: type[T]) -> type[T]:
    """Register a dataclass, whose fields are children unless their metadata is `STATIC`.

    `jax.tree_util.register_dataclass` leaves the class out when it compares structures, so that a jitted function
    can run one class's program on another with the same fields. Here the class's name is part of the static data.
    """
    fields = dataclasses.fields(cls)  # type: ignore[arg-type]
    static = [field.name for field in fields if field.metadata.get("static")]
    children = [field.name for field in fields if field.name not in static]
    identity = f"{cls.__module__}.{cls.__qualname__}"

    def flatten(node: T) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(node, name) for name in children], (identity, *(getattr(node, name) for name in static))

    def flatten_with_keys(node: T) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        values, data = flatten(node)
        return list(zip(map(jax.tree_util.GetAttrKey, children), values, strict=True)), data

    def unflatten(data: Any, values: Any) -> T:
        return cls(**dict(zip(static + children, (*data[1:], *values), strict=True)))

    jax.tree_util.register_pytree_with_keys(cls, flatten_with_keys, unflatten, flatten)
    return cls
