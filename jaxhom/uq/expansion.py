"""Polynomial chaos expansions: building and reading them."""

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxhom._base.display import Table, readable
from jaxhom._base.files import PathLike
from jaxhom.uq import storage
from jaxhom.uq.arrays import compute, detach, known, matmul, numpy_rules
from jaxhom.uq.basis import Basis
from jaxhom.uq.inputs import Correlation, joint, sobol_scores
from jaxhom.uq.models import Model, Runner
from jaxhom.uq.outputs import Layout, join, tabulate_outputs
from jaxhom.uq.rules import MAX_NODES, Order, Rule, make_rule, regression
from jaxhom.uq.series import Series, series_of
from jaxhom.uq.statistics import LARGE_ERROR, AccuracyWarning, Statistics

_DRAWS = 2**16
# Bounds on the entries of the sample behind the quantiles, and of the basis evaluated at one time.
_SAMPLE_ENTRIES, _BASIS_ENTRIES = 2**26, 2**18
# A model may fail on this much probability without a remark, as a normal modulus is negative on some.
_NEGLIGIBLE = 1e-3
_SHOWN_INPUTS = 6


@readable
class Expansion(Statistics):
    """A polynomial in the inputs that stands in for a model. `expand`, `fit` and `load` return one."""

    _REMEDY = "Use jh.uq.probability for a rare event; otherwise raise the order, or use monte_carlo."

    def __init__(self, bases: list[Basis], layout: Layout, series: Series, evaluations: int, checks: int) -> None:
        choice = known(series.choice)
        self._bases = bases if choice is None else [bases[int(choice)]]
        self._layout, self._series = layout, series
        self.evaluations = evaluations
        """The number of points to which the polynomial is fitted."""
        self.checks = checks
        """The number of further points at which the model was evaluated, to measure `error`."""
        self.unchecked = series.unchecked
        """The probability of those of them at which the model failed."""
        self.mean, self.std, error, first, total = compute(partial(_unpack, layout), series)
        self.error = error
        """The root mean square distance from the model, as a share of `std`; 0 for an output that is round-off."""
        inputs = bases[0].inputs
        alone = [(i, name) for i, name in enumerate(inputs.names) if inputs.independent[i]]
        self.sobol_first = {name: first[i] for i, name in alone}
        """Each input's own share of the variance. Correlated inputs have no entry; round-off gives NaN."""
        self.sobol_total = {name: total[i] for i, name in alone}
        """Each input's share of the variance with all its interactions, otherwise like `sobol_first`."""

    def __call__(self, point: Mapping[str, Any]) -> Any:
        """The polynomial at these input values. Arrays broadcast, and their axes lead each output."""
        return self._layout.unpack(self._evaluate(lambda basis: basis.germs_of(point, jnp)))

    def sample(self, key: PRNGKeyArray, count: int) -> Any:
        """The polynomial at `count` random inputs, along a new first axis."""
        scores = jax.random.normal(key, (len(self._bases[0].inputs.names), count))
        return self._layout.unpack(self._evaluate(lambda basis: basis.inputs.germs_at(scores, jnp)))

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the expansion, with its input distributions, to one pickle-free file that `load` reads."""
        stored = storage.Stored(self._bases[0], self._layout, self._series, self.evaluations, self.checks)
        storage.write(path, stored, overwrite=overwrite)

    def _shown(self) -> Table:
        names, terms = list(self._bases[0].inputs.names), len(self._bases[0].degrees)
        title = f"Expansion(inputs={names}, terms={terms}, evaluations={self.evaluations}, checks={self.checks})"
        figures = {"mean": (self.mean, 6), "std": (self.std, 4), "error": (self.error, 2)}
        if len(names) > 1 and (totals := known(self._series.sobol_total)) is not None:
            largest = dict(zip(names, np.nan_to_num(totals).max(axis=1, initial=0), strict=True))
            foremost = sorted(self.sobol_total, key=lambda name: -largest[name])[:_SHOWN_INPUTS]
            for name in sorted(foremost, key=names.index):
                shares = jax.tree.map(lambda share: np.round(detach(share), 3), self.sobol_total[name])
                figures[f"Sobol {name}"] = shares, 3
        return self._table_of(title, figures)

    @numpy_rules()
    def _evaluate(self, germs_in: Callable[[Basis], Any]) -> Float[Array, "*points outputs"]:
        found: list[Array] = []
        for basis, polynomial in zip(self._bases, self._polynomials, strict=True):
            germs = germs_in(basis)
            if len(self._bases) > 1:
                # Under `jit` the choice is traced. The other basis must not overflow, or its NaN reaches the gradient.
                germs = jnp.where(self._series.choice == len(found), germs, 0)
            values = polynomial(self._series.coefficients, germs.reshape(len(germs), -1).T)
            found.append(values.reshape(*germs.shape[1:], values.shape[-1]))
        return found[0] if len(found) == 1 else jnp.where(self._series.choice == 0, found[0], found[1])

    @cached_property
    def _polynomials(self) -> list[Any]:
        def at(basis: Basis, chunk: int, coefficients: Array, points: Array) -> Array:
            return jax.lax.map(jax.checkpoint(lambda t: matmul(basis(t, jnp), coefficients)), points, batch_size=chunk)

        return [jax.jit(partial(at, basis, self._chunk)) for basis in self._bases]

    @property
    def _chunk(self) -> int:
        return max(_BASIS_ENTRIES // len(self._bases[0].degrees), 64)

    def _deviations(self) -> Float[Array, "rows outputs"]:
        return self._series.modes[1:]

    def _drawn_germs(self, basis: Basis) -> Float[np.ndarray, "inputs draws"]:
        count = int(np.clip(_SAMPLE_ENTRIES // self._layout.size, 1024, _DRAWS))
        return basis.inputs.germs_at(sobol_scores(len(basis.inputs.names), count, np.random.default_rng(0)))

    def _draws(self) -> Float[np.ndarray, "draws outputs"]:
        coefficients, germs = self._clean_coefficients(), self._drawn_germs(self._bases[0])
        parts = np.array_split(germs, -(-germs.shape[1] // self._chunk), axis=1)
        return np.concatenate([self._bases[0](part).T @ coefficients for part in parts])

    def _draws_in_turn(self, count: int, mean: "Expansion") -> Float[np.ndarray, "draws outputs"]:
        """Where each output is `count` alike ones: the first at the first share of the draws of `mean`, and so on."""
        coefficients, germs = self._clean_coefficients(), mean._drawn_germs(mean._bases[0])
        shares = enumerate(np.array_split(germs, count, axis=1))
        return np.concatenate([self._bases[0](part).T @ coefficients[:, k::count] for k, part in shares])

    def _clean_coefficients(self) -> Float[np.ndarray, "terms outputs"]:
        """Without the round-off that a constant output leaves in its higher terms."""
        coefficients = np.array(detach(self._series.coefficients), float)
        coefficients[1:, np.asarray(self._series.constant)] = 0
        return coefficients

    def _traced_draws(self) -> Float[Array, "draws outputs"]:
        return jnp.where(self._series.constant[None], self._series.modes[:1], self._evaluate(self._drawn_germs))

    def _misfit(self, column: int, values: np.ndarray, upper: np.ndarray) -> np.ndarray:
        held_out, residuals, weights, error, std = self._evidence
        if error[column] == 0:
            return np.zeros(len(values))
        found, squares = np.empty(len(values)), weights * residuals[:, column] ** 2
        for sign, chosen in ((1, ~upper), (-1, upper)):
            # A point counts where the model or the polynomial puts it in the tail. So do the three outermost.
            depth = np.minimum(sign * held_out[:, column], sign * (held_out[:, column] - residuals[:, column]))
            order = np.argsort(depth)
            last = np.clip(np.searchsorted(depth[order], sign * values[chosen]), 3, None).clip(max=len(order)) - 1
            found[chosen] = np.sqrt(np.cumsum(squares[order]) / np.cumsum(weights[order]))[last]
        # Without check points the tails are not seen, and the error of the whole is the least to expect.
        return found if self.checks else np.maximum(found, error[column] * std[column])

    @cached_property
    def _evidence(self) -> tuple[np.ndarray, ...]:
        series = self._series
        arrays = series.held_out, series.residuals, series.weights, series.error, series.std
        held_out, residuals, weights, error, std = (np.asarray(detach(array), float) for array in arrays)
        if not (counts := weights > 0).any():
            return held_out[:1], (error * std)[None], np.ones(1), error, std
        return held_out[counts], residuals[counts], weights[counts], error, std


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
    checks: int | None = None,
    jit: bool | None = None,
) -> Expansion:
    """Expand `model` in the orthonormal polynomials of its random inputs: y = sum_k c_k Psi_k(x), c_k = E[y Psi_k].

    Args:
        model: a function from a dict of scalars to any pytree of arrays. If it is written in JAX, the result is
            differentiable in whatever it closes over.
        inputs: for each name a chaospy or SciPy distribution, an array of measurements, or a constant.
        order: the highest degree, for all inputs or by name.
        rule: "gauss" (order + 1 nodes per input, in all combinations), "sparse" (Smolyak) or "regression".
        correlation: coefficients of a Gaussian copula, as `{("E", "nu"): 0.5}`.
        samples: the number of quasi-random nodes of "regression"; three per term by default.
        seed: scrambles those nodes and the check points.
        chunk: the number of nodes that one device evaluates at a time.
        max_nodes: a larger rule is refused.
        checks: the number of further points at which the error is measured; 32 to 256 by default. With 0 it is
            guessed from the nodes.
        jit: False calls the model point by point on floats, and True insists on compiling it. By default it is
            compiled if JAX can trace it.

    Raises:
        ValueError: with the input values, if the model is not finite at a node.
    """
    distribution = joint(inputs, correlation)
    cubature = make_rule(distribution, rule, order, samples, seed, max_nodes, checks)
    run = Runner(model, list(inputs), distribution, chunk, jit)
    outputs, checked = run(cubature.points, cubature.checks if cubature.validation else None)
    return _warn_if_inaccurate(project(cubature, outputs, checked))


def fit(
    points: Mapping[str, Any],
    outputs: Any,
    inputs: Mapping[str, Any],
    order: Order = 3,
    *,
    correlation: Correlation | None = None,
) -> Expansion:
    """Expand a model that is known only on a sample, by least squares.

    `points` has an array of n values for each input, and every array in the pytree `outputs` has n rows. A list of
    numbers counts as an array. The other arguments are those of `expand`.
    """

    def is_column(node: Any) -> bool:
        return hasattr(node, "__array__") or (isinstance(node, list) and bool(node) and all(map(np.isscalar, node)))

    outputs = jax.tree.map(lambda y: y if isinstance(y, jax.Array) else np.asarray(y), outputs, is_leaf=is_column)
    return _warn_if_inaccurate(project(regression(joint(inputs, correlation), order, points), outputs))


def load(path: PathLike) -> Expansion:
    """Read an expansion that `Expansion.save` wrote."""
    basis, *rest = storage.read(path)
    return Expansion([basis], *rest)  # type: ignore[arg-type]


def project(rule: Rule, outputs: Any, checked: Any = None) -> Expansion:
    """The expansion of a model with these outputs at the rule's nodes and at its check points, where NaN is allowed."""
    layout, table = tabulate_outputs(outputs, rule.points)
    checks = 0 if checked is None else len(rule.check_weights)
    if not checks and rule.validation:
        # Only check points can tell that a fit in the values of a long-tailed input holds.
        rule = Rule(rule.points, rule.projections[:1], rule.probabilities)
    series = compute(partial(series_of, rule, layout), (table, join(checked, checks)[1] if checks else None))
    return Expansion([way.basis for way in rule.projections], layout, series, len(table), checks)


def _unpack(layout: Layout, series: Series) -> tuple[Any, ...]:
    indices = ([layout.unpack(row) for row in rows] for rows in (series.sobol_first, series.sobol_total))
    return *map(layout.unpack, (series.modes[0], series.std, series.error)), *indices


def _warn_if_inaccurate(pce: Expansion) -> Expansion:
    errors, stds, unchecked = known(pce._series.error), known(pce._series.std), known(pce.unchecked)
    if errors is None or stds is None or unchecked is None:
        return pce
    remarks = []
    if not errors.max() <= LARGE_ERROR:
        worst = int(errors.argmax())
        size = f"may be off by {errors[worst]:.0%} of its standard deviation"
        remarks.append(
            f"The expansion of {pce._layout.name(worst)} {size if stds[worst] else 'misses a change between its nodes'}"
            ". Raise the order; if the model has steps or kinks, use monte_carlo."
        )
    if unchecked > _NEGLIGIBLE:
        remarks.append(
            f"The model fails at check points off the nodes, on about {100 * unchecked:.2g}% of the probability, where "
            "the polynomial only extrapolates. Bound the inputs to the range that the model can take."
        )
    for remark in remarks:
        warnings.warn(remark, AccuracyWarning, stacklevel=3)
    return pce
