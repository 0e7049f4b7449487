"""What an expansion and a Monte Carlo sample can both tell about a model's outputs."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float

from jaxhom.uq.arrays import matmul
from jaxhom.uq.outputs import Layout

_KERNELS = 4096


class Statistics(ABC):
    """Statistics of a model's outputs. Each has the structure of the outputs themselves.

    `mean`, `std` and `covariance` are differentiable. The others are NumPy arrays, read off a sample.
    """

    mean: Any
    std: Any
    _layout: Layout

    @abstractmethod
    def _deviations(self) -> Float[Array, "rows outputs"]:
        """A matrix D whose D.T @ D is the covariance."""

    @abstractmethod
    def _draws(self) -> Float[np.ndarray, "draws outputs"]:
        """Equally likely values of the outputs."""

    @property
    def covariance(self) -> Any:
        """Nested like a Hessian: `covariance["E1"]["E2"]`, or a matrix if the output is one vector."""
        deviations = self._deviations()
        rows = self._layout.unpack(matmul(deviations.T, deviations))
        return jax.tree.map(lambda row: self._layout.unpack(jnp.moveaxis(row, 0, -1)), rows)

    @property
    def skewness(self) -> Any:
        """The third standardized moment; NaN for an output that does not vary."""
        centered = self._sorted - self._sorted.mean(axis=0)
        variance = np.where(self._sorted[0] < self._sorted[-1], np.mean(centered**2, axis=0), np.nan)
        return self._layout.unpack(np.mean(centered**3, axis=0) / variance**1.5)

    def quantile(self, probability: ArrayLike) -> Any:
        """The values below which the outputs fall with this probability. Its axes, if any, come first."""
        return self._layout.unpack(np.quantile(self._sorted, np.asarray(probability), axis=0))

    def cdf(self, limit: Any) -> Any:
        """The probability that each output is at or below `limit`.

        `limit` broadcasts against every output, or is a pytree like the outputs with a limit for each.
        """
        return self._at(limit, lambda draws, x: np.searchsorted(draws, x, side="right") / len(draws))

    def pdf(self, value: Any) -> Any:
        """The density of each output at `value`, which broadcasts as in `cdf`: a Gaussian kernel estimate."""
        return self._at(value, _density)

    @cached_property
    def _sorted(self) -> Float[np.ndarray, "draws outputs"]:
        return np.sort(np.asarray(self._draws(), float), axis=0)

    def _at(self, where: Any, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> Any:
        def for_leaf(draws: np.ndarray, x: Any) -> np.ndarray:
            x = np.asarray(x, float)
            x, columns = np.broadcast_arrays(x, np.arange(draws[0].size).reshape(draws.shape[1:]))
            result = np.full(x.shape, np.nan)
            for column, ordered in enumerate(draws.reshape(len(draws), -1).T):
                chosen = (columns == column) & ~np.isnan(x)
                result[chosen] = function(np.ascontiguousarray(ordered), x[chosen])
            return result

        draws = self._layout.unpack(self._sorted)
        if isinstance(where, Mapping) or jax.tree.structure(where) == self._layout.structure:
            return jax.tree.map(for_leaf, draws, where)
        return jax.tree.map(lambda leaf: for_leaf(leaf, where), draws)


def _density(ordered: np.ndarray, x: np.ndarray) -> np.ndarray:
    if ordered[0] == ordered[-1]:
        return np.full(x.shape, np.nan)
    quartiles = ordered[3 * len(ordered) // 4] - ordered[len(ordered) // 4]
    # Silverman's bandwidth, on evenly spaced quantiles that stand for the whole sample.
    width = 0.9 * min(ordered.std(), quartiles / 1.349 or np.inf) * len(ordered) ** -0.2
    stride = max(len(ordered) // _KERNELS, 1)
    centers = ordered[stride // 2 :: stride]
    return np.array([np.exp(-(((at - centers) / width) ** 2) / 2).mean() for at in x]) / (width * np.sqrt(2 * np.pi))
