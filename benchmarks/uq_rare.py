"""Rare probabilities with known values, over many seeds, with the model's gradient and without.

python benchmarks/uq_rare.py [--seeds 5] [--first-seed 100]
"""

import argparse
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import integrate, special, stats

import jaxhom as jh

NORMAL = stats.norm()
ROOT_10 = 10**0.5


class Event(NamedTuple):
    """`output(xp, x) > limit`, for a vector x of `count` inputs of one distribution."""

    title: str
    output: Callable[[Any, Any], Any]
    count: int
    limit: float
    exact: float
    distribution: Any = NORMAL


def either(*scores: float) -> float:
    """The probability of any of several independent events."""
    return -np.expm1(NORMAL.logcdf(scores).sum())


def curved(limit: float, curvature: float) -> float:
    return integrate.quad(lambda s: stats.chi2.pdf(s, 9) * NORMAL.sf(limit - curvature * s), 0, 200, epsabs=0)[0]


EVENTS = [
    Event("a plane", lambda xp, x: x.sum(), 2, 3.09 * 2**0.5, NORMAL.sf(3.09)),
    Event("a plane", lambda xp, x: x.sum(), 10, 5.2 * ROOT_10, NORMAL.sf(5.2)),
    Event(
        "a product of lognormals", lambda xp, x: x.prod(), 10, np.exp(2.4 * ROOT_10), NORMAL.sf(4.8), stats.lognorm(0.5)
    ),
    Event("a sum of exponentials", lambda xp, x: x.sum(), 10, 35.0, stats.gamma.sf(35, 10), stats.expon()),
    Event("a sum of uniforms", lambda xp, x: x.sum(), 10, 9.0, 1 / special.factorial(10), stats.uniform()),
    Event("a sum of counts", lambda xp, x: x.sum(), 5, 41.5, stats.poisson.sf(41, 20), stats.poisson(4)),
    Event("a bowl, curved away", lambda xp, x: x[0] - 0.15 * (x[1:] ** 2).sum(), 10, 4.0, curved(4, -0.15)),
    Event("a bowl, curved around", lambda xp, x: x[0] + 0.08 * (x[1:] ** 2).sum(), 10, 6.0, curved(6, 0.08)),
    Event("outside a sphere", lambda xp, x: (x**2).sum(), 10, 47.0, stats.chi2.sf(47, 10)),
    Event("two opposite regions", lambda xp, x: abs(x.sum()), 10, 5.3 * ROOT_10, 2 * NORMAL.sf(5.3)),
    Event(
        "two regions, one on 100 times the scale",
        lambda xp, x: xp.maximum(x[:5].sum() / 5**0.5 - 5.3, 100 * (x[5:].sum() / 5**0.5 - 5.2)),
        *(10, 0.0, either(5.3, 5.2)),
    ),
    Event("the largest of ten: ten regions", lambda xp, x: x.max(), 10, 5.4, either(*[5.4] * 10)),
    Event("the least of three: a corner", lambda xp, x: x[:3].min(), 10, 2.5, NORMAL.sf(2.5) ** 3),
    Event(
        "a plane and a corner",
        lambda xp, x: xp.maximum(x[2:].sum() / 8**0.5 - 4.8, x[:2].min() - 3.1),
        *(10, 0.0, NORMAL.sf(4.8) + NORMAL.sf(3.1) ** 2),
    ),
    Event("yes or no, two regions", lambda xp, x: 1.0 * (abs(x.sum()) > 4.5 * 6**0.5), 6, 0.5, 2 * NORMAL.sf(4.5)),
    Event("yes or no", lambda xp, x: 1.0 * (x.sum() > 5.2 * ROOT_10), 10, 0.5, NORMAL.sf(5.2)),
]


def measure(event: Event, jit: bool, seeds: range) -> str:
    """The median and the largest error in percent, the largest in standard errors, and the most evaluations."""
    xp, inputs = jnp if jit else np, {f"x{i}": event.distribution for i in range(event.count)}
    with warnings.catch_warnings(record=True, action="always") as caught:
        risks = [
            jh.uq.probability(
                lambda x: event.output(xp, xp.asarray(list(x.values()))), inputs, above=event.limit, seed=seed, jit=jit
            )
            for seed in seeds
        ]
    found, errors, evaluations = np.transpose(risks)
    off, warned = np.abs(found - event.exact), sum(remark.category is jh.uq.AccuracyWarning for remark in caught)
    percent = 100 * off / event.exact
    figures = f"{np.median(percent):.0f} / {percent.max():.0f} / {(off / errors).max():.1f} / {evaluations.max():.0f}"
    return figures + f", {warned} warned" * bool(warned)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--first-seed", type=int, default=100)
    options = parser.parse_args()
    seeds = range(options.first_seed, options.first_seed + options.seeds)
    print(f"| event | inputs | probability | with gradients | without |\n{'|---' * 5}|")
    for event in EVENTS:
        cells = [measure(event, jit, seeds) for jit in (True, False)]
        print(f"| {event.title} | {event.count} | {event.exact:.1e} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main()
