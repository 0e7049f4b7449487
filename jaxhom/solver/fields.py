"""Local fields under one load."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxhom._base.display import readable
from jaxhom._base.tracing import concrete, standard_promotion, with_its_rule
from jaxhom.materials.checks import demand, namespace
from jaxhom.materials.table import Materials, phase_table
from jaxhom.materials.voigt import GRADIENT, matmul
from jaxhom.solver.algebra import Vector, reciprocal
from jaxhom.solver.compliance import compliance_of
from jaxhom.solver.devices.programs import program
from jaxhom.solver.effective import Spacing, effective_tensor, prepared, with_unit_loads_solved
from jaxhom.solver.equilibrium.loads import Goal, Loads, fluctuations
from jaxhom.solver.equilibrium.stepwise import is_stepwise, solved_ahead
from jaxhom.solver.failure import Verdict, raise_if_failed, withheld
from jaxhom.solver.inputs import MAX_ITER, pose
from jaxhom.solver.medium.discrete import Medium
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.medium.voxels import Discretized
from jaxhom.solver.schemes import Scheme
from jaxhom.solver.schemes.physics import ELASTICITY, alike

Components = Sequence[ArrayLike | None] | ArrayLike | None


@readable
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


@standard_promotion
def solve(
    cell: ArrayLike,
    materials: Materials,
    *,
    strain: Components = None,
    stress: Components = None,
    spacing: Spacing = (1, 1, 1),
    scheme: str = "auto",
    tol: ArrayLike = 1e-4,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
    mixing: str = "auto",
    boundary: str = "periodic",
    rotations: ArrayLike | None = None,
    mesh: Mesh | None = None,
) -> Fields:
    """The fields of a cell under a mean strain, a mean stress, or some components of each.

    `strain` and `stress` have six Voigt components, with None for those not prescribed. A component given in neither
    is free of stress. `tol` is the relative error of the fields; the other options are those of `homogenize`.
    With `boundary="mirror"` the fields are those within `cell`, and the load and the means those of the mirrored cell.
    """
    table = phase_table(materials)
    options = dict(spacing=spacing, tol=tol, max_iter=max_iter, rotations=rotations, mesh=mesh)
    problem = pose(
        cell, table.labels, table.moduli, ELASTICITY, scheme=scheme, mixing=mixing, boundary=boundary, **options
    )
    load, stressed = _load(strain, stress, problem.moduli.dtype)
    stepwise = is_stepwise(problem, load)
    run = _run if stepwise else _in_one_program
    shape = (*np.shape(cell), 1)[:3]
    fields, verdict, bearable = run(
        problem, load, stressed, problem.slabs.local(problem.shape) if problem.slabs else shape, throw, stepwise
    )
    if problem.slabs:
        fields = Fields._make([*(field[tuple(map(slice, shape))] for field in fields[:4]), *fields[4:]])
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


class _Loading(NamedTuple):
    """The `mean_strain` that meets a load, its relative `error`, the CG `steps` to find it, and whether it exists.

    `loads` are its parts of each parity, over `size`: CG squares the load, so it is solved at unit size.
    """

    mean_strain: Float[Array, "6"]
    error: Array
    steps: Array
    bearable: Bool[Array, ""]
    size: Array
    loads: Loads
    goal: Goal


def _run(
    problem: Problem, load: Array, stressed: tuple[int, ...], shape: tuple[int, ...], throw: bool, stepwise: bool
) -> tuple[Fields, Verdict, Array]:
    discretized, unit_goal = prepared(problem, 0.01)
    if stepwise and stressed:
        unit_goal = with_unit_loads_solved(problem, discretized, unit_goal)
    loading = _loading(discretized, unit_goal, load, stressed, problem.tol)
    if stepwise:
        loading = loading._replace(goal=solved_ahead(problem, discretized.medium, loading.loads, loading.goal))
    return *_fields(problem, discretized, loading, shape, throw), loading.bearable


_in_one_program = program(_run, static=(2, 3, 5))


@functools.partial(program, static=(3,))
def _loading(discretized: Discretized, unit_goal: Goal, load: Array, stressed: tuple[int, ...], tol: Array) -> _Loading:
    strain, error, steps, bearable = _mean_strain(discretized, unit_goal, load, stressed)
    size, tol = jax.lax.stop_gradient((abs(strain).max(), tol))
    size = jnp.where(size == 0, 1, size)
    parities, parts = _parts(discretized.medium.scheme)
    goal = Goal(jnp.asarray(parities), jnp.full(len(parts), (tol / 2) ** 2), tol**2, unit_goal.max_iter)
    # A load that cannot be borne is not worth a solve.
    return _Loading(strain, error, steps, bearable, size, (parts & bearable) * strain / size, goal)


def _parts(scheme: Scheme) -> tuple[Bool[np.ndarray, "parts 3"], Bool[np.ndarray, "parts 6"]]:
    """The distinct parities, and the strains that have each."""
    parities = np.unique(scheme.parities, axis=0)
    return parities, alike(parities, scheme.parities)


def _mean_strain(
    discretized: Discretized, goal: Goal, load: Array, stressed: tuple[int, ...]
) -> tuple[Array, Any, Any, Array]:
    if not stressed:
        return load, 0, 0, jnp.array(True)
    free = np.array(stressed)
    C, verdict = effective_tensor(discretized, goal)
    given, compliance = load.at[free].set(0), compliance_of(C[np.ix_(free, free)], verdict)
    strain = given.at[free].set(compliance.strain(load[free] - matmul(C, given)[free]))

    # An error e sqrt(C_ii C_jj) in each entry, carried through the solve above and measured in the energy norm.
    C, compliance, e = jax.lax.stop_gradient((C, compliance, strain))
    softness = compliance.strain(jnp.eye(len(free), dtype=C.dtype)).diagonal() * C.diagonal()[free]
    e = e * reciprocal(abs(e).max())
    uncancelled, energy = (C.diagonal() * e * e).sum(), matmul(e, matmul(C, e))
    cancellation = jnp.where(energy > compliance.blur * uncancelled, uncancelled * reciprocal(energy), 0)
    error = verdict.error * jnp.sqrt(abs(softness).sum() * cancellation)
    return strain, error, verdict.iterations, compliance.bears(load[free])


@functools.partial(program, static=(3,))
def _fields(
    problem: Problem, discretized: Discretized, loading: _Loading, shape: tuple[int, ...], throw: Array
) -> tuple[Fields, Verdict]:
    medium, mean_strain, size = discretized.medium, loading.mean_strain, loading.size
    scheme = medium.scheme
    us, status = with_its_rule(fluctuations, medium, loading.loads, loading.goal)
    u = tuple(component.sum(0) for component in us)
    strain, stress = _local(medium, u, loading.loads.sum(0))

    def means(strain: Array, stress: Array) -> tuple[Array, ...]:
        return scheme.average(stress), phase_means(problem, scheme, strain), phase_means(problem, scheme, stress)

    if len(loading.loads) == 1:
        mean_stress, phase_strain, phase_stress = means(strain, stress)
    else:
        # What a load of one parity causes in the components of another cancels among the mirror images.
        each = jax.lax.map(lambda case: means(*_local(medium, *case)), (us, loading.loads))
        parts = _parts(scheme)[1]
        mean_stress, phase_strain, phase_stress = ((a.swapaxes(0, -2) * parts).sum(-2) for a in each)

    dtype, unit = mean_strain.dtype, size * discretized.modulus
    gradient = (mean_strain[:, None, None] * GRADIENT.astype(dtype)).sum(0)
    index = jnp.indices(shape, dtype)
    if problem.slabs:
        index = index.at[problem.slabs.axis].add(problem.slabs.positions().min())
    position = jnp.moveaxis(index, 0, -1) * problem.spacing
    displacement = matmul(position, gradient) + size * discretized.length * jnp.stack(scheme.displacement(u), -1)
    local = [jnp.broadcast_to(jnp.moveaxis(field, 0, -1), (*shape, 6)) for field in (size * strain, unit * stress)]
    values = *local, jnp.broadcast_to(unit * von_mises(stress), shape), displacement, mean_strain, unit * mean_stress
    values += size * phase_strain, unit * phase_stress

    # Strains are differences of displacements, so they lose digits that CG's own estimate does not see.
    spread = scheme.total(sum((c * c).reshape(len(c), -1).sum(1) for c in jax.lax.stop_gradient(us))) / scheme.voxels
    round_off = jnp.finfo(dtype).eps * (1 + jnp.sqrt(spread * reciprocal(status.softness)).max())
    error = jnp.sqrt(status.error.max()) + round_off + loading.error
    error = jnp.where(discretized.valid & loading.bearable, error, jnp.nan)
    steps = jnp.maximum(status.iterations.max(), loading.steps)
    verdict = jax.lax.stop_gradient(Verdict(error <= problem.tol, steps, error, medium.reference.contrast))
    return Fields._make((*withheld(values, verdict.releases(throw)), *verdict[:3])), verdict


def _local(medium: Medium, u: Vector, load: Array) -> tuple[Float[Array, "6 x y z"], ...]:
    strain, like = medium.strain(u, load)[0], jax.tree.leaves(medium.law)[0]
    return tuple(
        jnp.stack([medium.scheme.interior(jnp.broadcast_to(c, like.shape)) for c in components])
        for components in (strain, medium.law(strain))
    )


def von_mises(s: Float[Array, "6 x y z"]) -> Float[Array, "x y z"]:
    square = ((s[0] - s[1]) ** 2 + (s[1] - s[2]) ** 2 + (s[2] - s[0]) ** 2) / 2 + 3 * (s[3:] ** 2).sum(0)
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def phase_means(problem: Problem, scheme: Scheme, field: Float[Array, "n x y z"]) -> Float[Array, "phases n"]:
    """A partly filled voxel counts toward both phases, by their fractions."""
    if problem.fractional:
        weights = jnp.stack([1 - problem.cell, problem.cell]).astype(field.dtype)
        return scheme.average(weights[:, None] * field) * reciprocal(scheme.average(weights))[:, None]
    values = (
        jnp.where(scheme.real(), jnp.concatenate([field, jnp.ones_like(field[:1])]), 0).reshape(len(field) + 1, -1).T
    )
    # Buckets keep each running sum short enough for float32.
    sums = scheme.total(jax.ops.segment_sum(values, problem.rows().ravel(), len(problem.labels), bucket_size=2**14))
    return sums[:, :-1] * reciprocal(sums[:, -1:])
