"""One random input: its quantile function, its orthonormal polynomials and their Gauss rules."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from jaxhom.uq.distributions import SCORES, Atoms, read


@dataclass(frozen=True, eq=False)
class Marginal:
    """A distribution as a table of values against normal scores: P(X <= values[i]) = Phi(scores[i]).

    Unlike a distribution object, the table can be sampled under `jit` and stored without a pickle.
    """

    scores: np.ndarray
    values: np.ndarray
    discrete: bool = False

    @cached_property
    def weights(self) -> np.ndarray:
        """Probability carried by each tabulated value."""
        # On equal steps of the normal score, the trapezoidal rule converges spectrally.
        mass = np.diff(ndtr(self.scores), prepend=0.0) if self.discrete else np.exp(-(self.scores**2) / 2)
        return mass / mass.sum()

    @cached_property
    def mean(self) -> float:
        return float(self.weights @ self.values)

    @cached_property
    def std(self) -> float:
        return float(np.sqrt(self.weights @ (self.values - self.mean) ** 2))

    @cached_property
    def heavy_tailed(self) -> bool:
        """Whether the variance still grows at the end of the table, as it does where the true one is infinite."""
        shares = self.weights * self.standardize(self.values) ** 2
        return not self.discrete and bool(shares[np.abs(self.scores) > 6.5].sum() > 0.1)

    @cached_property
    def growth(self) -> np.ndarray:
        """How the lower and the upper tail stretch from scores 2 to 4 to scores 4 to 6.

        It is 1 for a normal tail, above 1 for a longer one, and near 0 at a bound.
        """
        inner, outer = np.abs(np.diff(self.value_at(np.outer([2, 4, 6], [-1, 1])), axis=0))
        return outer / np.maximum(inner, 1e-9 * self.std)

    @cached_property
    def long_tailed(self) -> bool:
        """Whether polynomials in the value converge slowly or never, so that those in the normal score do better."""
        skewness = self.weights @ self.standardize(self.values) ** 3
        return not self.discrete and bool(self.growth.max() > 1.03 or abs(skewness) > 1.8)

    @cached_property
    def bounded(self) -> np.ndarray:
        """Whether the values crowd against a lower and against an upper bound, where the score has no finite slope."""
        return (self.growth < 0.1) | self.discrete

    def standardize(self, value: Any) -> Any:
        return (value - self.mean) / self.std

    def nearest(self, value: np.ndarray) -> np.ndarray:
        """`value` within the range, and exactly on a discrete value from which it differs only by round-off."""
        value = np.clip(value, self.values[0], self.values[-1])
        if not self.discrete:
            return value
        atom = self.values[np.searchsorted((self.values[1:] + self.values[:-1]) / 2, value)]
        return np.where(np.abs(atom - value) < 1e-9 * self.std, atom, value)

    def value_at(self, score: Any, xp: Any = np) -> Any:
        """The quantile of probability Phi(score)."""
        if self.discrete:
            return xp.asarray(self.values)[xp.searchsorted(self.scores[:-1], score)]
        return xp.interp(score, self.scores, self.values)

    def score_of(self, value: Any, xp: Any = np) -> Any:
        """The inverse of `value_at`. A discrete value has the score of the middle of its probability."""
        scores = ndtri(np.cumsum(self.weights) - self.weights / 2) if self.discrete else self.scores
        # JAX's interpolation has an absolute threshold. A power of two removes the units without rounding.
        unit = 2.0 ** round(np.log2(self.std))
        return xp.interp(value / unit, self.values / unit, scores)

    def recurrence(self, degree: int) -> Float[np.ndarray, "2 degrees"]:
        """Stieltjes' procedure: a, b with b[k+1] p[k+1] = (t - a[k]) p[k] - b[k] p[k-1], in t = (x - mean) / std."""
        t = self.standardize(self.values)
        a, b = np.zeros(degree + 1), np.zeros(degree + 1)
        earlier = np.sqrt(self.weights)[None]
        for k in range(degree + 1):
            following = t * earlier[k]
            a[k] = earlier[k] @ following
            if k < degree:
                # Against all earlier polynomials, twice: the three-term form loses orthogonality on long tails.
                for _ in range(2):
                    following = following - (earlier @ following) @ earlier
                b[k + 1] = np.linalg.norm(following)
                earlier = np.vstack([earlier, following / b[k + 1]])
        return np.stack([a, b])


STANDARD_NORMAL = Marginal(SCORES, SCORES)


def tabulate(name: str, distribution: Any) -> Marginal:
    """The table of a chaospy or SciPy distribution, or of an array of measurements."""
    try:
        with np.errstate(all="ignore"):
            form = read(distribution)
            return _discrete(form) if isinstance(form, Atoms) else _continuous(form(SCORES))
    except ValueError as error:
        raise ValueError(f"Input {name!r} {error}") from error
    except (AssertionError, AttributeError, NotImplementedError) as error:
        raise ValueError(
            f"The quantiles of input {name!r}, {distribution!r}, cannot be computed ({error}). "
            "Use a plain distribution, and transform its value in the model."
        ) from error


def _discrete(atoms: Atoms) -> Marginal:
    values, places = np.unique(np.asarray(atoms.values, float), return_inverse=True)
    masses = np.bincount(places, atoms.masses / atoms.masses.sum())
    likely = masses > 1e-14
    if not likely.any() or not np.isfinite(values[likely]).all():
        raise ValueError("has values that are not finite. Check its parameters.")
    below = np.cumsum(masses[likely])
    return Marginal(ndtri(below / below[-1]), values[likely], discrete=True)


def _continuous(values: np.ndarray) -> Marginal:
    finite = np.isfinite(values)
    if not finite[np.abs(SCORES) < 5].all() or np.ptp(values[finite]) == 0:
        raise ValueError("has no spread or no finite quantiles. Check its parameters.")
    # Inversion is noisy, or overflows, in the last digits of a probability; the table must still be monotonic.
    return Marginal(SCORES, np.sort(np.interp(SCORES, SCORES[finite], values[finite])))


def polynomials(recurrence: Float[np.ndarray, "2 degrees"], t: Any, xp: Any = np) -> Any:
    """The orthonormal polynomials of every degree at `t`, along a new first axis."""
    a, b = recurrence.tolist()
    values = [xp.zeros_like(t), xp.ones_like(t)]
    for k in range(len(a) - 1):
        values.append(((t - a[k]) * values[-1] - b[k] * values[-2]) / b[k + 1])
    return xp.stack(values[1:])


def gauss_rule(recurrence: Float[np.ndarray, "2 degrees"]) -> tuple[np.ndarray, np.ndarray]:
    """Nodes, and the matrix that takes values at them to polynomial coefficients; its first row is the weights."""
    a, b = recurrence
    nodes, vectors = np.linalg.eigh(np.diag(a) + np.diag(b[1:], -1))
    return nodes, vectors * vectors[0]


def hermite_reach(degree: int) -> float:
    """The outermost node of the Gauss rule of this degree for a normal variable."""
    return float(np.polynomial.hermite_e.hermegauss(degree + 1)[0][-1])
