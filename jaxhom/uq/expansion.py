"""Polynomial chaos expansions: building, reading and storing them."""

import warnings
from collections.abc import Mapping
from functools import cached_property, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxhom._base.archive import load_archive, save_archive
from jaxhom._base.files import PathLike
from jaxhom._base.tracing import concrete
from jaxhom.uq.arrays import compute, matmul, namespace, normalize, root
from jaxhom.uq.inputs import Correlation, Inputs, joint, sobol_scores
from jaxhom.uq.marginal import Marginal
from jaxhom.uq.outputs import Layout, Model, evaluate, tabulate_outputs
from jaxhom.uq.rules import MAX_NODES, Basis, Coefficients, Order, Rule, Values, make_rule, regression
from jaxhom.uq.statistics import Statistics

LARGE_ERROR = 0.05
_FORMAT, _VERSION = "jaxhom expansion", 1
_DRAWS = 2**16
# Bounds on the entries of the sample behind the quantiles, and of the basis evaluated at one time.
_SAMPLE_ENTRIES, _BASIS_ENTRIES = 2**26, 2**18


class AccuracyWarning(UserWarning):
    """An expansion's estimate of its own error is large."""


class Series(NamedTuple):
    """The arrays of an expansion, one column per output."""

    coefficients: Coefficients
    std: Float[Array, " outputs"]
    error: Float[Array, " outputs"]
    sobol_first: Float[Array, "inputs outputs"]
    sobol_total: Float[Array, "inputs outputs"]
    constant: Bool[Array, " outputs"]


class Expansion(Statistics):
    """A polynomial in the inputs that stands in for a model. `expand`, `fit` and `load` return one."""

    def __init__(self, basis: Basis, layout: Layout, series: Series, evaluations: int) -> None:
        self._basis, self._layout, self._series = basis, layout, series
        self.evaluations = evaluations
        """The number of points at which the model was evaluated."""
        self.mean, self.std, error, first, total = compute(partial(_unpack, layout), series)
        self.error = error
        """Estimated root mean square distance from the model, as a share of `std`."""
        alone = [(i, name) for i, name in enumerate(basis.inputs.names) if basis.inputs.independent[i]]
        self.sobol_first = {name: first[i] for i, name in alone}
        """Each input's own share of the variance. Correlated inputs have no entry; round-off gives NaN."""
        self.sobol_total = {name: total[i] for i, name in alone}
        """Each input's share of the variance with all its interactions, otherwise like `sobol_first`."""

    def __repr__(self) -> str:
        names, terms = list(self._basis.inputs.names), len(self._basis.degrees)
        return f"Expansion(inputs={names}, terms={terms}, evaluations={self.evaluations})"

    def __call__(self, point: Mapping[str, Any]) -> Any:
        """The polynomial at these input values. Arrays broadcast, and their axes lead each output."""
        return self._layout.unpack(self._evaluate(self._basis.inputs.germs_of(point, jnp)))

    def sample(self, key: PRNGKeyArray, count: int) -> Any:
        """The polynomial at `count` random inputs, along a new first axis."""
        inputs = self._basis.inputs
        scores = jax.random.normal(key, (len(inputs.names), count))
        return self._layout.unpack(self._evaluate(inputs.germs_at(scores, jnp)))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the expansion, with its input distributions, to one pickle-free file that `load` reads."""
        inputs = self._basis.inputs
        header = {
            "inputs": inputs.names,
            "discrete": [m.discrete for m in inputs.marginals],
            "outputs": self._layout.describe(),
            "evaluations": self.evaluations,
        }
        arrays = {**self._series._asdict(), "degrees": self._basis.degrees, "correlation": inputs.correlation}
        for i, (m, recurrence) in enumerate(zip(inputs.marginals, self._basis.recurrences, strict=True)):
            arrays |= {f"scores{i}": m.scores, f"values{i}": m.values, f"recurrence{i}": recurrence}
        save_archive(path, _FORMAT, _VERSION, header, arrays, overwrite=overwrite)

    def _evaluate(self, germs: Float[Array, "inputs *points"]) -> Float[Array, "*points outputs"]:
        values = self._polynomial(self._series.coefficients, germs.reshape(len(germs), -1).T)
        return values.reshape(*germs.shape[1:], values.shape[-1])

    @cached_property
    def _polynomial(self) -> Any:
        basis, chunk = self._basis, self._chunk
        return jax.jit(lambda c, points: jax.lax.map(lambda t: matmul(basis(t, jnp), c), points, batch_size=chunk))

    @property
    def _chunk(self) -> int:
        return max(_BASIS_ENTRIES // len(self._basis.degrees), 64)

    def _deviations(self) -> Float[Array, "rows outputs"]:
        return self._series.coefficients[1:]

    def _draws(self) -> Float[np.ndarray, "draws outputs"]:
        inputs, coefficients = self._basis.inputs, np.array(self._series.coefficients, float)
        coefficients[1:, np.asarray(self._series.constant)] = 0
        count = int(np.clip(_SAMPLE_ENTRIES // coefficients.shape[1], 1024, _DRAWS))
        germs = inputs.germs_at(sobol_scores(len(inputs.names), count, np.random.default_rng(0)))
        parts = np.array_split(germs, -(-count // self._chunk), axis=1)
        return np.concatenate([self._basis(part).T @ coefficients for part in parts])


def expand(
    model: Model,
    inputs: Mapping[str, Any],
    order: Order = 4,
    *,
    rule: str = "gauss",
    correlation: Correlation | None = None,
    samples: int | None = None,
    seed: int = 0,
    chunk: int = 32,
    max_nodes: int = MAX_NODES,
) -> Expansion:
    """Expand `model` in the orthonormal polynomials of its random inputs: y = sum_k c_k Psi_k(x), c_k = E[y Psi_k].

    Args:
        model: a JAX function from a dict of scalars to any pytree of arrays. The result is differentiable in
            whatever it closes over.
        inputs: a chaospy distribution for each name.
        order: the highest degree, for all inputs or by name.
        rule: "gauss" (order + 1 nodes per input, in all combinations), "sparse" (Smolyak) or "regression".
        correlation: coefficients of a Gaussian copula, as `{("E", "nu"): 0.5}`.
        samples: the number of quasi-random nodes of "regression"; three per term by default.
        seed: scrambles those nodes.
        chunk: the number of nodes that one device evaluates at a time.
        max_nodes: a larger rule is refused.

    Raises:
        ValueError: with the input values, if the model is not finite at a node.
    """
    cubature = make_rule(joint(inputs, correlation), rule, order, samples, seed, max_nodes)
    return _warn_if_inaccurate(project(cubature, evaluate(model, cubature.points, chunk)))


def fit(
    points: Mapping[str, Any],
    outputs: Any,
    inputs: Mapping[str, Any],
    order: Order = 3,
    *,
    correlation: Correlation | None = None,
) -> Expansion:
    """Expand a model that is known only on a sample, by least squares.

    `points` has an array of n values for each input, and every array in the pytree `outputs` has n rows.
    The other arguments are those of `expand`.
    """
    return _warn_if_inaccurate(project(regression(joint(inputs, correlation), order, points), outputs))


def load(path: PathLike) -> Expansion:
    """Read an expansion that `Expansion.save` wrote."""
    header, arrays = load_archive(path, _FORMAT, _VERSION)
    numbers = range(len(header["inputs"]))
    marginals = tuple(Marginal(arrays[f"scores{i}"], arrays[f"values{i}"], header["discrete"][i]) for i in numbers)
    inputs = Inputs(tuple(header["inputs"]), marginals, arrays["correlation"])
    basis = Basis(inputs, arrays["degrees"], tuple(arrays[f"recurrence{i}"] for i in numbers))
    series = Series(*(jnp.asarray(arrays[field]) for field in Series._fields))
    return Expansion(basis, Layout.described_by(header["outputs"]), series, header["evaluations"])


def project(rule: Rule, outputs: Any) -> Expansion:
    """The expansion of a model whose outputs at the rule's nodes are given."""
    layout, table = tabulate_outputs(outputs, rule.points)
    return Expansion(rule.basis, layout, compute(partial(_series, rule), table), len(rule.weights))


