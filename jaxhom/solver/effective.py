"""Effective stiffness, conductivity and thermal expansion."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxhom._base.display import readable
from jaxhom._base.tracing import standard_promotion, with_its_rule
from jaxhom.materials.table import Materials, phase_table
from jaxhom.solver.compliance import compliance_of
from jaxhom.solver.devices.programs import program
from jaxhom.solver.devices.xla import fenced
from jaxhom.solver.equilibrium.energies import energies
from jaxhom.solver.equilibrium.loads import Goal
from jaxhom.solver.equilibrium.stepwise import is_stepwise, solved_ahead
from jaxhom.solver.equilibrium.stopping import Status
from jaxhom.solver.failure import Verdict, raise_if_failed, withheld
from jaxhom.solver.inputs import MAX_ITER, pose
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.medium.properties import Heating, PerPhase, conductivity_table, expansion_table, thermoelastic
from jaxhom.solver.medium.voxels import Discretized, as_matrices, discretize
from jaxhom.solver.schemes.physics import CONDUCTION, ELASTICITY, THERMOELASTICITY, alike

Spacing = Sequence[ArrayLike] | ArrayLike


@readable
class Homogenized(NamedTuple):
    """`error` estimates |error of C_ij| / sqrt(C_ii C_jj); `iterations` is the most that one load case took."""

    stiffness: Float[Array, "6 6"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    error: Float[Array, ""]


@readable
class Conduction(NamedTuple):
    conductivity: Float[Array, "3 3"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    error: Float[Array, ""]


@readable
class ThermalExpansion(NamedTuple):
    """`expansion` is the Voigt strain per degree of the cell under no stress."""

    expansion: Float[Array, "6"]
    stiffness: Float[Array, "6 6"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    error: Float[Array, ""]


@standard_promotion
def homogenize(
    cell: ArrayLike,
    materials: Materials,
    *,
    spacing: Spacing = (1, 1, 1),
    scheme: str = "auto",
    tol: ArrayLike = 1e-4,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
    mixing: str = "auto",
    boundary: str = "periodic",
    rotations: ArrayLike | None = None,
    mesh: Mesh | None = None,
) -> Homogenized:
    """The effective stiffness of a cell: C_ij = <strain_i . C strain_j> over six unit load cases.

    Args:
        cell: [x, y, z] or [x, y]; integer labels, or floats in [0, 1] for the fraction of the second of two phases.
        materials: a sequence (label = position), a mapping from label to material, or a stack of materials.
        spacing: the voxel's size along x, y and z.
        scheme: "rotated", "stabilized", "hex8" or "fourier". "auto" is the first on solids and the second with pores.
        tol: the relative error allowed in the tensor.
        max_iter: the most CG steps for one load case.
        throw: on failure raise `ConvergenceError`, or give NaN under `jit` and `vmap`. If False, give the estimate.
        mixing: partly filled voxels are a "laminate" across the interface, or the mean stiffness by "density".
            "auto" is the first at a sharp interface between solids, and the second beside pores.
        boundary: "periodic"; "mirror", for the cell joined to its reflections in its faces; or "affine", for the
            displacement of the mean strain on the faces. A scan is not periodic, and mostly wants "mirror".
        rotations: [x, y, z, 3, 3], to turn each voxel's material as `rotate` does. Isotropic phases ignore them.
        mesh: a `jax.sharding.Mesh` with one axis, whose devices each take a slab of the cell. Of a memory map or an
            HDF5 dataset, each process then reads only its own slabs.
    """
    table = phase_table(materials)
    options = dict(spacing=spacing, tol=tol, max_iter=max_iter, rotations=rotations, mesh=mesh)
    problem = pose(
        cell, table.labels, table.moduli, ELASTICITY, scheme=scheme, mixing=mixing, boundary=boundary, **options
    )
    tensor, verdict = _checked_tensor(problem, throw)
    return Homogenized(tensor, *verdict[:3])


@standard_promotion
def conductivity(
    cell: ArrayLike,
    conductivities: PerPhase,
    *,
    spacing: Spacing = (1, 1, 1),
    scheme: str = "auto",
    tol: ArrayLike = 1e-4,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
    mixing: str = "auto",
    boundary: str = "periodic",
    rotations: ArrayLike | None = None,
    mesh: Mesh | None = None,
) -> Conduction:
    """The effective conductivity; options as `homogenize`. A phase has a number, three along x, y, z, or a 3x3."""
    labels, moduli = conductivity_table(conductivities)
    options = dict(spacing=spacing, tol=tol, max_iter=max_iter, rotations=rotations, mesh=mesh)
    problem = pose(cell, labels, moduli, CONDUCTION, scheme=scheme, mixing=mixing, boundary=boundary, **options)
    tensor, verdict = _checked_tensor(problem, throw)
    return Conduction(tensor, *verdict[:3])


@standard_promotion
def thermal_expansion(
    cell: ArrayLike,
    materials: Materials,
    expansions: PerPhase,
    *,
    spacing: Spacing = (1, 1, 1),
    scheme: str = "auto",
    tol: ArrayLike = 1e-4,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
    mixing: str = "auto",
    boundary: str = "periodic",
    rotations: ArrayLike | None = None,
    mesh: Mesh | None = None,
) -> ThermalExpansion:
    """The effective thermal expansion, with the stiffness; options as `homogenize`.

    Each phase expands by a number, three along x, y and z, or a Voigt strain. A component that the cell can
    change under no load is undefined, and given as NaN.
    """
    table = phase_table(materials)
    moduli, heating = thermoelastic(as_matrices(table.moduli), expansion_table(expansions, table.labels))
    options = dict(spacing=spacing, tol=tol, max_iter=max_iter, rotations=rotations, mesh=mesh)
    problem = pose(
        cell, table.labels, moduli, THERMOELASTICITY, scheme=scheme, mixing=mixing, boundary=boundary, **options
    )
    tensor, verdict = _checked_tensor(problem, throw)
    return ThermalExpansion(free_expansion(tensor, heating, verdict), tensor[:6, :6], *verdict[:3])


@jax.jit
def free_expansion(tensor: Float[Array, "7 7"], heating: Heating, verdict: Verdict) -> Float[Array, "6"]:
    compliance = compliance_of(tensor[:6, :6], verdict)
    return jnp.where(compliance.determined, heating.expansion(compliance.strain(-tensor[:6, 6])), jnp.nan)


def effective_tensor(discretized: Discretized, goal: Goal) -> tuple[Array, Verdict]:
    """The energy products of the unit loads, in the user's units."""
    loads = jnp.eye(len(goal.aim), dtype=goal.aim.dtype)
    tensor, status = with_its_rule(energies, discretized.medium, loads, goal)
    loaded, parity = status.softness != 0, discretized.medium.scheme.parities
    coupled = loaded[:, None] & loaded & alike(parity, parity)
    return jnp.where(coupled, tensor, 0) * discretized.modulus, unit_verdict(discretized, status, goal.accepted)


