"""The probability of a rare event, by importance sampling around the most likely points of failure."""

import math
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from jaxhom._base.display import readable
from jaxhom._base.tracing import is_traced
from jaxhom.uq.inputs import Correlation, Inputs, joint, sobol_scores
from jaxhom.uq.mixture import Mixture
from jaxhom.uq.models import Model, Points, Runner
from jaxhom.uq.outputs import describe_point, tabulate_outputs
from jaxhom.uq.regions import Function, Margin, find_regions
from jaxhom.uq.rules import whole_number
from jaxhom.uq.statistics import AccuracyWarning

_LEAST_BUDGET = 500
# Relative errors at which sampling stops, and above which it warns.
_ENOUGH, _LARGE = 0.03, 0.1
# Rounds that only shape the mixture, and those in all.
_WARM_UP, _ROUNDS = 2, 10


@readable
class Risk(NamedTuple):
    """A probability, its standard error, and the number of evaluations of the model that it took."""

    probability: float
    error: float
    evaluations: int

    @property
    def relative_error(self) -> float:
        return self.error / self.probability if self.probability else math.inf


def probability(
    model: Model,
    inputs: Mapping[str, Any],
    *,
    below: float | None = None,
    above: float | None = None,
    correlation: Correlation | None = None,
    max_evaluations: int = 5000,
    seed: int = 0,
    chunk: int = 8,
    jit: bool | None = None,
) -> Risk:
    """The probability that `model`, which returns one number, is at or `below` a limit, or `above` one.

    With both limits it is that of leaving the range between them. The search for the regions of failure uses the
    model's gradient if JAX can take it, and differences otherwise. Sampling stops at a relative error of 3 %, or at
    `max_evaluations`; a gradient counts as two. The other arguments are those of `expand`.

    Raises:
        ValueError: if the model has no value on a probability that matters beside the result.
    """
    distribution, limits = joint(inputs, correlation), _limits(below, above)
    budget = whole_number("max_evaluations", max_evaluations, _LEAST_BUDGET)
    run, rng = Runner(model, list(inputs), distribution, chunk, jit), np.random.default_rng(seed)
    width = min(chunk * jax.local_device_count(), budget // 50)
    # Among ordinary inputs a failure of the model is raised, whereas far out it is only noted.
    ordinary = distribution.points_at(sobol_scores(len(distribution.names), width, rng) / 2)
    layout, table = tabulate_outputs(run(ordinary)[0], ordinary)
    if is_traced(table):
        raise ValueError("probability cannot run under jit, vmap or grad. The cdf of an expansion can.")
    if layout.size != 1:
        raise ValueError(
            f"probability needs a model that returns one number, not {layout.size}. Pick one, as in "
            "`lambda x: model(x).E2`, or return the least of several margins."
        )

    def values(points: Points) -> np.ndarray:
        return np.ravel(jax.tree.leaves(run({name: np.empty(0) for name in points}, points)[1])[0])

    margin = Margin(values, None, distribution, *limits, spent=width)
    if run.jit:
        margin = Margin(_in_batches(values, width), _slopes(run, ordinary), distribution, *limits, width, width)
    risk = _estimate(margin, budget, rng)
    if risk.relative_error > _LARGE:
        found = f"The probability {risk.probability:.2g} has a standard error of {risk.relative_error:.0%}. Raise"
        none = f"No failure was found in {risk.evaluations:,} evaluations: it is impossible, below about 1e-12, or"
        message = found if risk.probability else f"{none} confined to a narrow region. To search further, raise"
        warnings.warn(f"{message} max_evaluations.", AccuracyWarning, stacklevel=2)
    return risk


def estimate(
    function: Function,
    inputs: Inputs,
    *,
    below: float | None = None,
    above: float | None = None,
    budget: int = 5000,
    seed: int = 0,
) -> Risk:
    """`probability` for a function of a whole batch of points, which may give NaN. It never warns."""
    margin = Margin(function, None, inputs, *_limits(below, above))
    return _estimate(margin, whole_number("budget", budget, _LEAST_BUDGET), np.random.default_rng(seed))


def _estimate(margin: Margin, budget: int, rng: np.random.Generator) -> Risk:
    """P = E_q[1(margin <= 0) phi / q], in rounds that each fit q to the failures so far and are each unbiased."""
    prior = plain = Mixture.centered(margin.dimensions)
    warm_up = 0
    if np.mean(margin(plain.draw(margin.cost(min(budget // 25, 64)), rng)) <= 0) < 0.15:
        regions = find_regions(margin, min(budget // 4, 4000), rng)
        prior = Mixture.around(regions) if len(regions) else Mixture.centered(margin.dimensions, 4.0)
        warm_up = _WARM_UP
    count = min(max(budget - margin.spent, 0) // _ROUNDS, 20_000) // margin.width * margin.width or margin.width
    mixture, used, failures, undefined = prior, [], np.empty((0, margin.dimensions)), []
    terms: list[np.ndarray] = []
    while margin.spent + count <= budget or len(terms) <= warm_up:
        used.append(mixture.defended())
        scores = used[-1].draw(count, rng)
        margins, weights = margin(scores), np.exp(plain.log_density(scores) - used[-1].log_density(scores))
        terms.append(weights * (margins <= 0))
        undefined.append((weights * np.isnan(margins), scores))
        counted = np.concatenate(terms[warm_up:] or terms)
        mean, error = float(counted.mean()), float(counted.std() / math.sqrt(len(counted)))
        if len(terms) > warm_up + 1 and error < _ENOUGH * mean:
            break
        failures = np.vstack([failures, scores[margins <= 0]])
        if len(prior.shares) > 1 and len(failures):
            # Weighed against all rounds together, a point that one round made unlikely does not dominate.
            ratios = plain.log_density(failures) - logsumexp([q.log_density(failures) for q in used], axis=0)
            mixture = mixture.fitted(failures, np.exp(ratios - ratios.max()), prior)

    lost, scores = map(np.concatenate, zip(*undefined, strict=True))
    if lost.mean() > max(_LARGE * mean, 1e-12):
        point = describe_point(margin.inputs.points_at(scores.T), int(lost.argmax()))
        raise ValueError(
            f"The model has no finite value with a probability of about {lost.mean():.1g}, as at {point}; that of "
            f"failure elsewhere is {mean:.2g}. Bound the inputs, or return a failing value where the model has none."
        )
    return Risk(min(mean, 1.0), error + float(lost.mean()), margin.spent)


def _limits(below: float | None, above: float | None) -> tuple[float, float]:
    if below is None and above is None:
        raise ValueError("Give the limit of failure as below= or as above=.")
    for name, limit in (("below", below), ("above", above)):
        if limit is not None and (is_traced(limit) or np.size(limit) != 1 or not np.isfinite(limit)):
            raise ValueError(f"{name} must be one finite number, not {limit!r}.")
    low, high = (np.asarray(far if x is None else x, float).item() for x, far in ((below, -np.inf), (above, np.inf)))
    if low >= high:
        raise ValueError(
            f"Every value is below {low:g} or above {high:g}. With both limits, failure lies outside them."
        )
    return low, high


def _in_batches(function: Function, width: int) -> Function:
    """`function` on batches of one size, so that it compiles once."""

    def on_any(points: Points) -> np.ndarray:
        count = len(next(iter(points.values())))
        batches = np.minimum(np.arange(-(-count // width) * width), count - 1).reshape(-1, width)
        return np.concatenate([function({name: x[rows] for name, x in points.items()}) for rows in batches])[:count]

    return on_any


def _slopes(run: Runner, example: Points) -> Function | None:
    """The model's derivatives [inputs, points], or None if it has a loop or a callback that JAX cannot reverse."""
    gradient = jax.jit(jax.grad(lambda row: jnp.sum(jax.tree.leaves(run.at(*row))[0])))
    try:
        gradient.eval_shape(np.stack(list(example.values()))[:, 0])
    except (TypeError, ValueError, NotImplementedError):
        return None
    return lambda points: np.stack([gradient(row) for row in np.stack(list(points.values())).T], axis=1, dtype=float)
