"""Effective stiffness, conductivity and thermal expansion."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxhom._base.tracing import with_its_rule
from jaxhom.materials.checks import demand, namespace
from jaxhom.materials.table import Materials, by_label, phase_table, precision_of, refuse_inadmissible
from jaxhom.materials.voigt import matmul
from jaxhom.solver.devices.xla import fenced
from jaxhom.solver.equilibrium.cg import Status
from jaxhom.solver.equilibrium.energies import Goal, energies
from jaxhom.solver.equilibrium.stepwise import solve_unit_loads, thread_count, worth_threads
from jaxhom.solver.failure import Verdict, raise_if_failed, withheld
from jaxhom.solver.inputs import MAX_ITER, pose
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.medium.voxels import Discretized, discretize
from jaxhom.solver.schemes.physics import CONDUCTION, ELASTICITY, THERMOELASTICITY

Spacing = Sequence[ArrayLike] | ArrayLike
PerPhase = Sequence[Any] | Mapping[int, Any] | ArrayLike


class Homogenized(NamedTuple):
    """`error` estimates |error of C_ij| / sqrt(C_ii C_jj); `iterations` is the most that one load case took."""

    stiffness: Float[Array, "6 6"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    error: Float[Array, ""]


class Conduction(NamedTuple):
    conductivity: Float[Array, "3 3"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    error: Float[Array, ""]


class ThermalExpansion(NamedTuple):
    """`expansion` is the Voigt strain per degree of the cell under no stress."""

    expansion: Float[Array, "6"]
    stiffness: Float[Array, "6 6"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    error: Float[Array, ""]


def homogenize(
    cell: ArrayLike,
    materials: Materials,
    *,
    spacing: Spacing = (1, 1, 1),
    scheme: str = "rotated",
    tol: ArrayLike = 1e-4,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
    mixing: str = "laminate",
    rotations: ArrayLike | None = None,
) -> Homogenized:
    """The effective stiffness of a periodic cell: C_ij = <strain_i . C strain_j> over six unit load cases.

    Args:
        cell: [x, y, z] or [x, y]; integer labels, or floats in [0, 1] for the fraction of the second of two phases.
        materials: a sequence (label = position), a mapping from label to material, or a stack of materials.
        spacing: the voxel's size along x, y and z.
        scheme: "rotated", "fourier" or "hex8".
        tol: the relative error allowed in the tensor.
        max_iter: the most CG steps for one load case.
        throw: on failure raise `ConvergenceError`, or give NaN under `jit` and `vmap`. If False, give the estimate.
        mixing: partly filled voxels are a "laminate" across the interface, or the mean stiffness by "density".
        rotations: [x, y, z, 3, 3], to turn each voxel's material as `rotate` does.
    """
    table = phase_table(materials)
    options = dict(spacing=spacing, tol=tol, max_iter=max_iter, rotations=rotations)
    problem = pose(cell, table.labels, table.moduli, ELASTICITY, scheme=scheme, mixing=mixing, **options)
    return Homogenized(*_checked_tensor(problem, throw))


def conductivity(
    cell: ArrayLike,
    conductivities: PerPhase,
    *,
    spacing: Spacing = (1, 1, 1),
    scheme: str = "rotated",
    tol: ArrayLike = 1e-4,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
    mixing: str = "laminate",
    rotations: ArrayLike | None = None,
) -> Conduction:
    """The effective conductivity; options as `homogenize`. A phase has a number, three along x, y, z, or a 3x3."""
    labels, values = _per_phase(conductivities, "conductivity", ((), (3,), (3, 3)))
    xp = namespace(values)
    if all(value.ndim == 0 for value in values):
        moduli = xp.stack(values)[:, None]
    else:
        moduli = xp.stack([value if value.ndim == 2 else value * xp.eye(3, dtype=value.dtype) for value in values])
    refuse_inadmissible(labels, moduli, "conductivity")
    options = dict(spacing=spacing, tol=tol, max_iter=max_iter, rotations=rotations)
    problem = pose(cell, labels, moduli, CONDUCTION, scheme=scheme, mixing=mixing, **options)
    return Conduction(*_checked_tensor(problem, throw))


def thermal_expansion(
    cell: ArrayLike,
    materials: Materials,
    expansions: PerPhase,
    *,
    spacing: Spacing = (1, 1, 1),
    scheme: str = "rotated",
    tol: ArrayLike = 1e-4,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
    mixing: str = "laminate",
    rotations: ArrayLike | None = None,
) -> ThermalExpansion:
    """The effective thermal expansion, with the stiffness; options as `homogenize`.

    Each phase expands by a number, three along x, y and z, or a Voigt strain. Along a direction in which the cell
    carries no load, its expansion is undefined and given as NaN.
    """
    table = phase_table(materials)
    labels, values = _per_phase(expansions, "expansion", ((), (3,), (6,)))
    if labels != table.labels:
        raise ValueError(f"Give one expansion for each of the materials' labels {list(table.labels)}.")
    xp = namespace(values)
    alpha = xp.stack([a if a.size == 6 else xp.pad(xp.broadcast_to(a, 3), (0, 3)) for a in values])
    demand(xp.isfinite(alpha), "Expansions must be finite", expansion=alpha)
    moduli, degree = _thermoelastic_moduli(table.stiffness, alpha)
    options = dict(spacing=spacing, tol=tol, max_iter=max_iter, rotations=rotations)
    problem = pose(cell, labels, moduli, THERMOELASTICITY, scheme=scheme, mixing=mixing, **options)
    tensor, *status = _checked_tensor(problem, throw)
    strain, loaded = strain_under(tensor[:6, :6], -tensor[:6, 6])
    return ThermalExpansion(jnp.where(loaded, strain * degree, jnp.nan), tensor[:6, :6], *status)


def effective_tensor(discretized: Discretized, goal: Goal) -> tuple[Array, Verdict]:
    """The energy products of the unit loads, in the user's units."""
    loads = jnp.eye(len(goal.aim), dtype=goal.aim.dtype)
    tensor, status = with_its_rule(energies, discretized.medium, loads, goal)
    loaded = status.softness != 0
    verdict = unit_verdict(discretized, status, goal.accepted)
    return jnp.where(loaded[:, None] & loaded, tensor, 0) * discretized.modulus, verdict


