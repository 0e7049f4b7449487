"""The joint distribution of a model's inputs, and the independent variables in which it is expanded."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtri

from jaxhom.uq.marginal import STANDARD_NORMAL, Marginal, tabulate

Correlation = Mapping[tuple[str, str], float]


@dataclass(frozen=True, eq=False)
class Inputs:
    """Marginals joined by a Gaussian copula.

    Each input has a germ: an independent variable of mean 0 and variance 1. The germ of an independent input is the
    input itself, standardized. Those of correlated inputs are normal, and mixed by the Cholesky factor.
    Methods take arrays with one entry per input on the first axis; `xp` is NumPy or `jax.numpy`.
    """

    names: tuple[str, ...]
    marginals: tuple[Marginal, ...]
    correlation: Float[np.ndarray, "inputs inputs"]

    @property
    def independent(self) -> list[bool]:
        return (np.count_nonzero(self.correlation, axis=0) == 1).tolist()

    @property
    def germs(self) -> list[Marginal]:
        """The distribution of each germ, up to its mean and scale."""
        return [m if alone else STANDARD_NORMAL for m, alone in zip(self.marginals, self.independent, strict=True)]

    def germs_at(self, scores: Any, xp: Any = np) -> Any:
        """The germs that have these independent normal scores."""
        return xp.stack([(g.value_at(z, xp) - g.mean) / g.std for g, z in zip(self.germs, scores, strict=True)])

    def points_at(self, scores: np.ndarray) -> dict[str, np.ndarray]:
        """The input values that have these independent normal scores."""
        mixed = np.linalg.cholesky(self.correlation) @ scores
        return {name: m.value_at(z) for name, m, z in zip(self.names, self.marginals, mixed, strict=True)}

    def points_of(self, germs: np.ndarray) -> dict[str, np.ndarray]:
        """The input values that belong to these germs."""
        points = self.points_at(germs)
        for name, m, t, alone in zip(self.names, self.marginals, germs, self.independent, strict=True):
            if alone:
                points[name] = np.clip(m.mean + m.std * t, m.values[0], m.values[-1])
        return points

    def germs_of(self, points: Mapping[str, Any], xp: Any = np) -> Any:
        """The inverse of `points_of`."""
        if set(points) != set(self.names):
            raise ValueError(f"Values are needed for exactly the inputs {list(self.names)}, not for {list(points)}.")
        columns = xp.broadcast_arrays(*(xp.asarray(points[name], float) for name in self.names))
        mixed = [
            (x - m.mean) / m.std if alone else m.score_of(x, xp)
            for m, x, alone in zip(self.marginals, columns, self.independent, strict=True)
        ]
        unmix = np.linalg.inv(np.linalg.cholesky(self.correlation)).tolist()
        return xp.stack([sum(w * z for w, z in zip(row, mixed, strict=True) if w) for row in unmix])


def joint(distributions: Mapping[str, Any], correlation: Correlation | None) -> Inputs:
    """Check and tabulate the user's chaospy distributions and the correlations of their copula."""
    if not isinstance(distributions, Mapping) or not distributions:
        raise ValueError('The inputs must be a dict of chaospy distributions, such as {"E": chaospy.Normal(210, 10)}.')
    names = tuple(distributions)
    marginals = tuple(tabulate(name, distributions[name]) for name in names)
    if correlation is not None and not isinstance(correlation, Mapping):
        raise ValueError('correlation must map pairs of inputs to coefficients, such as {("E", "nu"): 0.5}.')
    matrix = np.eye(len(names))
    for pair, coefficient in (correlation or {}).items():
        if not isinstance(pair, tuple) or len(set(pair)) != 2 or not set(pair) <= set(names):
            raise ValueError(f"A correlation is given for {pair!r}, which is not a pair of the inputs {list(names)}.")
        i, j = map(names.index, pair)
        if not -1 < coefficient < 1:
            raise ValueError(f"The correlation of {pair} is {coefficient}; it must lie strictly between -1 and 1.")
        if matrix[i, j] not in (0, coefficient):
            raise ValueError(f"The correlation of {pair} is given twice, as {matrix[i, j]} and as {coefficient}.")
        if marginals[i].discrete or marginals[j].discrete:
            raise ValueError(f"{pair} includes a discrete input. Only continuous inputs can be correlated.")
        matrix[i, j] = matrix[j, i] = coefficient
    if np.linalg.eigvalsh(matrix)[0] < 1e-10:
        raise ValueError("These correlations contradict each other: their matrix is not positive definite. Weaken one.")
    return Inputs(names, marginals, matrix)


def sobol_scores(dimensions: int, count: int, rng: np.random.Generator) -> Float[np.ndarray, "dimensions count"]:
    """Normal scores of the first points of a scrambled Sobol sequence."""
    from scipy.stats import qmc  # Slow to import.

    points = qmc.Sobol(dimensions, seed=rng).random_base2((count - 1).bit_length())[:count]
    # The sequence has 30 bits, so half of its last one keeps a point off 0.
    return ndtri(points.T + 2.0**-31)
