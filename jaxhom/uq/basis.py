"""The polynomials of an expansion: which terms it keeps, and their values."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import imul
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxhom.uq.arrays import matmul, namespace
from jaxhom.uq.inputs import Inputs, sobol_scores
from jaxhom.uq.marginal import hermite_reach, polynomials

# The most terms in dependent germs whose Gram matrix is formed, and the points that it takes.
MAX_DEPENDENT_TERMS = 1300
_GRAM_POINTS = 2**16


@dataclass(frozen=True, eq=False)
class Basis:
    """Products of the germs' orthonormal polynomials. The first term is the constant."""

    inputs: Inputs
    degrees: Int[np.ndarray, "terms inputs"]
    recurrences: tuple[np.ndarray, ...]

    @classmethod
    def of(cls, inputs: Inputs, degrees: np.ndarray) -> "Basis":
        tops = degrees.max(axis=0).tolist()
        return cls(inputs, degrees, tuple(germ.recurrence(top) for germ, top in zip(inputs.germs, tops, strict=True)))

    def __call__(self, germs: Any, xp: Any = np) -> Any:
        """Every term, along the first axis, at the given germs."""
        factors = zip(self.recurrences, germs, self.degrees.T, strict=True)
        # In place in NumPy, which would otherwise allocate the whole table twice for every input.
        return reduce(imul, (polynomials(recurrence, t, xp)[degree] for recurrence, t, degree in factors))

    def germs_of(self, points: Any, xp: Any) -> Any:
        """The germs at which to read the polynomial. Close to its bound, a scored input stays at the last node."""
        inputs, rows = self.inputs, list(self.inputs.germs_of(points, xp))
        for i in np.flatnonzero(inputs.scored & ~inputs.mixed):
            marginal, reach = inputs.marginals[i], np.array([-1, 1]) * hermite_reach(self.degrees[:, i].max())
            close = np.abs(marginal.value_at(reach) - marginal.values[[0, -1]]) < 0.03 * marginal.std
            rows[i] = xp.clip(rows[i], *np.where(close & marginal.bounded, reach, [-np.inf, np.inf]).tolist())
        return xp.stack(rows)

    def modes(self, coefficients: Any) -> Any:
        """The coefficients in a basis that is orthonormal also where germs are dependent.

        The first is still the mean, and each keeps its degrees in the independent germs.
        """
        if not self.inputs.dependent_germs.any():
            return coefficients
        parts = [matmul(factor, coefficients[terms]).reshape(terms.size, -1) for terms, factor in self._blocks]
        order = np.argsort(np.concatenate([terms.ravel() for terms, _ in self._blocks]))
        return namespace(coefficients).concatenate(parts)[order]

    @cached_property
    def _blocks(self) -> list[tuple[Int[np.ndarray, "blocks size"], Float[np.ndarray, "size size"]]]:
        """Terms that differ only in the dependent germs, with the Cholesky factor of their Gram matrix."""
        tied = self.inputs.dependent_germs
        distinct, kinds = np.unique(self.degrees * tied, axis=0, return_inverse=True)
        gram, kinds = _gram(Basis(self.inputs, distinct, self.recurrences)), kinds.ravel()
        by_rest, by_kinds = defaultdict(list), defaultdict(list)
        for term, rest in enumerate(self.degrees[:, ~tied].tolist()):
            by_rest[tuple(rest)].append(term)
        for terms in by_rest.values():
            by_kinds[tuple(kinds[terms])].append(terms)
        return [(np.array(terms), np.linalg.cholesky(gram[np.ix_(own, own)]).T) for own, terms in by_kinds.items()]


def simplex(orders: list[int], tops: list[int]) -> Int[np.ndarray, "terms inputs"]:
    """All degrees k <= tops with sum(k[i] / orders[i]) <= 1."""
    budget = math.lcm(*orders)
    found: list[tuple[tuple[int, ...], int]] = [((), 0)]
    for order, top in zip(orders, tops, strict=True):
        step = budget // order
        found = [((*k, j), used + j * step) for k, used in found for j in range(top + 1) if used + j * step <= budget]
    return np.array([k for k, _ in found])


def simplex_sum(orders: list[int], size: Callable[[int], int] = lambda k: 1) -> int:
    """The sum of prod(size(k[i])) over the simplex, without listing it. By default, the number of its terms."""
    budget, ways = math.lcm(*orders), Counter({0: 1})
    for order in orders:
        step, earlier, ways = budget // order, ways, Counter()
        for used, number in earlier.items():
            for k in range((budget - used) // step + 1):
                ways[used + k * step] += number * size(k)
    return ways.total()


def _gram(basis: Basis) -> Float[np.ndarray, "terms terms"]:
    """E[Psi_j Psi_k] under the copula, for terms in the dependent germs alone."""
    tied = basis.inputs.dependent_germs
    if tied.sum() == 2 and not any(m.discrete for m in np.array(basis.inputs.marginals)[tied]):
        line = np.linspace(-8, 8, math.isqrt(_GRAM_POINTS))
        own, stretch = np.reshape(np.meshgrid(line, line), (2, -1)), np.inf
    else:
        # Wider than the normal, since the products of polynomials weigh the tails.
        stretch = 1 + 1 / tied.sum()
        own = stretch * sobol_scores(tied.sum(), _GRAM_POINTS, np.random.default_rng(0))
    weights = np.exp(-(own**2).sum(axis=0) * (1 - stretch**-2) / 2)
    scores = np.zeros((len(tied), _GRAM_POINTS))
    scores[tied] = own
    parts = zip(np.split(basis.inputs.germs_at(scores), 16, axis=1), np.split(weights / weights.sum(), 16), strict=True)
    gram = sum((terms := basis(germs) * np.sqrt(shares)) @ terms.T for germs, shares in parts)
    # Under a strong correlation the terms are nearly collinear.
    return gram + 1e-12 * np.diag(np.diagonal(gram))