def unit_goal(problem: Problem, discretized: Discretized, tol: Array) -> Goal:
    """How far to solve the unit loads, leaving room within `tol` for round-off."""
    eps, normal = jnp.finfo(tol.dtype).eps, np.arange(problem.physics.strains) < 3
    # Near nu = 0.5 Young's modulus is a small difference of the normal entries, so those are solved further.
    further = jnp.where(normal, jnp.minimum(2 * discretized.medium.reference.squeeze, 1), 1)
    return Goal(jnp.maximum((0.99 * tol - 4 * eps) * further, eps / 100), tol, problem.max_iter)


def unit_verdict(discretized: Discretized, status: Status, tol: Array) -> Verdict:
    error = jnp.where(discretized.valid, status.error.max() + 4 * jnp.finfo(tol.dtype).eps, jnp.nan)
    return Verdict(error <= tol, status.iterations.max(), error, discretized.medium.reference.contrast)


def strain_under(stiffness: Float[Array, "n n"], stress: Float[Array, "n *cases"]) -> tuple[Array, Bool[Array, " n"]]:
    """stiffness^-1 stress, with 0 along the directions that carry no load; and which ones do."""
    loaded = stiffness.diagonal() != 0
    root = jnp.sqrt(jnp.where(loaded, abs(jax.lax.stop_gradient(stiffness).diagonal()), 1))
    unit = stiffness / root[:, None] / root + jnp.diag(~loaded)
    return (jnp.linalg.solve(unit, jnp.where(loaded, stress.T / root, 0).T).T / root).T, loaded


@jax.jit
def _prepare(problem: Problem) -> tuple[Discretized, Goal]:
    discretized = discretize(problem)
    return discretized, unit_goal(problem, discretized, jax.lax.stop_gradient(problem.tol))


@jax.jit
def _finish(discretized: Discretized, goal: Goal, throw: Array) -> tuple[Array, Verdict]:
    tensor, verdict = effective_tensor(discretized, goal)
    return withheld(tensor, verdict.releases(throw)), jax.lax.stop_gradient(verdict)


@jax.jit
def _in_one_program(problem: Problem, throw: Array) -> tuple[Array, Verdict]:
    return _finish(*fenced(lambda: _prepare(problem)), throw)


def _in_threads(problem: Problem, throw: bool) -> tuple[Array, Verdict]:
    discretized, goal = _prepare(problem)
    reached = solve_unit_loads(discretized.medium, goal, thread_count(problem))
    return _finish(discretized, goal._replace(reached=reached), throw)


def _checked_tensor(problem: Problem, throw: bool) -> tuple[Array, Array, Array, Array]:
    tensor, verdict = (_in_threads if worth_threads(problem) else _in_one_program)(problem, throw)
    if throw:
        raise_if_failed(problem, verdict)
    return tensor, verdict.converged, verdict.iterations, verdict.error


@jax.jit
def _thermoelastic_moduli(C: Float[Array, "phases 6 6"], alpha: Float[Array, "phases 6"]) -> tuple[Array, Array]:
    """The 7x7 matrices of the energy (strain - alpha T) . C (strain - alpha T), and the unit of alpha in them."""
    largest = jax.lax.stop_gradient(abs(alpha).max())
    degree = jnp.where(largest > 0, largest, 1)
    identity = jnp.broadcast_to(jnp.eye(6, dtype=C.dtype), C.shape)
    elastic = jnp.concatenate([identity, -alpha[..., None] / degree], -1)
    # A constant energy in T changes no stress, and keeps the seventh load case loaded where nothing expands.
    constant = jax.lax.stop_gradient(C[:, 3, 3] * (largest == 0))
    return matmul(matmul(elastic.mT, C), elastic).at[:, 6, 6].add(constant), degree


def _per_phase(given: PerPhase, name: str, shapes: tuple[tuple[int, ...], ...]) -> tuple[tuple[int, ...], list[Any]]:
    labels, entries = by_label(given)
    xp = namespace(given)
    dtype = precision_of(given)
    values = [xp.asarray(entry, dtype) for entry in entries]
    for label, value in zip(labels, values, strict=True):
        if value.shape not in shapes:
            raise ValueError(f"The {name} of label {label} has shape {value.shape}; it must have one of {shapes}.")
    return labels, values
