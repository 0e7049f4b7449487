"""Where to evaluate a model: the rules by name, their sizes, and what each one fits."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxhom.uq.basis import MAX_DEPENDENT_TERMS, Basis, simplex, simplex_sum
from jaxhom.uq.checks import Checks, default_count, place_checks, share_in_reach, tilted_sample
from jaxhom.uq.distributions import SCORES
from jaxhom.uq.inputs import Inputs, sobol_scores
from jaxhom.uq.marginal import gauss_rule, hermite_reach, polynomials
from jaxhom.uq.projections import Projection, least_squares, smolyak, tensor

Order = int | Mapping[str, int]

MAX_NODES = 100_000
MAX_ORDER = 40
_MAX_REGRESSION_ENTRIES = 10**8
_MAX_CHECK_ENTRIES = 10**8
_BY_ACCURACY = ("gauss", 4), ("gauss", 3), ("sparse", 4), ("sparse", 3), *(("regression", p) for p in (3, 2, 1))


@dataclass(frozen=True, eq=False)
class Rule:
    """Nodes, the points that check a fit to them, and the ways to fit.

    Where an input has a long tail there are two ways. The first is in its normal score, which converges for any
    smooth model. The second is in its own value, which is exact for a polynomial one.
    """

    points: dict[str, np.ndarray]
    projections: tuple[Projection, ...]
    # Positive shares of the nodes, which add up to 1.
    probabilities: Float[np.ndarray, " nodes"]
    validation: Checks | None = None

    @property
    def basis(self) -> Basis:
        return self.projections[0].basis

    @cached_property
    def weights(self) -> Float[np.ndarray, " nodes"]:
        """The weights of the nodes in the mean."""
        first = self.projections[0]
        if not first.basis.inputs.dependent_germs.any():
            return first.weights
        count, mean = len(first.weights), lambda rows: first.basis.modes(first.solve(rows))[0]
        return np.concatenate([mean(np.eye(count, min(256, count - start), -start)) for start in range(0, count, 256)])

    @property
    def checks(self) -> dict[str, np.ndarray]:
        """The value of each input at the check points."""
        return self.validation.points if self.validation else {name: np.empty(0) for name in self.points}

    @property
    def check_weights(self) -> Float[np.ndarray, " checks"]:
        return self.validation.weights if self.validation else np.empty(0)


def make_rule(
    inputs: Inputs,
    rule: str,
    order: Order,
    samples: int | None,
    seed: int,
    max_nodes: int,
    checks: int | None = None,
    version: int = 2,
) -> Rule:
    """The rule of this name, refused before it is built if it has more than `max_nodes` nodes.

    Version 1 has the nodes at which unfinished studies of that version hold their values.
    """
    if rule not in ("gauss", "sparse", "regression"):
        raise ValueError(f'rule must be "gauss", "sparse" or "regression", not {rule!r}.')
    if samples is not None and rule != "regression":
        raise ValueError(f'samples has no meaning for rule="{rule}", whose nodes follow from the order.')
    orders, counts = _orders(inputs, order), node_counts(inputs, order)
    count = counts[rule] if samples is None else whole_number("samples", samples, 2)
    if count > max_nodes:
        others = [f'rule="{name}" ({n:,} nodes)' for name, n in counts.items() if n <= max_nodes]
        raise ValueError(
            f'rule="{rule}" needs {count:,} nodes for {len(orders)} inputs at this order, more than '
            f"max_nodes={max_nodes:,}. Use {', '.join(others) or 'a lower order with the sparse or regression rule'}, "
            "or Monte Carlo; or lower the order of the minor inputs."
        )
    if rule == "regression":
        _refuse_large_regression(orders, count)
    basis = _basis(inputs.in_own_values().all_mixed() if version == 1 else inputs, orders, rule == "gauss")
    terms, rng = len(basis.degrees), np.random.default_rng(seed)
    wanted = default_count(len(orders), count) if checks is None else whole_number("checks", checks, 0)
    if wanted * terms > _MAX_CHECK_ENTRIES:
        raise ValueError(f"checks={wanted:,} is too many for {terms:,} terms. A few hundred measure the error well.")
    exhaustive = rule == "gauss" and terms == math.prod(len(germ.values) for germ in basis.inputs.germs)
    validation = place_checks(basis, wanted, seed) if wanted and not exhaustive else None
    bases = [basis]
    if validation and (own := _in_own_values(basis)) and share_in_reach(validation, basis, own) > 1e-20:
        bases.append(own)

    if rule == "regression":
        if version == 1:
            points, shares = inputs.points_at(sobol_scores(len(orders), count, rng)), np.full(count, 1 / count)
        else:
            points, shares = _spread_sample(basis, count, rng)
        return Rule(points, _regressions(bases, points, shares), shares, validation)

    def interpolate(target: Basis) -> tuple[np.ndarray, Projection]:
        return tensor(basis, target) if rule == "gauss" else smolyak(basis, target, orders)

    germs, first = interpolate(basis)
    projections = [first]
    with suppress(np.linalg.LinAlgError):  # Nodes that crowd against a bound fix no polynomial in the value.
        projections += [interpolate(target)[1] for target in bases[1:]]
    # The weights of a sparse rule are large and of both signs.
    shares = np.maximum(first.weights, 1e-300) if rule == "gauss" else np.full(germs.shape[1], 1 / germs.shape[1])
    return Rule(basis.inputs.points_of(germs), tuple(projections), shares, validation)


def regression(inputs: Inputs, order: Order, points: Mapping[str, Any]) -> Rule:
    """Least squares at given points, on the terms of total degree up to `order`."""
    orders, germs = _orders(inputs, order), inputs.germs_of(points)
    if germs.ndim != 2 or not all(np.isfinite(np.asarray(points[name], float)).all() for name in inputs.names):
        raise ValueError("Each input of a sample must be a one-dimensional array of finite numbers.")
    count = germs.shape[1]
    _refuse_large_regression(orders, count)
    basis, shares = _basis(inputs, orders, full=False), np.full(count, 1 / count)
    bases = [basis, *filter(None, [_in_own_values(basis)])]
    return Rule({name: points[name] for name in inputs.names}, _regressions(bases, points, shares), shares)


def node_counts(inputs: Inputs, order: Order) -> dict[str, int]:
    """The most nodes that each rule takes at this order."""
    orders = _orders(inputs, order)
    gauss = math.prod(p + 1 for p in _attainable(inputs, orders))
    return {"gauss": gauss, "sparse": simplex_sum(orders, lambda k: k + 1), "regression": 3 * simplex_sum(orders)}


def choose_rule(inputs: Inputs, budget: int) -> tuple[str, int | None]:
    """The most accurate rule and order with at most `budget` nodes; Sobol points if no expansion has so few."""
    if not any(marginal.heavy_tailed for marginal in inputs.marginals):
        for rule, order in _BY_ACCURACY:
            count = node_counts(inputs, order)[rule]
            if count <= budget and (rule != "regression" or count**2 <= 3 * _MAX_REGRESSION_ENTRIES):
                return rule, order
    return "sobol", None


def whole_number(name: str, value: Any, least: int) -> int:
    """`value`, once it is known to be an integer of at least `least`."""
    if not isinstance(value, int | np.integer) or value < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def _basis(inputs: Inputs, orders: list[int], full: bool) -> Basis:
    """All products of degrees up to the orders if `full`, or else those within their simplex."""
    tops = _attainable(inputs, orders)
    degrees = np.array(list(np.ndindex(*(top + 1 for top in tops)))) if full else simplex(orders, tops)
    tied = inputs.dependent_germs
    if tied.any() and len(np.unique(degrees[:, tied], axis=0)) > MAX_DEPENDENT_TERMS:
        return _basis(inputs.all_mixed(), orders, full)
    return Basis.of(inputs, degrees)


def _in_own_values(basis: Basis) -> Basis | None:
    own = basis.inputs.in_own_values()
    return Basis.of(own, basis.degrees) if (own.scored != basis.inputs.scored).any() else None


def _spread_sample(basis: Basis, count: int, rng: np.random.Generator) -> tuple[dict[str, np.ndarray], np.ndarray]:
    """Points as dense as the terms are large, which keeps a weighted fit stable (Cohen and Migliorati 2017).

    They go no farther out than Gauss nodes or a plain sample would, where the model may have no meaning.
    """
    inputs, tilts = basis.inputs, []
    for germ, recurrence, degrees in zip(inputs.germs, basis.recurrences, basis.degrees.T, strict=True):
        germs, nodes = germ.standardize(germ.value_at(SCORES)), gauss_rule(recurrence)[0]
        reach = max(hermite_reach(degrees.max()), -ndtri(0.5 / count))
        inside = (np.abs(SCORES) <= reach) | ((germs > nodes[0]) & (germs < nodes[-1]))
        tilts.append(np.bincount(degrees) / len(degrees) @ polynomials(recurrence, germs) ** 2 * inside)
    scores, weights = tilted_sample(tilts, count, rng)
    germs = np.stack([germ.standardize(germ.value_at(z)) for germ, z in zip(inputs.germs, scores, strict=True)])
    return inputs.points_of(germs), weights


def _regressions(bases: list[Basis], points: Mapping[str, Any], shares: np.ndarray) -> tuple[Projection, ...]:
    count, terms = len(shares), len(bases[0].degrees)
    if count <= terms:
        raise ValueError(
            f"This order has {terms:,} terms but the sample has {count:,} points. "
            f"Lower the order, or use at least {2 * terms:,} points."
        )
    fits = [least_squares(basis, basis.inputs.germs_of(points), shares) for basis in bases]
    if not any(fits):
        raise ValueError("The sample does not spread over every input enough to fix this order. Lower the order.")
    return tuple(filter(None, fits))


def _refuse_large_regression(orders: list[int], count: int) -> None:
    if count * (terms := simplex_sum(orders)) > _MAX_REGRESSION_ENTRIES:
        raise ValueError(f"A regression of {terms:,} terms on {count:,} points is too large. Lower the order.")


def _orders(inputs: Inputs, order: Order) -> list[int]:
    if isinstance(order, Mapping) and set(order) - set(inputs.constants) != set(inputs.names):
        raise ValueError(f"order must name exactly the inputs {list(inputs.names)}, not {list(order)}.")
    for name, marginal, alone in zip(inputs.names, inputs.marginals, inputs.independent, strict=True):
        if marginal.heavy_tailed and alone:
            raise ValueError(
                f"The tails of input {name!r} are too heavy for polynomials: it has no finite variance. "
                "Truncate it with chaospy.Trunc or scipy.stats.truncate, or use Monte Carlo."
            )
    orders = [whole_number("order", order[name] if isinstance(order, Mapping) else order, 1) for name in inputs.names]
    if max(orders) > MAX_ORDER:
        raise ValueError(f"order is {max(orders)}, above {MAX_ORDER}. A model that needs so much suits Monte Carlo.")
    return orders


def _attainable(inputs: Inputs, orders: list[int]) -> list[int]:
    """A discrete input has only as many polynomials as values."""
    return [min(p, len(germ.values) - 1) for p, germ in zip(orders, inputs.germs, strict=True)]