@program
def prepared(problem: Problem, share: float = 1.0) -> tuple[Discretized, Goal]:
    """The medium, and how far to solve its unit loads for this `share` of `tol`, leaving room for round-off."""
    discretized = discretize(problem)
    medium, tol = discretized.medium, share * jax.lax.stop_gradient(problem.tol)
    eps, normal = jnp.finfo(tol.dtype).eps, np.arange(problem.physics.strains) < 3
    # Near nu = 0.5 Young's modulus is a small difference of the normal entries, so those are solved further.
    further = jnp.where(normal, jnp.minimum(2 * medium.reference.squeeze, 1), 1)
    aim = jnp.maximum((0.99 * tol - 4 * eps) * further, eps / 100)
    return discretized, Goal(jnp.asarray(medium.scheme.parities), aim, tol, problem.max_iter)


def with_unit_loads_solved(problem: Problem, discretized: Discretized, goal: Goal) -> Goal:
    return solved_ahead(problem, discretized.medium, np.eye(len(goal.aim), dtype=goal.aim.dtype), goal)


def unit_verdict(discretized: Discretized, status: Status, tol: Array) -> Verdict:
    error = jnp.where(discretized.valid, status.error.max() + 4 * jnp.finfo(tol.dtype).eps, jnp.nan)
    verdict = Verdict(error <= tol, status.iterations.max(), error, discretized.medium.reference.contrast)
    return jax.lax.stop_gradient(verdict)


@program
def _finish(discretized: Discretized, goal: Goal, throw: Array) -> tuple[Array, Verdict]:
    tensor, verdict = effective_tensor(discretized, goal)
    return withheld(tensor, verdict.releases(throw)), verdict


@program
def _in_one_program(problem: Problem, throw: Array) -> tuple[Array, Verdict]:
    return _finish(*fenced(lambda: prepared(problem)), throw)


def _stepwise(problem: Problem, throw: bool) -> tuple[Array, Verdict]:
    discretized, goal = prepared(problem)
    return _finish(discretized, with_unit_loads_solved(problem, discretized, goal), throw)


def _checked_tensor(problem: Problem, throw: bool) -> tuple[Array, Verdict]:
    tensor, verdict = (_stepwise if is_stepwise(problem) else _in_one_program)(problem, throw)
    if throw:
        raise_if_failed(problem, verdict)
    return tensor, verdict
