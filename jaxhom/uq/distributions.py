"""Distributions as people have them, reduced to two forms: a quantile function, or values with their probabilities."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

# Normal scores at which a quantile function is tabulated. Beyond 8, a probability cannot be told from 1.
SCORES = np.linspace(-8.0, 8.0, 4097)
_MAX_ATOMS = 2**20

# From a normal score z to the quantile of probability Phi(z).
Quantiles = Callable[[np.ndarray], np.ndarray]


class Atoms(NamedTuple):
    """The values of a discrete distribution, and numbers in proportion to their probabilities."""

    values: np.ndarray
    masses: np.ndarray


@dataclass(frozen=True)
class Truncated:
    """Any distribution that an input may have, given that its value lies within the bounds."""

    distribution: Any
    lower: float = -np.inf
    upper: float = np.inf


def read(source: Any) -> Atoms | Quantiles:
    """The form of a distribution. The message of a `ValueError` goes on from "Input 'E' "."""
    if isinstance(source, Truncated):
        return _truncate(read(source.distribution), source.lower, source.upper)
    if hasattr(source, "inv") and hasattr(source, "fwd"):
        return _from_chaospy(source)
    if hasattr(source, "ppf") or hasattr(source, "icdf"):
        return _from_scipy(source)
    if isinstance(source, list | tuple | range) or hasattr(source, "__array__"):
        return _from_measurements(source)
    raise ValueError(
        f"is {source!r}, not a chaospy distribution, a SciPy distribution of one variable, an array of measurements "
        "or a number."
    )


def _from_measurements(source: Any) -> Atoms:
    if isinstance(source, tuple) and len(source) == 2:
        raise ValueError(
            f"is the pair {source!r}, which may be a mean and a deviation, two bounds or two measurements. "
            "Give a distribution, such as scipy.stats.norm(mean, std), or measurements as an array."
        )
    try:
        values = np.atleast_1d(np.ma.filled(np.ma.asarray(source).astype(float, casting="same_kind"), np.nan).squeeze())
    except (TypeError, ValueError) as error:
        raise ValueError("must hold real numbers only, one for each measurement.") from error
    if values.ndim != 1 or not values.size:
        raise ValueError(f"has the shape {values.shape}. Give each input one column of measurements.")
    if (missing := np.flatnonzero(~np.isfinite(values))).size:
        raise ValueError(
            f"has {missing.size} measurements that are not finite, first {values[missing[0]]} at index {missing[0]}. "
            "Leave them out."
        )
    return Atoms(values, np.ones(len(values)))


def _from_scipy(source: Any) -> Atoms | Quantiles:
    lower = source.ppf if hasattr(source, "ppf") else source.icdf
    upper = getattr(source, "isf", None) or getattr(source, "iccdf", None) or (lambda p: lower(1 - p))
    try:
        median = np.asarray(lower(0.5), float)
    except TypeError as error:
        raise ValueError("lacks its parameters. Freeze it, as in scipy.stats.gamma(4, scale=2).") from error
    if median.size != 1:
        raise ValueError(f"has parameters of shape {median.shape}. Give each input a distribution of its own.")
    family = getattr(source, "dist", source)
    if hasattr(family, "xk"):
        return Atoms(family.xk + (median.item() - family.ppf(0.5)), family.pk)
    if {"rv_discrete", "DiscreteDistribution"} & {kind.__name__ for kind in type(family).__mro__}:
        for reach in 16 ** np.arange(1, 6):
            values = median.item() + np.arange(-reach, reach + 1)
            masses = np.nan_to_num(np.ravel(source.pmf(values)))
            if masses.sum() > 1 - 1e-7 and masses[0] + masses[-1] < 1e-15:
                return Atoms(values, masses)
        if np.ptp(masses) > 1e-3:
            raise ValueError(f"has a tail of more than {_MAX_ATOMS:,} values. Give it a largest one.")

    def quantiles(scores: np.ndarray) -> np.ndarray:
        # Each tail from its own side, where its probability keeps all digits.
        low, values = scores <= 0, np.empty(len(scores))
        values[low], values[~low] = np.ravel(lower(ndtr(scores[low]))), np.ravel(upper(ndtr(-scores[~low])))
        return values

    return quantiles


def _from_chaospy(source: Any) -> Atoms | Quantiles:
    """Operators are applied here. Those of chaospy smear discrete values and misplace a truncation on both sides."""
    import chaospy  # Slow to import, but whoever made `source` has done so.

    if len(source) != 1 or source.stochastic_dependent:
        raise ValueError(
            "is a joint or conditional distribution. Give each input its own marginal distribution, "
            "and their dependence as correlation=."
        )
    if isinstance(source, chaospy.J):
        return _from_chaospy(source[0])
    if isinstance(source, chaospy.Trunc):
        return _truncate(_from_chaospy(source._dist), source.lower.item(), source.upper.item())
    if isinstance(source, chaospy.OperatorDistribution):
        left, right = source._parameters["left"], source._parameters["right"]
        if isinstance(left, chaospy.Distribution):
            return _transform(_from_chaospy(left), lambda x: source._operator(x, right))
        return _transform(_from_chaospy(right), lambda x: source._operator(left, x))
    if source.interpret_as_integer and source.upper.item() - source.lower.item() < _MAX_ATOMS:
        values = np.arange(np.round(source.lower.item()), np.round(source.upper.item()) + 1)
        return Atoms(values, np.diff(np.clip(source.cdf(values), 0.0, 1.0), prepend=0.0))
    return lambda scores: np.asarray(source.inv(ndtr(scores)), float).ravel()


def _truncate(form: Atoms | Quantiles, lower: float, upper: float) -> Atoms | Quantiles:
    from scipy.optimize import brentq  # Slow to import.
    from scipy.stats import truncnorm

    empty = ValueError(f"has no probability between its bounds {lower:g} and {upper:g}.")
    if isinstance(form, Atoms):
        inside = (form.values >= lower) & (form.values <= upper) & (form.masses > 0)
        if not inside.any():
            raise empty
        return Atoms(form.values[inside], form.masses[inside])

    steps = np.arange(-8.0, 9.0)
    coarse = form(steps)
    steps, coarse = steps[np.isfinite(coarse)], coarse[np.isfinite(coarse)]

    def score_of(bound: float) -> float:
        above = int(np.searchsorted(coarse, bound))
        if above in (0, len(steps)):
            return np.inf if above else -np.inf
        return brentq(lambda z: form(np.array([z]))[0] - bound, steps[above - 1], steps[above], xtol=1e-14)

    low, high = score_of(lower), score_of(upper)
    if not low < high:
        raise empty
    narrowed = _from_scipy(truncnorm(low, high))
    assert callable(narrowed)
    return lambda scores: np.clip(form(narrowed(scores)), lower, upper)


def _transform(form: Atoms | Quantiles, function: Callable[[np.ndarray], np.ndarray]) -> Atoms | Quantiles:
    if isinstance(form, Atoms):
        return Atoms(function(form.values), form.masses)
    steps = np.diff(function(form(SCORES[np.abs(SCORES) < 6])))
    for sign in (1, -1):
        if (sign * steps >= 0).all():
            return lambda scores: function(form(sign * scores))
    # A function that turns, such as a square, changes the order of the values.
    fine = np.linspace(SCORES[0], SCORES[-1], 16 * len(SCORES))
    values = function(form(fine))
    order = np.argsort(values)
    masses = np.exp(-(fine[order] ** 2) / 2)
    ranks = ndtri(np.minimum((np.cumsum(masses) - masses / 2) / masses.sum(), 1 - 1e-16))
    return lambda scores: np.interp(scores, ranks, values[order])
