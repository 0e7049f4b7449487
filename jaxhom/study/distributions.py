"""A study file's quantities as probability distributions within their physical ranges."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxhom.study.spec.phases import property_of
from jaxhom.study.spec.values import Quantity
from jaxhom.uq.distributions import Truncated


def bounds(name: str, quantity: Quantity) -> tuple[float, float]:
    """The user's bounds, or else the physical range of the input `name`."""
    least, most = _physical_range(name)
    center = quantity.mean
    # As in the paper, a Poisson's ratio stays positive, unless the user's own numbers are not.
    floor = 0.0 if quantity.dist == "lognormal" or (name.endswith(".nu") and (center or 0) > 0) else least
    lower, upper = quantity.parameters.get("lower", floor), quantity.parameters.get("upper", most)
    if not least <= lower < upper <= most:
        raise ValueError(f"The bounds {lower:g} to {upper:g} must ascend and lie within {least:g} to {most:g}.")
    if center is not None and not (lower < center < upper and (center > 0 or quantity.dist != "lognormal")):
        raise ValueError(f"The mean {center:g} must lie between {max(lower, floor):g} and {upper:g}.")
    for value in (quantity.mode, *(quantity.values or ())):
        if value is not None and not lower <= value <= upper:
            raise ValueError(
                f"The {'value' if quantity.values else 'mode'} {value:g} lies outside {lower:g} to {upper:g}."
            )
    return lower, upper


def distribution(name: str, quantity: Quantity) -> Any:
    """The distribution of the input `name`, as `jh.uq` takes it. Measurements must have been read into `values`."""
    from scipy import stats  # Slow to import, and the workers do without it.

    (lower, upper), given = bounds(name, quantity), quantity.parameters
    match quantity.dist:
        case "measured":
            if len(set(given["values"])) < 2:
                raise ValueError(
                    "The measurements need at least two different values. For a constant, give the number."
                )
            return np.array(given["values"])
        case "uniform":
            return stats.uniform(lower, upper - lower)
        case "triangular":
            return stats.triang((given["mode"] - lower) / (upper - lower), lower, upper - lower)
        case "beta":
            return stats.beta(*_beta_shapes(given), lower, upper - lower)
        case "normal":
            whole = stats.norm(given["mean"], given["std"])
        case "lognormal":
            center, spread = log_moments(given)
            whole = stats.lognorm(spread, scale=math.exp(center))
        case "weibull":
            whole = _of_shape_and_scale(stats.weibull_min, given, _weibull_shape)
        case _:
            whole = _of_shape_and_scale(stats.gamma, given, lambda scatter: scatter**-2)
    start, end = whole.support()
    return whole if lower <= start and upper >= end else Truncated(whole, lower, upper)


def log_moments(given: dict[str, float]) -> tuple[float, float]:
    """The mean and the standard deviation of a lognormal's logarithm."""
    variance = math.log1p((given["std"] / given["mean"]) ** 2)
    return math.log(given["mean"]) - variance / 2, math.sqrt(variance)


def _physical_range(name: str) -> tuple[float, float]:
    table, _, key = name.rpartition(".")
    if not table:
        return 0.0, 1.0 if key in ("fraction", "voids", "spread") else math.inf
    if key == "nu":
        return -1.0, 0.5
    is_positive = key[0] in "EGK" or (key[0] == "C" and key[1] == key[2]) or property_of(key) in ("conductivity", "law")
    return (0.0 if is_positive else -math.inf), math.inf


def _beta_shapes(given: dict[str, float]) -> tuple[float, float]:
    if "alpha" in given:
        return given["alpha"], given["beta"]
    below, above = given["mean"] - given["lower"], given["upper"] - given["mean"]
    widest = math.sqrt(below * above)
    if given["std"] >= widest:
        raise ValueError(f"A beta distribution with this mean and these bounds needs std below {widest:.4g}.")
    size = ((widest / given["std"]) ** 2 - 1) / (below + above)
    return size * below, size * above


def _of_shape_and_scale(family: Any, given: dict[str, float], shape_for: Callable[[float], float]) -> Any:
    """A distribution that starts at `location`; `shape_for` takes the ratio of its deviation to its mean."""
    location = given.get("location", 0.0)
    if "shape" in given:
        return family(given["shape"], location, given["scale"])
    excess = given["mean"] - location
    if not excess / 1e5 < given["std"] < 10 * excess:
        raise ValueError(f"The mean must lie above {location:g}, by between 0.1 and 100000 standard deviations.")
    shape = shape_for(given["std"] / excess)
    return family(shape, location, excess / family(shape).mean())


def _weibull_shape(scatter: float) -> float:
    from scipy.optimize import brentq

    return brentq(lambda k: math.lgamma(1 + 2 / k) - 2 * math.lgamma(1 + 1 / k) - math.log1p(scatter**2), 0.1, 1e6)
