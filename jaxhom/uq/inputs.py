"""The joint distribution of a model's inputs, and the variables in which it is expanded."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtri

from jaxhom._base.tracing import concrete
from jaxhom.uq.marginal import STANDARD_NORMAL, Marginal, tabulate

Correlation = Mapping[tuple[str, str], float]


@dataclass(frozen=True, eq=False)
class Inputs:
    """Marginals joined by a Gaussian copula, and the constants that the model takes beside them.

    Each input has a germ, a variable of mean 0 and variance 1. It is the input itself, standardized, or where
    `scored` the input's normal score. Where `mixed`, the scores of correlated inputs are made independent by the
    Cholesky factor; the germs of other correlated inputs stay dependent.
    Methods take arrays with one entry per input on the first axis; `xp` is NumPy or `jax.numpy`.
    """

    names: tuple[str, ...]
    marginals: tuple[Marginal, ...]
    correlation: Float[np.ndarray, "inputs inputs"]
    scored: Bool[np.ndarray, " inputs"]
    mixed: Bool[np.ndarray, " inputs"]
    constants: Mapping[str, Any] = field(default_factory=dict)

    @property
    def independent(self) -> Bool[np.ndarray, " inputs"]:
        return independent(self.correlation)

    @property
    def germs(self) -> list[Marginal]:
        """The distribution of each germ, up to its mean and scale."""
        return [STANDARD_NORMAL if scored else m for m, scored in zip(self.marginals, self.scored, strict=True)]

    @property
    def dependent_germs(self) -> Bool[np.ndarray, " inputs"]:
        return ~self.independent & ~self.mixed

    def in_own_values(self) -> "Inputs":
        """With each independent input as its own germ."""
        return replace(self, scored=self.scored & ~self.independent)

    def all_mixed(self) -> "Inputs":
        """With independent germs throughout."""
        return replace(self, scored=self.scored | ~self.independent, mixed=~self.independent)

    def germs_at(self, scores: Any, xp: Any = np) -> Any:
        """The germs that have these independent normal scores."""
        factor = np.where(self.mixed[:, None], np.eye(len(self.names)), np.linalg.cholesky(self.correlation))
        pairs = zip(self.germs, _combine(factor, scores), strict=True)
        return xp.stack([germ.standardize(germ.value_at(z, xp)) for germ, z in pairs])

    def points_at(self, scores: np.ndarray) -> dict[str, np.ndarray]:
        """The input values that have these independent normal scores."""
        mixed = np.linalg.cholesky(self.correlation) @ scores
        return {name: m.value_at(z) for name, m, z in zip(self.names, self.marginals, mixed, strict=True)}

    def points_of(self, germs: np.ndarray) -> dict[str, np.ndarray]:
        """The input values that belong to these germs."""
        rows = np.where(self.mixed[:, None], np.linalg.cholesky(self.correlation) @ germs, germs)
        return {
            name: m.value_at(t) if scored else m.nearest(m.mean + m.std * t)
            for name, m, t, scored in zip(self.names, self.marginals, rows, self.scored, strict=True)
        }

    def germs_of(self, points: Mapping[str, Any], xp: Any = np) -> Any:
        """The inverse of `points_of`. The points may also give the constants, at their own values."""
        if set(points) - set(self.constants) != set(self.names):
            raise ValueError(f"Values are needed for exactly the inputs {list(self.names)}, not for {list(points)}.")
        for name in set(points) & set(self.constants):
            given, fixed = concrete(points[name]), concrete(self.constants[name])
            if given is not None and fixed is not None and not np.allclose(given, fixed, rtol=1e-6, atol=0):
                raise ValueError(f"{name!r} is the constant {fixed:g}. Give it a distribution to let it vary.")
        columns = xp.broadcast_arrays(*(xp.asarray(points[name], float) for name in self.names))
        rows = [
            m.score_of(x, xp) if scored else m.standardize(x)
            for m, x, scored in zip(self.marginals, columns, self.scored, strict=True)
        ]
        inverse = np.linalg.inv(np.linalg.cholesky(self.correlation))
        return xp.stack(_combine(np.where(self.mixed[:, None], inverse, np.eye(len(rows))), rows))


def independent(correlation: Float[np.ndarray, "inputs inputs"]) -> Bool[np.ndarray, " inputs"]:
    """Which inputs are correlated with no other."""
    return np.count_nonzero(correlation, axis=0) == 1


def joint(distributions: Mapping[str, Any], correlation: Correlation | None) -> Inputs:
    """Check and tabulate the user's inputs and the correlations of their copula."""
    if not isinstance(distributions, Mapping) or not distributions:
        raise ValueError(
            "The inputs must be a dict of chaospy distributions, SciPy distributions, arrays of measurements and "
            'constants, such as {"E": scipy.stats.norm(210, 10), "nu": 0.3}.'
        )
    random: dict[str, Marginal] = {}
    constants: dict[str, Any] = {}
    for name, given in distributions.items():
        if isinstance(given, Real) or (isinstance(given, np.ndarray | jax.Array) and given.ndim == 0):
            if (known := concrete(given)) is not None and not np.isfinite(float(known)):
                raise ValueError(f"Input {name!r} is {given}. A constant must be finite.")
            constants[name] = given
        elif len((marginal := tabulate(name, given)).values) == 1:
            constants[name] = float(marginal.values[0])
        else:
            random[name] = marginal
    if not random:
        raise ValueError(
            f"Nothing is uncertain: each of {list(constants)} has one value, and is not a chaospy distribution, "
            "a SciPy distribution or an array of differing measurements."
        )
    names, marginals = tuple(random), tuple(random.values())
    matrix = _correlation_matrix(names, correlation)
    # At a bound the score is infinite, and so are polynomials in it. Inputs tied to a bounded one stay unmixed.
    tied = np.linalg.matrix_power(matrix != 0, len(names)) @ np.array([m.bounded.any() for m in marginals])
    mixed = ~independent(matrix) & ~tied
    return Inputs(names, marginals, matrix, mixed | [m.long_tailed for m in marginals], mixed, constants)


