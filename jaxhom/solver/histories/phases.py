"""A user's phases as the materials that they are at first, and the laws of those that do not stay so."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxhom.laws.base import Law
from jaxhom.laws.custom import Custom
from jaxhom.materials.checks import namespace
from jaxhom.materials.table import PhaseTable, by_label, phase_table
from jaxhom.solver.histories.body import Group


def split_laws(phases: Any) -> tuple[PhaseTable, list[Group]]:
    """Phases of one law share a group, and so do laws that differ only in single numbers: each group costs a pass."""
    if isinstance(phases, Law):
        raise ValueError("Give the laws as a list, or as a mapping from label to law.")
    if not isinstance(phases, Sequence | Mapping):
        return phase_table(phases), []
    labels, entries = by_label(phases)
    rows: dict[Any, list[int]] = {}
    for row, (label, law) in enumerate(zip(labels, entries, strict=True)):
        if callable(law) and not isinstance(law, Law):
            raise ValueError(f"The phase of label {label} is a function. Make a law of it with jh.laws.from_function.")
        if isinstance(law, Law):
            plain = not isinstance(law, Custom) and not any(map(np.ndim, jax.tree.leaves(law)))
            if not plain and not isinstance(law, Custom) and any(map(np.ndim, _single(law))):
                raise ValueError(
                    f"The law of label {label} has an array where it takes a number. Map over it with jax.vmap."
                )
            rows.setdefault(jax.tree.structure(law) if plain else id(law), []).append(row)
    groups = []
    for key, own in rows.items():
        laws = [entries[row] for row in own]
        stacked = len(laws) > 1 and not isinstance(key, int)
        law = jax.tree.map(lambda *values: namespace(values).stack(values), *laws) if stacked else laws[0]
        groups.append(Group(law, tuple(own), stacked))
    first = [entry.elastic if isinstance(entry, Law) else entry for entry in entries]
    return phase_table(dict(zip(labels, first, strict=True))), groups


def _single(law: Any) -> list[Any]:
    """The parameters that are no part of a table or a series."""
    listed = ("yield_stress", "plastic_strain") if getattr(law, "plastic_strain", None) is not None else ()
    return jax.tree.leaves(
        [value for name, value in vars(law).items() if name not in (*listed, "times", "shear", "bulk")]
    )


def require_fitting(groups: list[Group], labels: tuple[int, ...], finite: bool, timed: bool, turned: bool) -> None:
    """Raise if a law does not suit the kind of strain, needs times that are not given, or cannot be turned."""
    for group in groups:
        law, subject = group.law, f"The law of label {labels[group.rows[0]]}"
        if law.finite and not finite:
            raise ValueError(f"{subject} is one of finite strain. Give the load as deformation=, a 3x3 for each step.")
        if finite and not law.finite:
            raise ValueError(f"{subject} holds at small strain only. Give the load as strain=, with six components.")
        if law.timed and not timed:
            raise ValueError(
                f"{subject} depends on the rate of loading. Give the time at the end of each step as times=."
            )
        if turned and isinstance(law, Custom):
            raise ValueError(f"{subject} is your own, which rotations= cannot turn. Give each grain a label and a law.")
