"""A user's collection of materials as arrays with one row per phase."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhom._base.pytrees import pytree
from jaxhom._base.tracing import concrete
from jaxhom.materials.checks import float_type, is_admissible, namespace, real
from jaxhom.materials.phases import Anisotropic, Isotropic, Material, stiffness_of
from jaxhom.materials.voigt import isotropic_stiffness

Materials = Sequence[Material] | Mapping[int, Material] | Material


@pytree
@dataclass(frozen=True, eq=False)
class PhaseTable:
    """Phases in the order of their labels. A row of `moduli` is (K, G) if all are isotropic, else the 6x6."""

    moduli: Float[Array, "phases 2"] | Float[Array, "phases 6 6"]
    labels: tuple[int, ...] = field(metadata={"static": True})

    @property
    def isotropic(self) -> bool:
        return self.moduli.ndim == 2

    @property
    def stiffness(self) -> Float[Array, "phases 6 6"]:
        return isotropic_stiffness(self.moduli[:, 0], self.moduli[:, 1]) if self.isotropic else self.moduli

    @property
    def valid(self) -> Bool[Array, ""]:
        return admissible_rows(self.moduli).all()


def admissible_rows(moduli: Any) -> Any:
    """Whether each row, of scalar moduli or a square matrix, is a material."""
    return is_admissible(moduli) if moduli.ndim == 3 else ((moduli >= 0) & (moduli < np.inf)).all(-1)


def by_label(collection: Any) -> tuple[tuple[int, ...], Any]:
    """The labels, in ascending order, and the entries of a sequence or mapping."""
    entries = collection
    if isinstance(collection, Mapping):
        wrong = [key for key in collection if not isinstance(key, int | np.integer)]
        if wrong:
            raise ValueError(f"Phases are keyed by the cell's integer labels; got the key {wrong[0]!r}.")
        keys = sorted(collection)
        labels, entries = tuple(map(int, keys)), [collection[key] for key in keys]
    elif np.iterable(collection):
        labels = tuple(range(len(entries)))
    else:
        raise ValueError("Give one entry per phase, as a sequence or as a mapping from label to entry.")
    if not labels:
        raise ValueError("No phases were given.")
    return labels, entries


def phase_table(materials: Materials) -> PhaseTable:
    """The table of a sequence, a mapping from label to material, or a stack of materials.

    Concrete materials are stacked in NumPy, so that thousands of them compile like two.
    """
    xp = namespace(materials)
    dtype = precision_of(materials)
    if isinstance(materials, Isotropic | Anisotropic | np.ndarray | jax.Array):
        moduli = _moduli(materials, isinstance(materials, Isotropic), xp, dtype)
        if moduli.ndim != (2 if isinstance(materials, Isotropic) else 3):
            raise ValueError("Give the materials as a list, a mapping from label to material, or one stack of them.")
        labels = by_label(moduli)[0]
    else:
        labels, entries = by_label(materials)
        all_isotropic = all(isinstance(entry, Isotropic) for entry in entries)
        rows = [_moduli(entry, all_isotropic, xp, dtype) for entry in entries]
        for label, row in zip(labels, rows, strict=True):
            if row.ndim != (1 if all_isotropic else 2):
                raise ValueError(f"The material of label {label} is a batch of materials. Map over it with jax.vmap.")
        moduli = xp.stack(rows)
    refuse_inadmissible(labels, moduli, "stiffness")
    return PhaseTable(moduli, labels)


def refuse_inadmissible(labels: tuple[int, ...], moduli: Any, quantity: str) -> None:
    """Name the first concrete row of `moduli` that is no material."""
    values = concrete(moduli)
    if values is not None and not (rows := admissible_rows(values)).all():
        raise ValueError(
            f"The {quantity} of label {labels[rows.argmin()]} must be finite, symmetric and positive semidefinite."
        )


def precision_of(values: Any) -> np.dtype:
    """The float type that the arrays in a pytree ask for. Python numbers ask for none, and follow JAX's mode."""
    types = {jax.typeof(leaf) for leaf in jax.tree.leaves(values) if not isinstance(leaf, int)}
    return float_type(float_type(*{kind.dtype for kind in types if not kind.weak_type}), np.float32)


def _moduli(material: Any, as_pair: bool, xp: Any, dtype: Any) -> Any:
    if not isinstance(material, Isotropic):
        return xp.asarray(stiffness_of(material), dtype)
    K, G = xp.broadcast_arrays(xp.asarray(real(material.K), dtype), xp.asarray(real(material.G), dtype))
    return xp.stack([K, G], -1) if as_pair else isotropic_stiffness(K, G, xp)
