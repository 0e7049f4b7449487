"""The points that a reduced basis is to serve, as one table of moduli each."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhom.materials.checks import demand
from jaxhom.materials.phases import Isotropic, stiffness_of
from jaxhom.materials.table import admissible_rows, by_label, phase_table, precision_of
from jaxhom.solver.medium.properties import thermoelastic
from jaxhom.solver.medium.voxels import as_matrices
from jaxhom.solver.schemes.physics import CONDUCTION, ELASTICITY, THERMOELASTICITY, Physics


class Candidates(NamedTuple):
    """`points[k]` is the table of moduli of candidate k."""

    labels: tuple[int, ...]
    points: np.ndarray
    physics: Physics
    isotropic: bool

    def central(self, allowed: np.ndarray) -> int:
        """The candidate nearest to the middle of those that are to be served best."""
        moduli = abs(self.points).reshape(len(self.points), -1)
        logs = np.log(moduli / moduli.max(1, keepdims=True) + 1e-12)
        return int(np.square(logs - np.average(logs, 0, 1 / allowed)).sum(1).argmin())


def read_candidates(candidates: Any, quantity: str, expansions: Any) -> Candidates:
    if quantity not in ("stiffness", "conductivity"):
        raise ValueError(f"quantity must be 'stiffness' or 'conductivity'; got {quantity!r}.")
    labels, entries = by_label(candidates)
    dtype = precision_of(candidates)
    if quantity == "conductivity":
        if expansions is not None:
            raise ValueError("expansions go with materials, not with conductivities.")
        stacks = _stacks(labels, entries, "conductivity", ((), (3,), (3, 3)), dtype)
        isotropic = all(stack.ndim == 1 for stack in stacks)
        if isotropic:
            points = _aligned([stack[:, None] for stack in stacks])
        else:
            points = _aligned([k if k.ndim == 3 else k.reshape(len(k), 1, -1) * np.eye(3, dtype=dtype) for k in stacks])
        rows = points.reshape(-1, *points.shape[2:])
        demand(admissible_rows(rows), "Conductivities must be finite, symmetric and positive semidefinite")
        return Candidates(labels, points, CONDUCTION, isotropic)

    isotropic = all(isinstance(entry, Isotropic) for entry in entries)
    materials = [entry if isotropic else np.asarray(stiffness_of(entry)).reshape(-1, 6, 6) for entry in entries]
    stacks = [np.asarray(phase_table(jax.tree.map(np.atleast_1d, stack)).moduli, dtype) for stack in materials]
    if expansions is None:
        return Candidates(labels, _aligned(stacks), ELASTICITY, isotropic)

    given, entries = by_label(expansions)
    if given != labels:
        raise ValueError(f"Give one expansion for each of the materials' labels {list(labels)}.")
    alphas = _stacks(labels, entries, "expansion", ((), (3,), (6,)), dtype)
    isotropic &= all(alpha.ndim == 1 for alpha in alphas)
    alphas = [a.reshape(len(a), -1) for a in alphas]
    alpha = _aligned([a if a.shape[1] == 6 else np.pad(a * np.ones(3, dtype), [(0, 0), (0, 3)]) for a in alphas])
    demand(np.isfinite(alpha), "Expansions must be finite", expansion=alpha)
    C = _aligned([as_matrices(stack) for stack in stacks])
    count = _count([C, alpha])
    points = np.stack([thermoelastic(C[k % len(C)], alpha[k % len(alpha)])[0] for k in range(count)])
    return Candidates(labels, points.astype(dtype), THERMOELASTICITY, isotropic)


def _stacks(
    labels: tuple[int, ...], entries: Any, name: str, shapes: tuple[tuple[int, ...], ...], dtype: Any
) -> list[np.ndarray]:
    stacks = [np.atleast_1d(np.asarray(entry, dtype)) for entry in entries]
    for label, stack in zip(labels, stacks, strict=True):
        if stack.shape[1:] not in shapes:
            raise ValueError(
                f"The {name} of label {label} has shape {stack.shape}. After a first axis over the points, which may "
                f"be of length 1, it must have one of {shapes}."
            )
    return stacks


def _aligned(stacks: list[np.ndarray]) -> np.ndarray:
    _count(stacks)
    return np.stack(np.broadcast_arrays(*stacks), 1)


def _count(stacks: list[np.ndarray]) -> int:
    if len({len(stack) for stack in stacks} - {1}) > 1:
        raise ValueError(f"Candidates need the same number of points, or one; got {[len(s) for s in stacks]}.")
    return max(map(len, stacks))
