"""A model's pytree of outputs as the columns of one table."""

import math
from collections import namedtuple
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhom._base.batch import batched
from jaxhom._base.tracing import concrete
from jaxhom.uq.arrays import compute, namespace

Model = Callable[[dict[str, jax.Array]], Any]


@dataclass(frozen=True)
class Layout:
    """The structure of the outputs and the shape of each leaf."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def unpack(self, table: Any) -> Any:
        """The pytree whose entries lie along the last axis of `table`; other axes lead each leaf."""
        ends = np.cumsum([0, *map(math.prod, self.shapes)]).tolist()
        spans = zip(ends, ends[1:], self.shapes, strict=False)
        return self.structure.unflatten([table[..., i:j].reshape((*table.shape[:-1], *shape)) for i, j, shape in spans])

    def name(self, column: int) -> str:
        """How a message refers to one column."""
        for path, columns in jax.tree.leaves_with_path(self.unpack(np.arange(sum(map(math.prod, self.shapes))))):
            for index in np.argwhere(columns == column).tolist():
                return f"output{jax.tree_util.keystr(path)}{index or ''}"
        raise IndexError(column)

    def describe(self) -> Any:
        """The layout as JSON data."""
        return _describe(self.structure.unflatten([np.empty(shape, "V0") for shape in self.shapes]))

    @classmethod
    def described_by(cls, description: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(_rebuild(description))
        return cls(structure, tuple(leaf.shape for leaf in leaves))


def evaluate(model: Model, points: Mapping[str, np.ndarray], chunk: int) -> Any:
    """The model's outputs at every point, along a new first axis."""
    # JAX sorts a dict's keys; the model gets them in the order in which the user wrote them.
    return batched(lambda *row: model(dict(zip(points, row, strict=True))), chunk=chunk)(*points.values())


def tabulate_outputs(outputs: Any, points: Mapping[str, Any]) -> tuple[Layout, jax.Array]:
    """One row per point. A row that is not finite is an error; under `jit` it makes the statistics NaN."""
    leaves, structure = jax.tree.flatten(outputs)
    count = len(next(iter(points.values())))
    if not leaves or any(jnp.shape(leaf)[:1] != (count,) or jnp.iscomplexobj(leaf) for leaf in leaves):
        raise ValueError(
            f"The outputs must be real arrays with one entry for each of the {count} points, "
            f"but their shapes are {[jnp.shape(leaf) for leaf in leaves][:5]}."
        )
    layout = Layout(structure, tuple(jnp.shape(leaf)[1:] for leaf in leaves))
    table, failed = compute(_join, leaves)
    if (known := concrete(failed)) is not None and known.any():
        row, column = np.argwhere(known)[0]
        raise ValueError(
            f"The model's {layout.name(column)} is not finite at {known.any(axis=1).sum()} of {count} points, first at "
            f"{describe_point(points, row)}. Bound the inputs to the range that the model can take, or call the model "
            "there on its own to see the cause."
        )
    return layout, table


def describe_point(points: Mapping[str, Any], row: int) -> str:
    """The input values of one node, for a message."""
    return ", ".join(f"{name}={float(values[row]):.8g}" for name, values in points.items())


def _join(leaves: list[Any]) -> tuple[Any, Any]:
    xp, dtype = namespace(leaves), jnp.result_type(*leaves, jnp.float32)
    table = xp.concatenate([leaf.reshape(len(leaf), -1).astype(dtype) for leaf in leaves], axis=1)
    return table, ~xp.isfinite(table)


def _describe(tree: Any) -> Any:
    if tree is None:
        return None
    if isinstance(tree, np.ndarray):
        return {"shape": tree.shape}
    if type(tree) is dict and all(isinstance(key, str | int) for key in tree):
        return {"keys": list(tree), "items": [_describe(item) for item in tree.values()]}
    if isinstance(tree, list | tuple):
        kind = "list" if isinstance(tree, list) else "tuple"
        return {"kind": kind, "fields": getattr(tree, "_fields", None), "items": [_describe(item) for item in tree]}
    raise ValueError(f"Outputs of type {type(tree).__name__} cannot be saved. Return dicts, lists or (named) tuples.")


def _rebuild(description: Any) -> Any:
    if description is None:
        return None
    if "shape" in description:
        return np.empty(description["shape"], "V0")
    items = [_rebuild(item) for item in description["items"]]
    if "keys" in description:
        return dict(zip(description["keys"], items, strict=True))
    if description["fields"]:
        return namedtuple("Outputs", description["fields"])(*items)  # type: ignore[misc]
    return items if description["kind"] == "list" else tuple(items)
