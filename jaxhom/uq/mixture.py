"""The Gaussian mixture from which rare failures are drawn, and its fit to those seen so far."""

from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.special import log_ndtr, logsumexp, ndtr, softmax

from jaxhom.uq.inputs import sobol_scores
from jaxhom.uq.regions import Scores

_LEAST_VARIANCE = 0.25
# Without a wide part, the weights of a narrow component have no finite variance.
_DEFENSIVE = 0.25


@dataclass(frozen=True)
class Mixture:
    """Normal components in the space of scores."""

    means: Float[np.ndarray, "components inputs"]
    covariances: Float[np.ndarray, "components inputs inputs"]
    shares: Float[np.ndarray, " components"]

    @classmethod
    def centered(cls, dimensions: int, variance: float = 1.0) -> "Mixture":
        return cls(np.zeros((1, dimensions)), variance * np.eye(dimensions)[None], np.ones(1))

    @classmethod
    def around(cls, points: Scores) -> "Mixture":
        """A component at each point, one over them all for a region that curves, and a wide one for any missed."""
        distances, unit = np.linalg.norm(points, axis=1), np.eye(points.shape[1])
        shares = softmax(log_ndtr(-distances) / 2)
        center, wide = shares @ points, min(1 + distances.min() ** 2 / len(unit), 9)
        covariances = [*[unit] * len(points), 2 * unit + (points - center).T * shares @ (points - center), wide * unit]
        return cls(np.vstack([points, center, 0 * center]), np.array(covariances), np.r_[0.55 * shares, 0.3, 0.15])

    def defended(self) -> "Mixture":
        """With a share of each component wider than itself and than the inputs."""
        variances, axes = np.linalg.eigh(self.covariances)
        wider = axes * 1.3 * np.maximum(variances, 1)[:, None] @ axes.mT
        shares = np.outer([1 - _DEFENSIVE, _DEFENSIVE], self.shares).ravel()
        return Mixture(np.vstack([self.means] * 2), np.vstack([self.covariances, wider]), shares)

    def draw(self, count: int, rng: np.random.Generator) -> Scores:
        first, *rest = sobol_scores(self.means.shape[1] + 1, count, rng)
        chosen = np.searchsorted(np.cumsum(self.shares)[:-1], ndtr(first))
        return self.means[chosen] + np.einsum("nij,jn->ni", np.linalg.cholesky(self.covariances)[chosen], rest)

    def log_density(self, scores: Scores) -> Float[np.ndarray, " points"]:
        """Up to a constant that depends only on the dimension."""
        return logsumexp(self._log_parts(scores), axis=0)

    def fitted(self, scores: Scores, weights: Float[np.ndarray, " points"], prior: "Mixture") -> "Mixture":
        """One step of expectation maximization on weighted failing points, held back where they are few.

        The last component stays as it is, and each keeps a part of its share in `prior`.
        """
        weights = np.minimum(weights, np.sort(weights)[-min(4, len(weights))])
        parts, dimensions = softmax(self._log_parts(scores), axis=0) * weights / weights.sum(), scores.shape[1]
        means, covariances = self.means.copy(), self.covariances.copy()
        for k in np.flatnonzero(parts[:-1].sum(axis=1) > 1e-12):
            own = parts[k] / parts[k].sum()
            effective, center = 1 / (own**2).sum(), own @ scores
            means[k] += effective / (effective + dimensions / 2) * (center - means[k])
            variances, axes = np.linalg.eigh((scores - center).T * own @ (scores - center))
            # A few points scatter unevenly by chance, so the variances are drawn towards their mean.
            trust, even = effective / (effective + 4 * dimensions), max(variances.mean(), 1)
            variances = 1.1 * np.maximum(variances, 0.1) ** trust * even ** (1 - trust)
            covariances[k] = axes * np.maximum(variances, _LEAST_VARIANCE) @ axes.T
        return Mixture(means, covariances, 0.85 * parts.sum(axis=1) + 0.15 * prior.shares)

    def _log_parts(self, scores: Scores) -> Float[np.ndarray, "components points"]:
        offsets = scores - self.means[:, None]
        distances = (offsets @ np.linalg.inv(self.covariances) * offsets).sum(axis=-1)
        return (np.log(self.shares) - np.linalg.slogdet(self.covariances)[1] / 2)[:, None] - distances / 2
