"""Elasticity at finite strain. All is written in H = F - I, so that a small strain keeps its digits."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxhom._base.pytrees import pytree
from jaxhom.laws.base import Components, Law, require_isotropic
from jaxhom.materials.phases import Isotropic, isotropic
from jaxhom.materials.voigt import PAIRS, STRAIN

_ENTRIES = list(np.ndindex(3, 3))


@pytree
@dataclass(frozen=True, eq=False)
class NeoHooke(Law):
    elastic: Isotropic

    @property
    def finite(self) -> bool:
        return True

    def respond(self, strain: Components, state: Any, dt: Array) -> tuple[Components, Any]:
        """P = G (F - F^-T) + lam ln(J) F^-T, with J F^-T = (1 + tr H) I - H^T + cof H."""
        H, G = dict(zip(_ENTRIES, strain, strict=True)), self.elastic.G
        minors = {(i, j): _minor(H, i, j) for i, j in _ENTRIES}
        trace = H[0, 0] + H[1, 1] + H[2, 2]
        swelling = trace + sum(minors[k, k] + H[0, k] * minors[0, k] for k in range(3))
        weight = ((self.elastic.K - 2 / 3 * G) * jnp.log1p(swelling) + G * swelling) / (1 + swelling)
        # F^-T J - I, of which G (F - F^-T) + lam ln(J) F^-T is G (H - that) + weight (I + that).
        change = {(i, j): trace * (i == j) - H[j, i] + minors[i, j] for i, j in _ENTRIES}
        return [G * (H[i, j] - change[i, j]) + weight * ((i == j) + change[i, j]) for i, j in _ENTRIES], state


def _minor(H: dict[Any, Any], i: int, j: int) -> Any:
    a, b, c, d = (i + 1) % 3, (i + 2) % 3, (j + 1) % 3, (j + 2) % 3
    return H[a, c] * H[b, d] - H[a, d] * H[b, c]


def neo_hooke(elastic: Isotropic | None = None, **constants: ArrayLike) -> NeoHooke:
    """The energy G / 2 (tr C - 3) - G ln J + lam / 2 (ln J)^2, with lam = K - 2 G / 3.

    It takes the constants of `jh.isotropic`, such as K and G, or such a material.
    """
    if elastic is not None and constants:
        raise ValueError(f"neo_hooke takes a material or its constants, not both; got {', '.join(constants)} too.")
    return NeoHooke(require_isotropic(isotropic(**constants) if elastic is None else elastic, "neo_hooke"))


def saint_venant_kirchhoff(linear: Callable[..., Any], strain: Components) -> list[Any]:
    """The first Piola stress where a `linear` law relates the second one to Green's strain."""
    H = dict(zip(_ENTRIES, strain, strict=True))
    green = [(H[i, j] + H[j, i] + sum(H[k, i] * H[k, j] for k in range(3))) / (1 + (i == j)) for i, j in PAIRS]
    second, row = linear(green), STRAIN.argmax(0)
    return [second[row[i, j]] + sum(H[i, k] * second[row[k, j]] for k in range(3)) for i, j in _ENTRIES]
