"""Algebra on tuples of fields. Components stay separate arrays, which XLA vectorizes where a stack it does not."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

Vector = tuple[Array, ...]


def dot(a: Vector, b: Vector) -> Float[Array, ""]:
    return jnp.asarray(sum(jnp.sum(x * y) for x, y in zip(a, b, strict=True)))


def add_scaled(a: Vector, factor: Array, b: Vector) -> Vector:
    return tuple(x + factor * y for x, y in zip(a, b, strict=True))


def scaled(factor: Array | float, a: Vector) -> Vector:
    return tuple(factor * x for x in a)


def grid_mean(field: Float[Array, "*batch x y z"]) -> Float[Array, "*batch"]:
    """Mean over the grid. The second pass takes out the first one's round-off, which can reach 1e-5 in float32."""
    rough = jax.lax.stop_gradient(field).mean((-3, -2, -1))
    return rough + (field - rough[..., None, None, None]).mean((-3, -2, -1))


def reciprocal(value: Array) -> Array:
    """1 / value where it is positive, otherwise 0, with a finite gradient either way."""
    return jnp.where(value > 0, 1 / jnp.where(value > 0, value, 1), 0)


def unit_diagonal(matrix: Float[Array, "n n"]) -> tuple[Float[Array, "n n"], Float[Array, " n"]]:
    """A semidefinite matrix over the roots of its diagonal, and those roots. An empty row stays 0, with the root 1."""
    diagonal = abs(jax.lax.stop_gradient(matrix).diagonal())
    root = jnp.sqrt(jnp.where(diagonal != 0, diagonal, 1))
    return matrix / root[:, None] / root, root


def semidefinite_inverse(matrix: Sequence[Sequence[Any]]) -> list[list[Array]]:
    """Pointwise inverse of a symmetric 1x1 or 3x3 matrix of fields; 0 where the matrix is 0.

    By L D L^T, which unlike cofactors stays accurate for nearly incompressible media.
    """
    d0 = reciprocal(matrix[0][0])
    if len(matrix) == 1:
        return [[d0]]
    l10, l20 = matrix[0][1] * d0, matrix[0][2] * d0
    d1 = reciprocal(matrix[1][1] - l10 * matrix[0][1])
    coupling = matrix[1][2] - l20 * matrix[0][1]
    l21 = coupling * d1
    d2 = reciprocal(matrix[2][2] - l20 * matrix[0][2] - l21 * coupling)
    m20 = l10 * l21 - l20
    xy, xz, yz = -l10 * d1 - m20 * l21 * d2, m20 * d2, -l21 * d2
    return [[d0 + l10 * l10 * d1 + m20 * m20 * d2, xy, xz], [xy, d1 + l21 * l21 * d2, yz], [xz, yz, d2]]