def _combine(matrix: np.ndarray, rows: Any) -> list[Any]:
    """`matrix @ rows`, for rows of any shape."""
    return [sum(w * z for w, z in zip(weights, rows, strict=True) if w) for weights in matrix.tolist()]


def _correlation_matrix(names: tuple[str, ...], correlation: Correlation | None) -> np.ndarray:
    if correlation is not None and not isinstance(correlation, Mapping):
        raise ValueError('correlation must map pairs of inputs to coefficients, such as {("E", "nu"): 0.5}.')
    matrix = np.eye(len(names))
    for pair, coefficient in (correlation or {}).items():
        if not isinstance(pair, tuple) or len(set(pair)) != 2 or not set(pair) <= set(names):
            raise ValueError(
                f"A correlation is given for {pair!r}, which is not a pair of the inputs that vary, {list(names)}."
            )
        i, j = map(names.index, pair)
        if not -1 < coefficient < 1:
            raise ValueError(f"The correlation of {pair} is {coefficient}; it must lie strictly between -1 and 1.")
        if matrix[i, j] not in (0, coefficient):
            raise ValueError(f"The correlation of {pair} is given twice, as {matrix[i, j]} and as {coefficient}.")
        matrix[i, j] = matrix[j, i] = coefficient
    if np.linalg.eigvalsh(matrix)[0] < 1e-10:
        raise ValueError("These correlations contradict each other: their matrix is not positive definite. Weaken one.")
    return matrix


def sobol_scores(dimensions: int, count: int, rng: np.random.Generator) -> Float[np.ndarray, "dimensions count"]:
    """Normal scores of the first points of a scrambled Sobol sequence."""
    from scipy.stats import qmc  # Slow to import.

    points = qmc.Sobol(dimensions, seed=rng).random_base2((count - 1).bit_length())[:count]
    # The sequence has 30 bits, so half of its last one keeps a point off 0.
    return ndtri(points.T + 2.0**-31)
