"""A model's pytree of outputs as the columns of one table."""

import math
from collections import namedtuple
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhom._base.tracing import is_traced
from jaxhom.uq.arrays import known, namespace


@dataclass(frozen=True)
class Layout:
    """The structure of the outputs and the shape of each leaf."""

    structure: Any
    shapes: tuple[tuple[int, ...], ...]

    def unpack(self, table: Any) -> Any:
        """The pytree whose entries lie along the last axis of `table`; other axes lead each leaf."""
        spans = zip(self.ends, self.ends[1:], self.shapes, strict=False)
        return self.structure.unflatten([table[..., i:j].reshape((*table.shape[:-1], *shape)) for i, j, shape in spans])

    @cached_property
    def ends(self) -> list[int]:
        """The first column of each leaf, and the number of all."""
        return [0, *accumulate(map(math.prod, self.shapes))]

    @property
    def size(self) -> int:
        return self.ends[-1]

    def name(self, column: int) -> str:
        """How a message refers to one column."""
        path, index = self._locate(column)
        return f"output{jax.tree_util.keystr(path)}{index or ''}"

    def label(self, column: int) -> str:
        """How a table refers to one column."""
        path, index = self._locate(column)
        return f"{jax.tree_util.keystr(path, simple=True, separator='.')}{index or ''}" or "value"

    def _locate(self, column: int) -> tuple[Any, list[int]]:
        for path, columns in jax.tree.leaves_with_path(self.unpack(np.arange(self.size))):
            for index in np.argwhere(columns == column).tolist():
                return path, index
        raise IndexError(column)

    def describe(self) -> Any:
        """The layout as JSON data."""
        return _describe(self.structure.unflatten([np.empty(shape, "V0") for shape in self.shapes]))

    @classmethod
    def described_by(cls, description: Any) -> "Layout":
        leaves, structure = jax.tree.flatten(_rebuild(description))
        return cls(structure, tuple(leaf.shape for leaf in leaves))


def tabulate_outputs(outputs: Any, points: Mapping[str, Any]) -> tuple[Layout, Any]:
    """One row per point. A row that is not finite is an error; under `jit` it makes the statistics NaN."""
    count = max(np.size(values) for values in points.values())
    layout, table = join(outputs, count)
    if (values := known(table)) is not None and (failed := ~np.isfinite(values)).any():
        row, column = np.argwhere(failed)[0]
        raise ValueError(
            f"The model's {layout.name(column)} is not finite at {failed.any(axis=1).sum()} of {count} points, first "
            f"at {describe_point(points, row)}. Bound the inputs to the range that the model can take, or call the "
            "model there on its own to see the cause."
        )
    return layout, table


def join(outputs: Any, count: int) -> tuple[Layout, Any]:
    """The table of `count` rows of outputs. Unless they are traced it is NumPy's, and keeps their precision."""
    leaves, structure = jax.tree.flatten(outputs)
    if not leaves or any(np.shape(leaf)[:1] != (count,) or not _is_real(leaf) for leaf in leaves):
        raise ValueError(
            f"The outputs must be real arrays with one entry for each of the {count} points, "
            f"but their shapes are {[np.shape(leaf) for leaf in leaves][:5]}."
        )
    table = jax.jit(_join)(leaves) if is_traced(leaves) else _join([np.asarray(leaf) for leaf in leaves])
    return Layout(structure, tuple(np.shape(leaf)[1:] for leaf in leaves)), table


def describe_point(points: Mapping[str, Any], row: int) -> str:
    """The input values of one node, for a message."""
    return ", ".join(f"{name}={float(np.take(values, row, mode='clip')):.8g}" for name, values in points.items())


def _is_real(leaf: Any) -> bool:
    return any(jnp.issubdtype(leaf.dtype, kind) for kind in (jnp.floating, jnp.integer, jnp.bool))


def _join(leaves: list[Any]) -> Any:
    wide = any(leaf.dtype.itemsize >= 8 for leaf in leaves if leaf.dtype.kind == "f")
    columns = [leaf.reshape(len(leaf), -1).astype(np.float64 if wide else np.float32) for leaf in leaves]
    return namespace(leaves).concatenate(columns, axis=1)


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
