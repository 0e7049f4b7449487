"""What an expansion and a Monte Carlo sample can both tell about a model's outputs."""

import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxhom._base.display import Table, number
from jaxhom._base.tracing import is_traced
from jaxhom.uq import smoothing
from jaxhom.uq.arrays import known, matmul
from jaxhom.uq.outputs import Layout

LARGE_ERROR = 0.05
# A tail is resolved if it holds this many draws, and the draws' own error changes it by less than this share.
_TAIL_DRAWS, _TAIL_ERROR = 20, 0.25
_KERNELS = 4096
_SHOWN_OUTPUTS = 40


class AccuracyWarning(UserWarning):
    """A statistic is less accurate than its digits suggest."""


class Statistics(ABC):
    """Statistics of a model's outputs. Each has the structure of the outputs themselves.

    `mean`, `std`, `covariance`, `quantile` and `cdf` are differentiable. The last two, `skewness` and `pdf` are read
    off a sample, and are NumPy arrays unless they are traced.
    """

    mean: Any
    std: Any
    _layout: Layout
    _REMEDY = "Use more samples, or jh.uq.probability for a rare event."

    @abstractmethod
    def _deviations(self) -> Float[Array, "rows outputs"]:
        """A matrix D whose D.T @ D is the covariance."""

    @abstractmethod
    def _draws(self) -> Float[np.ndarray, "draws outputs"]:
        """Equally likely values of the outputs."""

    def _traced_draws(self) -> Float[Array, "draws outputs"]:
        """The same with their derivatives."""
        return jnp.asarray(self._draws())

    def _misfit(self, column: int, values: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """How far the draws of a column may be from the model's, in the `upper` or lower tail beyond each value."""
        return np.zeros(len(values))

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

    def quantile(self, probability: ArrayLike, *, warn: bool = True) -> Any:
        """The values below which the outputs fall with this probability. Its axes, if any, come first.

        A probability too near 0 or 1 to be resolved raises an `AccuracyWarning`, unless `warn` is false.
        """
        levels = known(probability)
        if levels is not None and not np.all((levels >= 0) & (levels <= 1)):
            raise ValueError(f"A quantile takes a probability between 0 and 1, not {levels}.")
        if warn and levels is not None and self._at_hand:
            for row, column in np.argwhere(~self._quantiles_resolved(levels.ravel()))[:1].tolist():
                self._warn(
                    f"The {levels.flat[row]:g} quantile of {self._layout.name(column)}", column, levels.flat[row]
                )
        if not is_traced(probability, self.mean):
            return self._layout.unpack(np.quantile(self._sorted, np.asarray(probability), axis=0))
        draws = self._traced_draws()
        given = jnp.asarray(probability, draws.dtype)
        return self._layout.unpack(smoothing.quantiles(draws, given.ravel()).reshape(*given.shape, draws.shape[1]))

    def cdf(self, limit: Any, *, warn: bool = True) -> Any:
        """The probability that each output is at or below `limit`.

        `limit` broadcasts against every output, or is a pytree like the outputs with a limit for each. A probability
        that is not resolved raises an `AccuracyWarning`, unless `warn` is false.
        """
        if warn and self._at_hand and all(known(leaf) is not None for leaf in jax.tree.leaves(limit)):
            for column, value in self._unresolved(jax.tree.map(known, limit))[:1]:
                subject = f"The probability of {self._layout.name(column)} at or below {value:g}"
                self._warn(subject, column, self._share_below(column, value))
        if not is_traced(limit, self.mean):
            return self._at(limit, self._share_below)
        draws = self._traced_draws()

        def for_leaf(columns: np.ndarray, x: Any) -> Array:
            shape = np.broadcast_shapes(jnp.asarray(x).shape, columns.shape)
            x, places = jnp.broadcast_to(jnp.asarray(x, draws.dtype), shape), np.broadcast_to(columns, shape)
            return smoothing.probabilities(draws, x.ravel(), places.ravel()).reshape(x.shape)

        return self._by_leaf(limit, for_leaf)

    def resolves(self, limit: Any) -> Any:
        """Whether `cdf(limit)` and its complement are known to about a quarter of their size."""
        return jax.tree.map(lambda resolved: resolved != 0, self._at(limit, self._is_resolved))

    def resolves_quantiles(self, probability: ArrayLike) -> Any:
        """Whether `quantile(probability)` is right to a quarter of its tail's probability, or to 5 % of `std`."""
        levels = np.asarray(probability)
        return self._layout.unpack(self._quantiles_resolved(levels.ravel()).reshape(*levels.shape, self._layout.size))

    def pdf(self, value: Any) -> Any:
        """The density of each output at `value`, which broadcasts as in `cdf`: a Gaussian kernel estimate."""
        return self._at(value, lambda column, x: _density(self._sorted[:, column], x))

    @property
    def _at_hand(self) -> bool:
        """Whether the draws have numbers, which they lack under `jit`."""
        return all(known(leaf) is not None for leaf in jax.tree.leaves(self.mean))

    @cached_property
    def _sorted(self) -> Float[np.ndarray, "draws outputs"]:
        return np.sort(np.asfortranarray(self._draws(), float), axis=0)

    def _share_below(self, column: int, x: np.ndarray) -> np.ndarray:
        return np.searchsorted(self._sorted[:, column], x, side="right") / len(self._sorted)

    def _is_resolved(self, column: int, x: np.ndarray) -> np.ndarray:
        below, ordered = self._share_below(column, x), self._sorted[:, column]
        tail, misfit = np.minimum(below, 1 - below), self._misfit(column, x, below > 0.5)
        if ordered[0] == ordered[-1]:
            return misfit == 0
        doubt = (self._share_below(column, x + misfit) - self._share_below(column, x - misfit)) / 2
        return np.isinf(x) | (self._holds_enough(tail) & (doubt <= _TAIL_ERROR * tail))

    def _unresolved(self, limit: Any) -> list[tuple[int, Any]]:
        doubts: list[tuple[int, Any]] = []

        def note(column: int, x: np.ndarray) -> np.ndarray:
            doubts.extend((column, value) for value in x[~self._is_resolved(column, x)][:1])
            return x

        self._at(limit, note)
        return doubts

    def _quantiles_resolved(self, levels: np.ndarray) -> Bool[np.ndarray, "levels outputs"]:
        enough, found = self._holds_enough(np.minimum(levels, 1 - levels)), []
        for column, x in enumerate(np.quantile(self._sorted, levels, axis=0).T):
            ordered, misfit = self._sorted[:, column], self._misfit(column, x, levels > 0.5)
            # Where the density is high, a quantile may be good although its probability is not.
            close = (misfit <= LARGE_ERROR * ordered.std()) | self._is_resolved(column, x)
            found.append(close & (enough | (ordered[0] == ordered[-1])))
        return np.stack(found, axis=1)

    def _holds_enough(self, tail: Any) -> Any:
        return tail * len(self._sorted) > _TAIL_DRAWS - 0.5

    def _warn(self, subject: str, column: int, share: Any) -> None:
        count, tail = len(self._sorted), min(share, 1 - share)
        if not self._holds_enough(tail) and self._sorted[0, column] < self._sorted[-1, column]:
            cause = f"{count:,} draws resolve no probability within {_TAIL_DRAWS / count:.1g} of 0 or 1"
        else:
            cause = f"the polynomial's error there can change a tail of {tail:.2g} by more than {_TAIL_ERROR:.0%}"
        warnings.warn(f"{subject} is not resolved: {cause}. {self._REMEDY}", AccuracyWarning, stacklevel=3)

    def _by_leaf(self, where: Any, function: Callable[[np.ndarray, Any], Any]) -> Any:
        """`function` of each output's column numbers and its part of `where`."""
        columns = self._layout.unpack(np.arange(self._layout.size))
        if isinstance(where, Mapping) or jax.tree.structure(where) == self._layout.structure:
            return jax.tree.map(function, columns, where)
        return jax.tree.map(lambda leaf: function(leaf, where), columns)

    def _at(self, where: Any, function: Callable[[int, np.ndarray], np.ndarray]) -> Any:
        def for_leaf(own: np.ndarray, x: Any) -> np.ndarray:
            x, columns = np.broadcast_arrays(np.asarray(x, float), own)
            result = np.full(x.shape, np.nan)
            for column in own.ravel().tolist():
                chosen = (columns == column) & ~np.isnan(x)
                result[chosen] = function(column, x[chosen])
            return result

        return self._by_leaf(where, for_leaf)

    def _table_of(self, title: str, figures: Mapping[str, tuple[Any, int]]) -> Table:
        """A row for each output and a column for each of the `figures`: a pytree like the outputs, and its digits."""
        count, columns = min(self._layout.size, _SHOWN_OUTPUTS), []
        for tree, digits in figures.values():
            leaves: list[Any] = [known(leaf) for leaf in jax.tree.leaves(tree)]
            if any(leaf is None for leaf in leaves):
                columns.append(["traced"] * count)
            else:
                columns.append([number(x, digits) for x in np.concatenate(list(map(np.ravel, leaves)))[:count]])
        rows = [[self._layout.label(i), *cells] for i, cells in enumerate(zip(*columns, strict=True))]
        rest = [[f"and {self._layout.size - count} more", *[""] * len(figures)]] * (self._layout.size > count)
        return Table(title, ["output", *figures], rows + rest)


def _density(ordered: np.ndarray, x: np.ndarray) -> np.ndarray:
    if ordered[0] == ordered[-1]:
        return np.full(x.shape, np.nan)
    quartiles = ordered[3 * len(ordered) // 4] - ordered[len(ordered) // 4]
    # Silverman's bandwidth, on evenly spaced quantiles that stand for the whole sample.
    width = 0.9 * min(ordered.std(), quartiles / 1.349 or np.inf) * len(ordered) ** -0.2
    stride = max(len(ordered) // _KERNELS, 1)
    centers = ordered[stride // 2 :: stride]
    return np.array([np.exp(-(((at - centers) / width) ** 2) / 2).mean() for at in x]) / (width * np.sqrt(2 * np.pi))
