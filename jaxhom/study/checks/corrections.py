"""Carrying an error that is known at a few points over to all the others."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxhom.study.properties import TENSORS, Response

Germs = Float[np.ndarray, "inputs points"]

# In standard deviations: from the first a parabola goes on straight, and from the second level.
_BEND, _REACH = 2.0, 6.0


class Correction(NamedTuple):
    """A relative change of each packing's response, as a sum of `terms` in the inputs."""

    center: Float[np.ndarray, " inputs"]
    degree: int
    coefficients: Mapping[str, Float[np.ndarray, "packings terms ..."]]

    def __call__(self, response: Response, germs: Germs) -> Response:
        """`response`, which is that of the first packings at these points, after the change."""
        factors = terms(germs, self.center, self.degree)
        return {
            kind: changed(kind, values, np.einsum("nt,pt...->pn...", factors, self.coefficients[kind][: len(values)]))
            for kind, values in response.items()
        }


def terms(germs: Germs, center: Float[np.ndarray, " inputs"], degree: int) -> Float[np.ndarray, "points terms"]:
    """A constant, then up to `degree` powers of each input's distance from `center`."""
    t = np.clip(germs.T - center, -_REACH, _REACH)
    bent = np.minimum(abs(t), _BEND)
    return np.hstack([np.ones((len(t), 1)), t, bent * (2 * abs(t) - bent)][: degree + 1])


def relative_change(kind: str, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The change from `start` to `end` in a measure that varies little with the inputs; 0 where it is undefined.

    For tensors it is the S of end = R (1 + S) R, with R the square root of `start`.
    """
    if kind in TENSORS:
        inverse = _power(start, -0.5)
        return inverse @ (end - start) @ inverse
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.nan_to_num((end - start) / size_of(kind, start), nan=0, posinf=0, neginf=0)


def changed(kind: str, start: np.ndarray, change: np.ndarray) -> np.ndarray:
    """The inverse of `relative_change`."""
    if kind in TENSORS:
        root = _power(start, 0.5)
        return start + root @ change @ root
    return start + change * size_of(kind, start)


def size_of(kind: str, values: np.ndarray) -> np.ndarray:
    """What an error in other than a tensor is measured against. A part of an expansion or a curve may vanish."""
    axis = {"expansion": -1, "curve": -2}.get(kind)
    return values if axis is None else abs(np.nan_to_num(values)).max(axis=axis, keepdims=True)


def _power(tensors: np.ndarray, exponent: float) -> np.ndarray:
    moduli, modes = np.linalg.eigh(np.nan_to_num(tensors))
    # A direction that carries no load holds only round-off, which must not pass for a large relative change.
    moduli = np.maximum(moduli, 1e-6 * moduli[..., -1:] + 1e-150)
    return (modes * moduli[..., None, :] ** exponent) @ modes.swapaxes(-1, -2)
