"""The network as a control variate: where every node has a geometry of its own, a few solves remove its bias from all.

The solves are a fair sample of the packings and nodes. The relative change from the network's tensor to the solver's
is regressed on the inputs, and on how far the network sets a packing apart from the others. That is the regression
estimator of survey sampling, whose bias is of a lower order than its standard error.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxhom.study.checks import network
from jaxhom.study.checks.corrections import Germs, changed, relative_change, terms
from jaxhom.study.properties import outputs_of

Tensors = Float[np.ndarray, "packings points 6 6"]


class Controls(NamedTuple):
    """The packing and the node of each solve."""

    packings: Int[np.ndarray, " solves"]
    rows: Int[np.ndarray, " solves"]


def choose_controls(probabilities: np.ndarray, packings: int, count: int, seed: int) -> Controls:
    """The packings in turn, and the nodes by their probability, one from each of `count` equal parts of it."""
    rng = np.random.default_rng(seed)
    levels = (np.arange(count) + rng.random()) / count * probabilities.sum()
    rows = rng.permutation(np.searchsorted(np.cumsum(probabilities), levels).clip(max=len(probabilities) - 1))
    return Controls(np.arange(count) % packings, rows)


def controlled(guess: Tensors, exact: Tensors, germs: Germs, controls: Controls) -> tuple[Tensors, dict[str, Any]]:
    """The network's tensors without their bias, and what the solves show. Only those of `exact` are read."""
    mean, count = guess.mean(axis=0), len(controls.rows)
    apart = relative_change("stiffness", mean, guess)
    misfit, own = relative_change("stiffness", guess[controls], exact[controls]), apart[controls]
    fits = []
    for degree in (0, 1) if count >= 4 * (len(germs) + 1) else (0,):
        factors = terms(germs, np.zeros(len(germs)), degree)
        projector = np.linalg.pinv(factors[controls.rows])
        hat = factors[controls.rows] @ projector
        x, y = (values - np.tensordot(hat, values, 1) for values in (own, misfit))
        slope = (x * y).sum() / max((x * x).sum(), 1e-30)
        left_out = (y - slope * x) / np.maximum(1 - hat.diagonal(), 0.01)[:, None, None]
        trend = np.tensordot(factors @ projector, misfit - slope * own, 1)
        fits.append(((left_out**2).sum(), degree, trend, slope, left_out, (x * x).sum()))
    unexplained, _, trend, slope, left_out, spread = min(fits, key=lambda fit: fit[:2])
    # The scatter that the network misses is part of that between packings.
    widening = np.sqrt((1 + slope) ** 2 + unexplained / spread) - 1 if len(guess) > 1 else 0

    estimated = changed("stiffness", guess[controls], misfit - left_out)
    found, solved = (outputs_of({"stiffness": tensors}, ()) for tensors in (estimated, exact[controls]))
    report = network.measure(guess[controls], exact[controls]) | {
        "checks": count,
        "corrected": True,
        "mean_error_corrected": network.stress_error(estimated, exact[controls]).mean(),
        "standard_errors": {name: np.std(found[name] - solved[name], ddof=1) / np.sqrt(count) for name in solved},
    }
    return changed("stiffness", guess, trend + widening * apart), report
