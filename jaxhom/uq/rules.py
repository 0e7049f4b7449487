"""Where to evaluate a model, and how its values there become polynomial coefficients."""

import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, reduce
from operator import imul
from typing import Any

import numpy as np
from jaxtyping import Array, Float, Int

from jaxhom.uq.arrays import matmul, namespace, segment_sum
from jaxhom.uq.inputs import Inputs, sobol_scores
from jaxhom.uq.marginal import gauss_rule, polynomials

Order = int | Mapping[str, int]
Values = Float[Array, "nodes outputs"]
Coefficients = Float[Array, "terms outputs"]

MAX_NODES = 100_000
_MAX_ORDER = 40
_MAX_REGRESSION_ENTRIES = 10**8


@dataclass(frozen=True, eq=False)
class Basis:
    """Products of the germs' orthonormal polynomials. The first term is the constant."""

    inputs: Inputs
    degrees: Int[np.ndarray, "terms inputs"]
    recurrences: tuple[np.ndarray, ...]

    def __call__(self, germs: Any, xp: Any = np) -> Any:
        """Every term, along the first axis, at the given germs."""
        factors = zip(self.recurrences, germs, self.degrees.T, strict=True)
        # In place in NumPy, which would otherwise allocate the whole table twice for every input.
        return reduce(imul, (polynomials(recurrence, t, xp)[degree] for recurrence, t, degree in factors))


@dataclass(frozen=True, eq=False)
class Rule:
    """Nodes with their weights in the mean, and `project`: values -> (coefficients, squared error of each output)."""

    basis: Basis
    points: dict[str, np.ndarray]
    weights: Float[np.ndarray, " nodes"]
    project: Callable[[Values], tuple[Coefficients, Float[Array, " outputs"]]]


def make_rule(inputs: Inputs, rule: str, order: Order, samples: int | None, seed: int, max_nodes: int) -> Rule:
    """The rule of this name, refused before it is built if it has more than `max_nodes` nodes."""
    if rule not in ("gauss", "sparse", "regression"):
        raise ValueError(f'rule must be "gauss", "sparse" or "regression", not {rule!r}.')
    if samples is not None and rule != "regression":
        raise ValueError(f'samples has no meaning for rule="{rule}", whose nodes follow from the order.')
    orders = _orders(inputs, order)
    sparse, terms = _count(orders, lambda k: k + 1), _count(orders, lambda k: 1)
    counts = {"gauss": math.prod(p + 1 for p in _attainable(inputs, orders)), "sparse": sparse, "regression": 3 * terms}
    count = counts[rule] if samples is None else whole_number("samples", samples, 2)
    if count > max_nodes:
        others = [f'rule="{name}" ({n:,} nodes)' for name, n in counts.items() if n <= max_nodes]
        raise ValueError(
            f'rule="{rule}" needs {count:,} nodes for {len(orders)} inputs at this order, more than '
            f"max_nodes={max_nodes:,}. Use {', '.join(others) or 'a lower order with the sparse or regression rule'}, "
            "or Monte Carlo; or lower the order of the minor inputs."
        )
    if rule == "regression":
        scores = sobol_scores(len(orders), count, np.random.default_rng(seed))
        return regression(inputs, order, inputs.points_at(scores))
    return (_tensor if rule == "gauss" else _smolyak)(inputs, orders)


def regression(inputs: Inputs, order: Order, points: Mapping[str, Any]) -> Rule:
    """Least squares on the terms of total degree up to `order`, with the leave-one-out error."""
    orders, germs = _orders(inputs, order), inputs.germs_of(points)
    if germs.ndim != 2 or not np.isfinite(germs).all():
        raise ValueError("Each input of a sample must be a one-dimensional array of finite numbers.")
    count, terms = germs.shape[1], _count(orders, lambda k: 1)
    if count * terms > _MAX_REGRESSION_ENTRIES:
        raise ValueError(f"A regression of {terms:,} terms on {count:,} points is too large. Lower the order.")
    basis = _basis(inputs, _simplex(inputs, orders))
    terms = len(basis.degrees)
    if count <= terms:
        raise ValueError(
            f"This order has {terms:,} terms but the sample has {count:,} points. "
            f"Lower the order, or use at least {2 * terms:,} points."
        )
    left, singular, right = np.linalg.svd(basis(germs).T, full_matrices=False)
    if singular[-1] < 1e-10 * singular[0]:
        raise ValueError("The sample does not spread over every input enough to fix this order. Lower the order.")
    slack = np.maximum(1 - (left**2).sum(axis=1, keepdims=True), 1e-12)

    def project(values: Values) -> tuple[Coefficients, Array]:
        reduced = matmul(left.T, values)
        left_out = (values - matmul(left, reduced)) / slack
        return matmul(right.T / singular, reduced), (left_out**2).mean(axis=0)

    return Rule(basis, dict(points), np.full(count, 1 / count), project)


