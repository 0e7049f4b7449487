"""How a model's values at nodes become coefficients: on a tensor grid, on a sparse grid, or by least squares."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float, Int

from jaxhom.uq.arrays import matmul, namespace, segment_sum
from jaxhom.uq.basis import Basis
from jaxhom.uq.marginal import gauss_rule, polynomials

Values = Float[Array, "nodes outputs"]
Coefficients = Float[Array, "terms outputs"]


class Projection(NamedTuple):
    """A linear map from the values at the nodes to the coefficients of `basis`."""

    basis: Basis
    solve: Callable[[Values], Coefficients]
    # The squared error of each output, as far as the nodes alone can tell it.
    guess: Callable[[Values, Coefficients], Float[Array, " outputs"]]
    # The coefficient of the constant term, as weights of the nodes.
    weights: Float[np.ndarray, " nodes"]
    # The residual at each node of a fit that leaves it out. An interpolation has none.
    left_out: Callable[[Values], Values] | None = None


def tensor(nodes: Basis, basis: Basis) -> tuple[Float[np.ndarray, "inputs nodes"], Projection]:
    """The product of the Gauss rules of `nodes`, and the polynomial in `basis` that interpolates there."""
    shape = (basis.degrees.max(axis=0) + 1).tolist()
    lines, transforms = zip(*(_line(nodes, basis, i, size - 1) for i, size in enumerate(shape)), strict=True)
    # With a node at each of its values, a discrete input leaves no error.
    truncated = [i for i, germ in enumerate(basis.inputs.germs) if shape[i] < len(germ.values)]

    def solve(values: Values) -> Coefficients:
        grid = values
        for axis, transform in enumerate(transforms):
            grid = matmul(transform, grid.reshape(math.prod(shape[:axis]), shape[axis], -1))
        return grid.reshape(values.shape)

    def guess(values: Values, coefficients: Coefficients) -> Array:
        return sum((_tail(coefficients, basis.degrees[:, i]) for i in truncated), 0 * values[0])

    return _grid(lines), Projection(basis, solve, guess, reduce(np.kron, [transform[0] for transform in transforms]))


def smolyak(nodes: Basis, basis: Basis, orders: list[int]) -> tuple[Float[np.ndarray, "inputs nodes"], Projection]:
    """Smolyak's sum of small tensor interpolants (Conrad and Marzouk 2013).

    Unlike one sparse cubature of every coefficient, it does not alias the terms it keeps into each other.
    """
    term_of = {tuple(degree): term for term, degree in enumerate(basis.degrees.tolist())}
    factors = dict.fromkeys(term_of, 1)
    for i in range(len(orders)):
        factors = {k: c - factors.get((*k[:i], k[i] + 1, *k[i + 1 :]), 0) for k, c in factors.items()}
    tops = basis.degrees.max(axis=0).tolist()
    rules = [[_line(nodes, basis, i, degree) for degree in range(top + 1)] for i, top in enumerate(tops)]
    grids, entries, count = [], [], 0
    for degree, factor in factors.items():
        if factor:
            lines, transforms = zip(*(rules[i][k] for i, k in enumerate(degree)), strict=True)
            block = factor * reduce(
                np.kron, [np.eye(1), *(transform for transform in transforms if transform.size > 1)]
            )
            terms = np.array([term_of[k] for k in np.ndindex(*(k + 1 for k in degree))])
            row, column = np.indices(block.shape).reshape(2, -1)
            grids.append(_grid(lines))
            entries.append((terms[row], count + column, block.ravel()))
            count += len(terms)
    rows, columns, data = map(np.concatenate, zip(*entries, strict=True))
    # The rules of a symmetric input share their middle node.
    germs = np.hstack(grids)
    _, first, node_of = np.unique(np.round(germs, 7) + 0.0, axis=1, return_index=True, return_inverse=True)
    columns = node_of.ravel()[columns]
    levels = np.ceil(basis.degrees @ (max(orders) / np.array(orders)) - 1e-9).astype(int)
    return germs[:, first], Projection(
        basis,
        lambda values: segment_sum(values[columns] * data[:, None], rows),
        lambda values, coefficients: _tail(coefficients, levels),
        np.bincount(columns, data * (rows == 0)),
    )


def least_squares(
    basis: Basis, germs: Float[np.ndarray, "inputs nodes"], weights: Float[np.ndarray, " nodes"]
) -> Projection | None:
    """The weighted fit with its leave-one-out error, or None if the nodes do not fix every term."""
    root = np.sqrt(weights)[:, None]
    left, singular, right = np.linalg.svd(root * basis(germs).T, full_matrices=False)
    if not singular[-1] > 1e-10 * singular[0]:
        return None
    slack, inverse = np.maximum(1 - (left**2).sum(axis=1, keepdims=True), 1e-12), right.T / singular

    def solve(values: Any) -> Any:
        return matmul(inverse, matmul(left.T, root * values))

    def left_out(values: Any) -> Any:
        return (values - matmul(left, matmul(left.T, root * values)) / root) / slack

    # Nodes do not show the tails that they miss. Noise, and the next term of each germ, have a known true error,
    # which tells by how much leaving one out falls short.
    shortfalls = []
    for germ, t, top in zip(basis.inputs.germs, germs, basis.degrees.max(axis=0), strict=True):
        if top + 1 < len(germ.values):
            probe = polynomials(germ.recurrence(top + 1), t)[-1:].T
            shortfalls.append((1 + np.sum(basis.modes(solve(probe)) ** 2)) / (np.sum((root * left_out(probe)) ** 2)))
    noise = 1 + np.sum(basis.modes(inverse) ** 2) / len(weights)
    factor = max(noise, float(np.mean(shortfalls or [0])))

    def guess(values: Values, coefficients: Coefficients) -> Array:
        return factor * ((root * left_out(values)) ** 2).sum(axis=0)

    return Projection(basis, solve, guess, root[:, 0] * (left @ inverse[0]), left_out)


def _line(nodes: Basis, basis: Basis, i: int, degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The Gauss nodes of germ i of `nodes`, and the matrix from values there to coefficients in `basis`."""
    line, transform = gauss_rule(nodes.recurrences[i][:, : degree + 1])
    if basis.inputs.scored[i] != nodes.inputs.scored[i]:
        marginal = basis.inputs.marginals[i]
        own = marginal.standardize(marginal.value_at(line))
        transform = np.linalg.inv(polynomials(basis.recurrences[i][:, : degree + 1], own).T)
    return line, transform


def _tail(coefficients: Coefficients, levels: Int[np.ndarray, " terms"]) -> Float[Array, " outputs"]:
    """Squared size of the terms beyond the last level, judged by the last ones kept."""
    xp, shells = namespace(coefficients), segment_sum(coefficients**2, levels)[1:]
    if len(shells) < 3:
        return shells[-1]
    # A nearly even or odd function has every other level empty. If the last is one of them, the others tell the decay.
    last, gap = shells[-2], shells[-3]
    before = xp.maximum(last, shells[-4]) if len(shells) > 3 else last
    alternates = gap**2 < 0.01 * last * before
    return xp.maximum(shells[-1], xp.where(alternates, last**2 / xp.where(alternates, before, 1), 0))


def _grid(lines: Sequence[np.ndarray]) -> Float[np.ndarray, "inputs nodes"]:
    positions = np.array(list(np.ndindex(*map(len, lines)))).T
    return np.stack([line[position] for line, position in zip(lines, positions, strict=True)])
