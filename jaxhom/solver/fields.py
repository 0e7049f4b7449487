"""Local fields under one load."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxhom._base.tracing import concrete, with_its_rule
from jaxhom.materials.checks import demand, namespace
from jaxhom.materials.table import Materials, phase_table
from jaxhom.materials.voigt import STRAIN, matmul
from jaxhom.solver.algebra import grid_mean, reciprocal
from jaxhom.solver.effective import Spacing, effective_tensor, strain_under, unit_goal
from jaxhom.solver.equilibrium.energies import Goal, fluctuations
from jaxhom.solver.failure import Verdict, raise_if_failed, withheld
from jaxhom.solver.inputs import MAX_ITER, as_grid, pose
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.medium.voxels import Discretized, discretize
from jaxhom.solver.schemes.physics import ELASTICITY

Components = Sequence[ArrayLike | None] | ArrayLike | None


class Fields(NamedTuple):
    """Voigt strain and stress as means over each voxel, and the total displacement of its lowest corner.

    `phase_strain` and `phase_stress` have a row per material in the order of the labels, 0 for an absent one.
    `error` estimates the relative error of the strain field in the energy norm.
    """

    strain: Float[Array, "x y z 6"]
    stress: Float[Array, "x y z 6"]
    von_mises: Float[Array, "x y z"]
    displacement: Float[Array, "x y z 3"]
    mean_strain: Float[Array, "6"]
    mean_stress: Float[Array, "6"]
    phase_strain: Float[Array, "phases 6"]
    phase_stress: Float[Array, "phases 6"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    error: Float[Array, ""]


def solve(
    cell: ArrayLike,
    materials: Materials,
    *,
    strain: Components = None,
    stress: Components = None,
    spacing: Spacing = (1, 1, 1),
    scheme: str = "rotated",
    tol: ArrayLike = 1e-4,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
    mixing: str = "laminate",
    rotations: ArrayLike | None = None,
) -> Fields:
    """The fields of a periodic cell under a mean strain, a mean stress, or some components of each.

    `strain` and `stress` have six Voigt components, with None for those not prescribed. A component given in neither
    is free of stress. `tol` is the relative error of the fields; the other options are those of `homogenize`.
    """
    table = phase_table(materials)
    options = dict(spacing=spacing, tol=tol, max_iter=max_iter, rotations=rotations)
    problem = pose(cell, table.labels, table.moduli, ELASTICITY, scheme=scheme, mixing=mixing, **options)
    load, stressed = _load(strain, stress, problem.moduli.dtype)
    fields, verdict, bearable = _fields(problem, load, stressed, as_grid(cell).shape, throw)
    if concrete(bearable) is not None and not bearable:
        raise ValueError("The cell carries no load in a direction where a stress is prescribed. Prescribe a strain.")
    if throw:
        raise_if_failed(problem, verdict)
    return fields


def _load(strain: Any, stress: Any, dtype: Any) -> tuple[Any, tuple[int, ...]]:
    """The six prescribed values, and which of them are stresses."""
    if strain is None and stress is None:
        raise ValueError("Give the load as strain=, stress= or both, each with six Voigt components.")
    strain, stress = ([None] * 6 if given is None else given for given in (strain, stress))
    for name, given in ("strain", strain), ("stress", stress):
        if not np.iterable(given) or len(list(given)) != 6 or any(np.ndim(entry) for entry in given):
            raise ValueError(f"{name} has six components, in the order 11, 22, 33, 23, 13, 12.")
    pairs = list(zip(strain, stress, strict=True))
    for index, (e, s) in enumerate(pairs):
        if e is not None and s is not None:
            raise ValueError(f"Component {index} is given as both strain and stress. Set one of the two to None.")
    values = [e if e is not None else 0.0 if s is None else s for e, s in pairs]
    load = namespace(values).asarray(values, dtype)
    demand(abs(load) < np.inf, "The load must be finite", value=load)
    return load, tuple(index for index, (e, _) in enumerate(pairs) if e is None)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _fields(
    problem: Problem, load: Array, stressed: tuple[int, ...], shape: tuple[int, ...], throw: Array
) -> tuple[Fields, Verdict, Array]:
    discretized = discretize(problem)
    medium, scheme, tol = discretized.medium, discretized.medium.scheme, jax.lax.stop_gradient(problem.tol)
    mean_strain, load_error, steps, bearable = _mean_strain(problem, discretized, load, stressed)

    # CG squares the load, so it is solved at unit size.
    size = jax.lax.stop_gradient(abs(mean_strain).max())
    size = jnp.where(size == 0, 1, size)
    goal = Goal(jnp.reshape(tol / 2, 1) ** 2, tol**2, problem.max_iter)
    us, status = with_its_rule(fluctuations, medium, mean_strain[None] / size, goal)
    u = tuple(size * component[0] for component in us)

    extended = medium.strain(u, mean_strain)[0]
    strain, stress = (
        jnp.stack([scheme.interior(jnp.broadcast_to(c, jax.tree.leaves(medium.law)[0].shape)) for c in components])
        for components in (extended, medium.law(extended))
    )
    von_mises, stress = _von_mises(stress / size) * size * discretized.modulus, stress * discretized.modulus
    gradient = (mean_strain[:, None, None] * (STRAIN / STRAIN.sum((1, 2), keepdims=True)).astype(load.dtype)).sum(0)
    position = jnp.moveaxis(jnp.indices(shape, load.dtype), 0, -1) * problem.spacing
    displacement = matmul(position, gradient) + discretized.length * jnp.stack(scheme.displacement(u), -1)

    local = [jnp.broadcast_to(jnp.moveaxis(field, 0, -1), (*shape, 6)) for field in (strain, stress)]
    values = *local, jnp.broadcast_to(von_mises, shape), displacement, mean_strain, grid_mean(stress)
    values += _phase_means(problem, strain), _phase_means(problem, stress)

    # Strains are differences of displacements, so they lose digits that CG's own estimate does not see.
    spread = jnp.sqrt(sum((c * c).sum() for c in jax.lax.stop_gradient(us)) / strain[0].size)
    softness = status.softness[0]
    round_off = jnp.finfo(load.dtype).eps * (1 + spread * jnp.sqrt(reciprocal(softness)))
    error = jnp.where(discretized.valid & bearable, jnp.sqrt(status.error[0]) + round_off + load_error, jnp.nan)
    contrast = medium.reference.contrast
    verdict = jax.lax.stop_gradient(Verdict(error <= tol, jnp.maximum(status.iterations[0], steps), error, contrast))
    values = withheld(values, verdict.releases(throw))
    return Fields._make((*values, *verdict[:3])), verdict, bearable


def _mean_strain(
    problem: Problem, discretized: Discretized, load: Array, stressed: tuple[int, ...]
) -> tuple[Array, Any, Any, Array]:
    """The mean strain that meets a mixed load; its relative error; the CG steps; whether the load can be borne."""
    if not stressed:
        return load, 0, 0, jnp.array(True)
    free = np.array(stressed)
    C, verdict = effective_tensor(
        discretized, unit_goal(problem, discretized, jax.lax.stop_gradient(problem.tol) / 100)
    )
    given, block = load.at[free].set(0), C[np.ix_(free, free)]
    found, loaded = strain_under(block, load[free] - matmul(C, given)[free])
    strain = given.at[free].set(found)

    # An error e sqrt(C_ii C_jj) in each entry, carried through the solve above and measured in the energy norm.
    C, block, e = jax.lax.stop_gradient((C, block, strain))
    compliance = strain_under(block, jnp.eye(len(free), dtype=C.dtype))[0]
    e = e * reciprocal(abs(e).max())
    cancellation = (C.diagonal() * e * e).sum() * reciprocal(matmul(e, matmul(C, e)))
    error = verdict.error * jnp.sqrt(abs(block.diagonal() * compliance.diagonal()).sum() * cancellation)
    return strain, error, verdict.iterations, (loaded | (load[free] == 0)).all()


def _von_mises(s: Float[Array, "6 x y z"]) -> Float[Array, "x y z"]:
    square = ((s[0] - s[1]) ** 2 + (s[1] - s[2]) ** 2 + (s[2] - s[0]) ** 2) / 2 + 3 * (s[3:] ** 2).sum(0)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def _phase_means(problem: Problem, field: Float[Array, "6 x y z"]) -> Float[Array, "phases 6"]:
    """A partly filled voxel counts toward both phases, by their fractions."""
    if problem.fractional:
        weights = jnp.stack([1 - problem.cell, problem.cell]).astype(field.dtype)
        return grid_mean(weights[:, None] * field) * reciprocal(grid_mean(weights))[:, None]
    values = jnp.concatenate([field, jnp.ones_like(field[:1])]).reshape(7, -1).T
    # Buckets keep each running sum short enough for float32.
    sums = jax.ops.segment_sum(values, problem.rows().ravel(), len(problem.labels), bucket_size=2**14)
    return sums[:, :6] * reciprocal(sums[:, 6:])