def _series(rule: Rule, table: Values) -> Series:
    xp = namespace(table)
    offset, scale, unit = normalize(table, int(rule.weights.argmax()))
    coefficients, squared_error = rule.project(unit)
    shares = coefficients[1:] ** 2
    variance = shares.sum(axis=0)
    coefficients = xp.concatenate([coefficients[:1] * scale + offset, coefficients[1:] * scale])
    std, safe = root(variance) * scale, xp.where(variance == 0, 1, variance)
    error = root(squared_error / safe)

    eps, degrees = jnp.finfo(table.dtype).eps, rule.basis.degrees[1:]
    constant = std <= 2 * eps * xp.abs(coefficients[0])
    # Round-off can also be left over from larger numbers. Unlike a small signal, it fills the high degrees.
    largest = xp.maximum(xp.abs(offset).max(), max(float(np.abs(x).max()) for x in rule.points.values()))
    high = (degrees > np.maximum(degrees.max(axis=0) / 2, 1)).any(axis=1)
    # A sparse rule gathers noise in the low degrees, but by degree 5 a smooth signal would be resolved.
    unresolved = error > (0.1 if degrees.max(initial=0) >= 5 else 0.5)
    rough = (shares[high].sum(axis=0) > 0.2 * variance) | (unresolved & high.any())
    round_off = constant | (rough & (std <= 8 * eps * largest))

    active = degrees.T > 0
    first, total = (
        xp.where(round_off, xp.nan, matmul(terms.astype(float), shares) / safe)
        for terms in (active & (active.sum(axis=0) == 1), active)
    )
    arrays = coefficients, std, xp.where(constant, 0, error), first, total
    return Series._make([*(array.astype(table.dtype) for array in arrays), constant])


def _unpack(layout: Layout, series: Series) -> tuple[Any, ...]:
    indices = ([layout.unpack(row) for row in rows] for rows in (series.sobol_first, series.sobol_total))
    return *map(layout.unpack, (series.coefficients[0], series.std, series.error)), *indices


def _warn_if_inaccurate(pce: Expansion) -> Expansion:
    errors = concrete(jax.lax.stop_gradient(pce._series.error))
    if errors is not None and errors.max() > LARGE_ERROR:
        warnings.warn(
            f"The expansion of {pce._layout.name(int(errors.argmax()))} may be off by {errors.max():.0%} of its "
            "standard deviation. Raise the order; if the model has steps or kinks, use monte_carlo.",
            AccuracyWarning,
            stacklevel=3,
        )
    return pce