def whole_number(name: str, value: Any, least: int) -> int:
    """`value`, once it is known to be an integer of at least `least`."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _tensor(inputs: Inputs, orders: list[int]) -> Rule:
    """The product of Gauss rules, and the polynomial that interpolates at its nodes."""
    shape = [p + 1 for p in _attainable(inputs, orders)]
    basis = _basis(inputs, np.indices(shape).reshape(len(shape), -1).T)
    nodes, transforms = zip(*map(gauss_rule, basis.recurrences), strict=True)
    # With a node at each of its values, a discrete input leaves no error.
    truncated = [i for i, germ in enumerate(inputs.germs) if shape[i] < len(germ.values)]

    def project(values: Values) -> tuple[Coefficients, Array]:
        grid = values
        for axis, transform in enumerate(transforms):
            grid = matmul(transform, grid.reshape(math.prod(shape[:axis]), shape[axis], -1))
        coefficients = grid.reshape(values.shape)
        return coefficients, sum((_tail(coefficients, basis.degrees[:, i]) for i in truncated), 0 * values[0])

    weights = reduce(np.kron, [transform[0] for transform in transforms])
    return Rule(basis, inputs.points_of(_grid(nodes)), weights, project)


def _smolyak(inputs: Inputs, orders: list[int]) -> Rule:
    """Smolyak's sum of small tensor interpolants (Conrad and Marzouk 2013).

    Unlike one sparse cubature of every coefficient, it does not alias the terms it keeps into each other.
    """
    basis = _basis(inputs, _simplex(inputs, orders))
    term_of = {tuple(degree): term for term, degree in enumerate(basis.degrees.tolist())}
    factors = dict.fromkeys(term_of, 1)
    for i in range(len(orders)):
        factors = {k: c - factors.get((*k[:i], k[i] + 1, *k[i + 1 :]), 0) for k, c in factors.items()}
    line = cache(lambda i, degree: gauss_rule(basis.recurrences[i][:, : degree + 1]))
    grids, entries, count = [], [], 0
    for degree, factor in factors.items():
        if factor:
            nodes, transforms = zip(*(line(i, k) for i, k in enumerate(degree)), strict=True)
            block = factor * reduce(np.kron, transforms)
            terms = np.array([term_of[k] for k in np.ndindex(*(k + 1 for k in degree))])
            row, column = np.indices(block.shape).reshape(2, -1)
            grids.append(_grid(nodes))
            entries.append((terms[row], count + column, block.ravel()))
            count += len(terms)
    rows, columns, data = map(np.concatenate, zip(*entries, strict=True))
    # The rules of a symmetric input share their middle node.
    germs = np.hstack(grids)
    _, first, node_of = np.unique(np.round(germs, 7) + 0.0, axis=1, return_index=True, return_inverse=True)
    columns = node_of.ravel()[columns]
    levels = np.ceil(basis.degrees @ (max(orders) / np.array(orders)) - 1e-9).astype(int)

    def project(values: Values) -> tuple[Coefficients, Array]:
        coefficients = segment_sum(values[columns] * data[:, None], rows)
        return coefficients, _tail(coefficients, levels)

    weights = np.bincount(columns, data * (rows == 0))
    return Rule(basis, inputs.points_of(germs[:, first]), weights, project)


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


def _orders(inputs: Inputs, order: Order) -> list[int]:
    if isinstance(order, Mapping) and set(order) != set(inputs.names):
        raise ValueError(f"order must name exactly the inputs {list(inputs.names)}, not {list(order)}.")
    for name, germ in zip(inputs.names, inputs.germs, strict=True):
        if germ.heavy_tailed:
            raise ValueError(
                f"The tails of input {name!r} are too heavy for polynomials. "
                "Truncate it with chaospy.Trunc, or use Monte Carlo."
            )
    orders = [whole_number("order", order[name] if isinstance(order, Mapping) else order, 1) for name in inputs.names]
    if max(orders) > _MAX_ORDER:
        raise ValueError(f"order is {max(orders)}, above {_MAX_ORDER}. A model that needs so much suits Monte Carlo.")
    return orders


def _attainable(inputs: Inputs, orders: list[int]) -> list[int]:
    """A discrete input has only as many polynomials as values."""
    return [min(p, len(germ.values) - 1) for p, germ in zip(orders, inputs.germs, strict=True)]


def _simplex(inputs: Inputs, orders: list[int]) -> Int[np.ndarray, "terms inputs"]:
    """All degrees k with sum(k[i] / orders[i]) <= 1."""
    budget = math.lcm(*orders)
    found: list[tuple[tuple[int, ...], int]] = [((), 0)]
    for order, top in zip(orders, _attainable(inputs, orders), strict=True):
        step = budget // order
        found = [((*k, j), used + j * step) for k, used in found for j in range(top + 1) if used + j * step <= budget]
    return np.array([k for k, _ in found])


def _count(orders: list[int], size: Callable[[int], int]) -> int:
    """The sum of prod(size(k[i])) over the simplex, without listing it."""
    budget, ways = math.lcm(*orders), Counter({0: 1})
    for order in orders:
        step, earlier, ways = budget // order, ways, Counter()
        for used, number in earlier.items():
            for k in range((budget - used) // step + 1):
                ways[used + k * step] += number * size(k)
    return ways.total()


def _basis(inputs: Inputs, degrees: np.ndarray) -> Basis:
    tops = degrees.max(axis=0).tolist()
    return Basis(inputs, degrees, tuple(germ.recurrence(top) for germ, top in zip(inputs.germs, tops, strict=True)))


def _grid(lines: Sequence[np.ndarray]) -> Float[np.ndarray, "inputs nodes"]:
    positions = np.array(list(np.ndindex(*map(len, lines)))).T
    return np.stack([line[position] for line, position in zip(lines, positions, strict=True)])
