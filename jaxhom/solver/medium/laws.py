"""Stress from strain in each voxel. Isotropic phases store two fields, or one for conduction, and no tensor."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array


class ScalarLaw(NamedTuple):
    k: Array

    def __call__(self, gradient: Sequence[Any]) -> list[Array]:
        return [self.k * component for component in gradient]


class LameLaw(NamedTuple):
    lam: Array
    mu: Array

    def __call__(self, strain: Sequence[Any]) -> list[Array]:
        pressure = self.lam * (strain[0] + strain[1] + strain[2])
        return [pressure + 2 * self.mu * e for e in strain[:3]] + [self.mu * e for e in strain[3:]]


class TensorLaw(NamedTuple):
    """`entries` are the upper triangle of a symmetric matrix, row by row."""

    entries: tuple[Array, ...]

    def __call__(self, strain: Sequence[Any]) -> list[Any]:
        live = [j for j, e in enumerate(strain) if not isinstance(e, int)] or [0]
        return [sum(self.entries[row[j]] * strain[j] for j in live) for row in triangle_index(len(strain))]


Law = ScalarLaw | LameLaw | TensorLaw


def triangle_index(size: int) -> np.ndarray:
    """Where entry (i, j) of a symmetric matrix stands in its upper triangle."""
    index = np.zeros((size, size), int)
    rows, columns = np.triu_indices(size)
    index[rows, columns] = index[columns, rows] = np.arange(rows.size)
    return index
