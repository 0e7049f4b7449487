"""Richardson's extrapolation over a ladder, and whether the grids bear it out."""

from typing import Any, NamedTuple

import numpy as np
from jax.typing import ArrayLike

from jaxhom.solver.grids.ladders import Ladder

# Errors that differ by less than this are not worth a warning, whatever their trend.
_NEGLIGIBLE = 1e-2
# The trend is steady while another pair of grids moves the limit by less than this part of the error.
_AGREEMENT = 0.75
# Phases that meet at corners converge this slowly at a high contrast.
_SLOWEST = 0.45


class Extrapolated(NamedTuple):
    """`error` is the plain result's distance from the `limit`, and `uncertainty` that of another pair of grids' limit.

    Both are relative. Short of a bound at zero, the limit is the sum of the grids' results times their `weights`.
    """

    limit: np.ndarray
    error: np.ndarray
    steady: bool
    uncertainty: np.ndarray
    weights: np.ndarray


def extrapolate(
    ladder: Ladder, values: ArrayLike, scale: ArrayLike | None = None, noise: float = 1e-4, positive: Any = False
) -> Extrapolated:
    """The limit of `values`, which has a row for each grid.

    Args:
        scale: what errors are relative to; the plain values by default.
        noise: the relative error of each value on its own grid.
        positive: whether the values, or which of them, cannot fall below zero.
    """
    values = np.asarray(values, float)
    scale = abs(values[0] if scale is None else np.asarray(scale, float))
    weights, rival = _weights(ladder, _relative(values, scale))
    limit, other = (_combined(w, values) for w in (weights, rival))
    finest = _finest(ladder, values)
    bounded = np.where(positive, finest * _above_zero(_relative(limit, finest)), limit)
    error, uncertainty = abs(_relative(values[0] - bounded, scale)), abs(_relative(other - limit, scale))
    return Extrapolated(bounded, error, _steady(ladder, error, uncertainty, noise), uncertainty, weights)


def extrapolate_tensor(ladder: Ladder, tensors: ArrayLike, noise: float = 1e-4) -> Extrapolated:
    """The limit of stiffnesses or conductivities [grids, *batch, n, n], with errors measured as `tol` is.

    It is positive where the finest grid's tensor is, and carries no load where that carries none.
    """
    tensors = np.asarray(tensors, float)
    finest = _finest(ladder, tensors)
    if np.nanmin(ladder.steps) == 1:
        # Smoothing a grid may bridge a gap, and only a finer grid could tell that it should.
        finest = np.where(_roots(tensors[0], tensors[0]) == 0, 0, finest)
    weights, rival = _weights(ladder, _relative(tensors, _roots(finest, finest)))
    limit, other = (_semidefinite(_combined(w, tensors), finest) for w in (weights, rival))
    scale = _roots(limit, tensors[0])
    error, uncertainty = (abs(_relative(tensor - limit, scale)).max((-2, -1)) for tensor in (tensors[0], other))
    loaded = tensors.diagonal(0, -2, -1) > 0
    trend = loaded[~(np.array(ladder.steps) > 2.5)]
    steady = _steady(ladder, error, uncertainty, noise) and bool((trend == loaded[0]).all())
    return Extrapolated(limit, error, steady, uncertainty, weights)


def _levels(ladder: Ladder) -> tuple[np.ndarray, np.ndarray]:
    """The distinct steps, finest first, and for each the weights that average its grids."""
    steps = np.array(ladder.steps, float)
    levels = np.unique(steps[~np.isnan(steps)])
    members = steps == levels[:, None]
    return levels, members / members.sum(1, keepdims=True)


def _weights(ladder: Ladder, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The weights of the limit from the finest level and the one nearest twice its step; and from the third one."""
    levels, means = _levels(ladder)
    if len(levels) == 1:
        return means[0], means[0]
    partners = 1 + np.argsort(abs(np.log(levels[1:] / levels[0] / 2)), kind="stable")

    def richardson(partner: int, order: float) -> np.ndarray:
        return means[0] + (means[0] - means[partner]) / ((levels[partner] / levels[0]) ** order - 1)

    def disagreement(order: float) -> float:
        """How far the third level is from the curve through the other two."""
        first, third = (levels[partners[[0, -1]]] / levels[0]) ** order - 1
        off = means[partners[-1]] - means[0] - (means[partners[0]] - means[0]) * third / first
        return np.nansum(np.tensordot(off, values, 1) ** 2)

    low, high = ladder.orders
    order = min(np.linspace(high, _SLOWEST, 32), key=disagreement) if len(levels) > 2 and low < high else high
    # An order below the ladder's is more often noise than not. It moves only the rival, where it shows as uncertainty.
    rival = _weights(Ladder(ladder.grids, ladder.check), values)[0] if ladder.check else richardson(partners[-1], order)
    return richardson(partners[0], max(order, low)), rival


def _combined(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    # By differences, so that equal values come back to the last bit.
    return values[0] + np.tensordot(weights, values - values[0], 1)


def _finest(ladder: Ladder, values: np.ndarray) -> np.ndarray:
    return values[np.nanargmin(ladder.steps)]


def _steady(ladder: Ladder, error: np.ndarray, uncertainty: np.ndarray, noise: float) -> bool:
    allowed = max(_AGREEMENT * np.nanmax(error, initial=0), 10 * noise, _NEGLIGIBLE)
    return not ladder.doubt and bool(np.nanmax(uncertainty, initial=0) <= allowed)


def _relative(values: np.ndarray, scale: np.ndarray) -> np.ndarray:
    return values / np.where(scale == 0, np.inf, scale)


def _roots(tensor: np.ndarray, fallback: np.ndarray) -> np.ndarray:
    """sqrt(C_ii C_jj), with the `fallback`'s entry where `tensor` carries no load."""
    own, other = tensor.diagonal(0, -2, -1), fallback.diagonal(0, -2, -1)
    root = np.sqrt(abs(np.where(own == 0, other, own)))
    return root[..., :, None] * root[..., None, :]


def _above_zero(ratio: np.ndarray) -> np.ndarray:
    """`ratio` down to a half. Below, it bends smoothly towards zero."""
    return np.where(ratio >= 0.5, ratio, 0.25 / (1 - np.minimum(ratio, 0.5)))


def _semidefinite(limit: np.ndarray, finest: np.ndarray) -> np.ndarray:
    """`limit`, with its moduli relative to those of `finest` kept above zero."""
    scale = _roots(finest, finest)
    unit, change = np.nan_to_num(_relative(finest, scale)), np.nan_to_num(_relative(limit - finest, scale))
    moduli, modes = np.linalg.eigh(unit)
    # Below this a modulus is round-off: the tensor is singular along an oblique direction, and stays so.
    root = np.sqrt(np.where(moduli > 1e-7, moduli, 0))[..., None, :]
    inward, outward = _relative(modes, root), modes * root
    growth, directions = np.linalg.eigh(inward.mT @ change @ inward)
    outward = outward @ directions
    change = (outward * (_above_zero(1 + growth) - 1)[..., None, :]) @ outward.mT
    return np.where(np.isnan(limit), np.nan, finest + (change + change.mT) / 2 * scale)
