"""Measuring a network's error at a few nodes solved by FFT, and removing its systematic part."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxhom.study.checks.corrections import Correction, Germs, changed, relative_change, terms
from jaxhom.study.problem import Points
from jaxhom.study.properties import outputs_of
from jaxhom.uq.inputs import Inputs, sobol_scores

Tensors = Float[np.ndarray, "packings nodes 6 6"]


def choose_checks(inputs: Inputs, nodes: Points, count: int, seed: int) -> Int[np.ndarray, " checks"]:
    """For each of `count` points of a fair sample of the inputs, the nearest node not yet taken."""
    germs = inputs.germs_of(nodes)
    count = min(count, germs.shape[1])
    chosen: list[int] = []
    for target in inputs.germs_at(sobol_scores(len(germs), count, np.random.default_rng(seed))).T:
        distance = np.sum((germs.T - target) ** 2, axis=1)
        distance[chosen] = np.inf
        chosen.append(int(distance.argmin()))
    return np.array(chosen, int)


def stress_error(guess: Tensors, exact: Tensors) -> Float[np.ndarray, "packings nodes"]:
    """|predicted - true| / |true| of the stress vector, as the mean over the six unit strains."""
    size = np.linalg.norm(exact, axis=-2)
    floor = 1e-6 * size.max(axis=-1, keepdims=True)
    return np.mean(np.linalg.norm(guess - exact, axis=-2) / np.maximum(size, floor), axis=-1)


def measure(guess: Tensors, exact: Tensors) -> dict[str, Any]:
    """The network's errors at the checks."""
    errors = stress_error(guess, exact)
    predicted, solved = (outputs_of({"stiffness": tensors}, ()) for tensors in (guess, exact))
    with np.errstate(divide="ignore", invalid="ignore"):
        shifts = {name: predicted[name].mean() / solved[name].mean() - 1 for name in solved}
    return {"mean_error": errors.mean(), "max_error": errors.max(), "bias": shifts}


def fit_bias(guess: Tensors, exact: Tensors, germs: Germs) -> tuple[Correction, float]:
    """The correction that the checks suggest, and the error that it leaves at a check that is left out.

    Within each packing it is constant or linear in the inputs, whichever leaves less.
    """
    misfit, center, fits = relative_change("stiffness", guess, exact), np.zeros(len(germs)), []
    for degree in (0, 1):
        factors = terms(germs, center, degree)
        projector = np.linalg.pinv(factors)
        slack = 1 - np.diag(factors @ projector)
        if slack.min() > 0.01:
            coefficients = np.einsum("tc,pcij->ptij", projector, misfit)
            left_out = misfit - (misfit - np.einsum("ct,ptij->pcij", factors, coefficients)) / slack[:, None, None]
            error = stress_error(changed("stiffness", guess, left_out), exact).mean()
            fits.append((Correction(center, degree, {"stiffness": coefficients}), float(error)))
    return min(fits, key=lambda fit: fit[1])
