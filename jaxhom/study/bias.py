"""Measuring a network's error at a few nodes solved by FFT, and removing its systematic part."""

import numpy as np
from jaxtyping import Float, Int

Tensors = Float[np.ndarray, "packings nodes 6 6"]


def choose_checks(
    germs: Float[np.ndarray, "inputs nodes"], targets: Float[np.ndarray, "inputs checks"]
) -> Int[np.ndarray, " checks"]:
    """For each of the `targets`, a fair sample of the inputs, the nearest node not yet taken."""
    chosen: list[int] = []
    for target in targets.T[: germs.shape[1]]:
        distance = np.sum((germs.T - target) ** 2, axis=1)
        distance[chosen] = np.inf
        chosen.append(int(distance.argmin()))
    return np.array(chosen, int)


def stress_error(guess: Tensors, exact: Tensors) -> Float[np.ndarray, "packings nodes"]:
    """|predicted - true| / |true| of the stress vector, as the mean over the six unit strains."""
    size = np.linalg.norm(exact, axis=-2)
    floor = 1e-6 * size.max(axis=-1, keepdims=True)
    return np.mean(np.linalg.norm(guess - exact, axis=-2) / np.maximum(size, floor), axis=-1)


def correct(
    guess: Tensors, exact: Tensors, checks: Int[np.ndarray, " checks"], germs: Float[np.ndarray, "inputs nodes"]
) -> tuple[Tensors, Tensors]:
    """The corrected tensors at all nodes, and at the checks those corrected by the other checks alone.

    With R the square root of a guess, the truth is R (1 + S) R. Within each packing S is fitted as a constant or as
    linear in the inputs, whichever better predicts a check that is left out.
    """
    moduli, modes = np.linalg.eigh(guess)
    root = (modes * np.sqrt(np.maximum(moduli, 1e-12 * moduli[..., -1:]))[..., None, :]) @ modes.swapaxes(-1, -2)
    at_checks = root[:, checks]
    inverse = np.linalg.inv(at_checks)
    misfit = inverse @ exact @ inverse - np.eye(6)
    linear = np.vstack([np.ones(germs.shape[1]), germs]).T
    fits = []
    for terms in (linear[:, :1], linear):
        projector = np.linalg.pinv(terms[checks])
        slack = 1 - np.diag(terms[checks] @ projector)
        if slack.min() > 0.01:
            fitted = np.einsum("nc,pcij->pnij", terms @ projector, misfit)
            left_out = misfit - (misfit - fitted[:, checks]) / slack[:, None, None]
            fits.append((guess + root @ fitted @ root, guess[:, checks] + at_checks @ left_out @ at_checks))
    return min(fits, key=lambda fit: stress_error(fit[1], exact).mean())
