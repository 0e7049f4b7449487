"""One random input: its quantile function, its orthonormal polynomials and their Gauss rules."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

# Normal scores at which a quantile function is tabulated. Beyond 8, a probability cannot be told from 1.
_SCORES = np.linspace(-8.0, 8.0, 4097)
_MAX_ATOMS = 1_000_000


@dataclass(frozen=True, eq=False)
class Marginal:
    """A distribution as a table of values against normal scores: P(X <= values[i]) = Phi(scores[i]).

    Unlike a chaospy object, the table can be sampled under `jit` and stored without a pickle.
    """

    scores: np.ndarray
    values: np.ndarray
    discrete: bool = False

    @property
    def weights(self) -> np.ndarray:
        """Probability carried by each tabulated value."""
        # On equal steps of the normal score, the trapezoidal rule converges spectrally.
        mass = np.diff(ndtr(self.scores), prepend=0.0) if self.discrete else np.exp(-(self.scores**2) / 2)
        return mass / mass.sum()

    @property
    def mean(self) -> float:
        return float(self.weights @ self.values)

    @property
    def std(self) -> float:
        return float(np.sqrt(self.weights @ (self.values - self.mean) ** 2))

    @property
    def heavy_tailed(self) -> bool:
        """Whether the variance stems from values too rare to matter, as it does where the true one is infinite."""
        shares = self.weights * ((self.values - self.mean) / self.std) ** 2
        return not self.discrete and bool(shares[np.abs(self.scores) > 4.5].sum() > 0.1)

    def value_at(self, score: Any, xp: Any = np) -> Any:
        """The quantile of probability Phi(score)."""
        if self.discrete:
            return xp.asarray(self.values)[xp.searchsorted(self.scores[:-1], score)]
        return xp.interp(score, self.scores, self.values)

    def score_of(self, value: Any, xp: Any = np) -> Any:
        """The inverse of `value_at`, for a continuous distribution."""
        return xp.interp(value, self.values, self.scores)

    def recurrence(self, degree: int) -> Float[np.ndarray, "2 degrees"]:
        """Stieltjes' procedure: a, b with b[k+1] p[k+1] = (t - a[k]) p[k] - b[k] p[k-1], in t = (x - mean) / std."""
        t = (self.values - self.mean) / self.std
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


STANDARD_NORMAL = Marginal(_SCORES, _SCORES)


def tabulate(name: str, distribution: Any) -> Marginal:
    """The table of a one-dimensional chaospy distribution."""
    if not (hasattr(distribution, "inv") and hasattr(distribution, "fwd")):
        raise ValueError(
            f"Input {name!r} is {distribution!r}, not a chaospy distribution. Close over constants in the model."
        )
    if len(distribution) != 1 or distribution.stochastic_dependent:
        raise ValueError(
            f"Input {name!r} is a joint or conditional distribution. Give each input its own marginal distribution, "
            "and their dependence as correlation=."
        )
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(distribution.inv(ndtr(_SCORES)), float).ravel()
    except (AssertionError, AttributeError, NotImplementedError) as error:
        raise ValueError(
            f"chaospy cannot compute the quantiles of input {name!r}, {distribution!r} ({error}). "
            "Use a plain distribution, and transform its value in the model."
        ) from error
    finite = np.isfinite(values)
    if not finite[np.abs(_SCORES) < 5].all() or np.ptp(values[finite]) == 0:
        raise ValueError(
            f"Input {name!r}, {distribution!r}, has no spread or no finite quantiles. Check its parameters."
        )
    # Inversion is noisy, or overflows, in the last digits of a probability; the table must still be monotonic.
    values = np.sort(np.interp(_SCORES, _SCORES[finite], values[finite]))
    if distribution.interpret_as_integer and np.ptp(values) < _MAX_ATOMS:
        atoms = np.arange(np.round(values[0]), np.round(values[-1]) + 1)
        below = np.clip(distribution.cdf(atoms), 0.0, 1.0)
        likely = np.diff(below, prepend=0.0) > 1e-14
        return Marginal(ndtri(below[likely]), atoms[likely], discrete=True)
    return Marginal(_SCORES, values)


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
