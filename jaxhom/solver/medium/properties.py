"""The phases' conductivities and expansions as tables of moduli."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxhom.materials.checks import demand, namespace
from jaxhom.materials.table import by_label, precision_of, refuse_inadmissible

PerPhase = Sequence[Any] | Mapping[int, Any] | ArrayLike

_NORMAL = np.arange(6) < 3


class Heating(NamedTuple):
    """Expansions are solved for less an isotropic one that is `common` to all phases, in units of `degree`."""

    common: Float[Array, ""]
    degree: Float[Array, ""]

    def expansion(self, strain: Float[Array, "6"]) -> Float[Array, "6"]:
        return self.degree * strain + self.common * _NORMAL


def conductivity_table(conductivities: PerPhase) -> tuple[tuple[int, ...], Any]:
    """The labels, and a row for each: one number if all are isotropic, else a 3x3."""
    labels, values = _per_phase(conductivities, "conductivity", ((), (3,), (3, 3)))
    xp = namespace(values)
    if all(value.ndim == 0 for value in values):
        moduli = xp.stack(values)[:, None]
    else:
        moduli = xp.stack([value if value.ndim == 2 else value * xp.eye(3, dtype=value.dtype) for value in values])
    refuse_inadmissible(labels, moduli, "conductivity")
    return labels, moduli


def expansion_table(expansions: PerPhase, labels: tuple[int, ...]) -> Float[Any, "phases 6"]:
    given, values = _per_phase(expansions, "expansion", ((), (3,), (6,)))
    if given != labels:
        raise ValueError(f"Give one expansion for each of the materials' labels {list(labels)}.")
    xp = namespace(values)
    alpha = xp.stack([a if a.size == 6 else xp.pad(xp.broadcast_to(a, 3), (0, 3)) for a in values])
    demand(xp.isfinite(alpha), "Expansions must be finite", expansion=alpha)
    return alpha


def thermoelastic(C: Float[Any, "phases 6 6"], alpha: Float[Any, "phases 6"]) -> tuple[Any, Heating]:
    """The 7x7 matrices of the energy (strain - alpha T) . C (strain - alpha T), and what alpha stands for in them.

    The stiffest phase's expansion is taken out. A soft cell would magnify the error of solving for it.
    """
    xp = namespace(C, alpha)
    fixed_C, fixed_alpha = jax.lax.stop_gradient((C, alpha)) if xp is not np else (C, alpha)
    size, shear = abs(fixed_C).max((1, 2)), fixed_C[:, 3, 3]
    common = fixed_alpha[size.argmax(), :3].min()
    largest = abs(fixed_alpha - common * _NORMAL).max(where=size[:, None] > 0, initial=0)
    degree = xp.where(largest > 0, largest, 1)
    alpha = (alpha - common * _NORMAL) / degree
    stress = -(C * alpha[:, None]).sum(2)
    # A constant energy in T changes no stress, and keeps the seventh load case loaded where the phases expand alike.
    constant = 1e-3 * (shear > 0) * shear.min(where=shear > 0, initial=shear.max())
    corner = (constant - (stress * alpha).sum(1)).astype(stress.dtype)
    columns = xp.concatenate([C, stress[:, None]], 1), xp.concatenate([stress, corner[:, None]], 1)[..., None]
    return xp.concatenate(columns, 2), Heating(common, degree)


def _per_phase(given: PerPhase, name: str, shapes: tuple[tuple[int, ...], ...]) -> tuple[tuple[int, ...], list[Any]]:
    labels, entries = by_label(given)
    xp = namespace(given)
    dtype = precision_of(given)
    values = [xp.asarray(entry, dtype) for entry in entries]
    for label, value in zip(labels, values, strict=True):
        if value.shape not in shapes:
            raise ValueError(f"The {name} of label {label} has shape {value.shape}; it must have one of {shapes}.")
    return labels, values
