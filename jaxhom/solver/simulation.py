"""A cell along a path of loads."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxhom._base.display import readable
from jaxhom._base.tracing import concrete, is_traced, standard_promotion
from jaxhom.laws.base import Law
from jaxhom.materials.checks import namespace
from jaxhom.materials.phases import Material
from jaxhom.materials.voigt import GRADIENT, matmul
from jaxhom.solver.devices.memory import refuse_beyond_memory
from jaxhom.solver.effective import Spacing
from jaxhom.solver.histories import steps
from jaxhom.solver.histories.body import Group, body_of
from jaxhom.solver.histories.failures import raise_if_stopped
from jaxhom.solver.histories.mirrors import with_faces
from jaxhom.solver.histories.paths import Path, path_of
from jaxhom.solver.histories.phases import require_fitting, split_laws
from jaxhom.solver.histories.results import Local, last_fields
from jaxhom.solver.inputs import MAX_ITER, pose
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.schemes.physics import ELASTICITY

Laws = Sequence[Law | Material] | Mapping[int, Law | Material] | Material

_DEFAULT_TOL = {4: 5e-5, 8: 1e-8}
_POINTS = {"hex8": 8, "stabilized": 3, "auto": 3}


@readable
class Simulation(NamedTuple):
    """Voigt strains and stresses at the end of each step; at finite strain, F and the first Piola stress as 3x3.

    From `failed_step` on, which is -1 if there is none, they are NaN. `iterations` is the most CG steps that one load
    step took, and `error` the greatest share of a step's stresses that is out of balance. The fields are means over
    each voxel, as in `solve`, and None unless they were asked for. `state` holds the internal variables by name.
    """

    mean_strain: Float[Array, "steps *tensor"]
    mean_stress: Float[Array, "steps *tensor"]
    phase_strain: Float[Array, "steps phases *tensor"]
    phase_stress: Float[Array, "steps phases *tensor"]
    times: Float[Array, " steps"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    error: Float[Array, ""]
    failed_step: Int[Array, ""]
    strain: Array | None = None
    stress: Array | None = None
    von_mises: Array | None = None
    displacement: Array | None = None
    state: dict[str, Array] | None = None

    @property
    def mean_deformation(self) -> Float[Array, "steps 3 3"]:
        """The mean deformation gradient; at small strain, I plus the strain."""
        return (
            self.mean_strain if self.mean_strain.shape[-1] == 3 else _gradient(self.mean_strain) + np.eye(3, dtype="f4")
        )


@standard_promotion
def simulate(
    cell: ArrayLike,
    materials: Laws,
    *,
    strain: Any = None,
    stress: Any = None,
    deformation: Any = None,
    times: ArrayLike | None = None,
    fields: bool | Literal["last"] = False,
    spacing: Spacing = (1, 1, 1),
    scheme: str = "auto",
    tol: ArrayLike | None = None,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
    mixing: str = "auto",
    boundary: str = "periodic",
    rotations: ArrayLike | None = None,
) -> Simulation:
    """The response of a cell, at rest at first, to a path of mean strains, mean stresses or some components of each.

    Args:
        materials: for each phase a law of `jh.laws`, or any material.
        strain, stress: six Voigt components, each with its steps, a number or None; or an array [steps, 6]. A
            component that is given in neither is free of stress.
        deformation: at finite strain, F as [steps, 3, 3] or as 3x3 such components; `stress` is then the first Piola
            stress in the same form. An elastic material relates the second Piola stress to Green's strain.
        times: at the end of each step, from 0 at the start. Laws with a viscosity need them.
        fields: also give the fields of every step, or with "last" those of the last that converged.
        scheme: as for `homogenize`; or "bbar", which is "hex8" with one change of volume for each voxel.
        tol: the share of the stresses that may be out of balance: 5e-5 by default, and 1e-8 in float64.
        max_iter: the most CG steps for one attempt at a load step.
        throw: on failure raise `ConvergenceError`, whose `result` has the steps before its `step`. If False, and under
            `jit` and `vmap`, give that result. The other options are those of `homogenize`.
    """
    if strain is not None and deformation is not None:
        raise ValueError("Give either strain=, for small strains, or deformation=, for finite ones.")
    if fields not in (True, False, "last"):
        raise ValueError(f'fields is True, False or "last"; got {fields!r}.')
    table, groups = split_laws(materials)
    finite = deformation is not None or (strain is None and any(group.law.finite for group in groups))
    require_fitting(groups, table.labels, finite, times is not None, rotations is not None)
    if finite and scheme == "bbar":
        raise ValueError('scheme="bbar" serves small strains only. Use the default scheme, or scheme="hex8".')
    options: dict[str, Any] = dict(
        spacing=spacing, tol=0.5 if tol is None else tol, max_iter=max_iter, rotations=rotations
    )
    options |= dict(scheme="hex8" if scheme == "bbar" else scheme, mixing=mixing, boundary=boundary)
    problem = _with_mixing(pose(cell, table.labels, table.moduli, ELASTICITY, **options), groups)
    dtype = problem.moduli.dtype
    problem = dataclasses.replace(problem, tol=dtype.type(_DEFAULT_TOL[dtype.itemsize])) if tol is None else problem
    path = path_of(deformation if finite else strain, stress, times, finite, dtype)
    problem, path = with_faces(problem, path, finite)
    _refuse_too_large(problem, path, len(groups), fields is True)

    dts = namespace(path.times).diff(path.times, prepend=0.0).astype(dtype)
    test = steps.Test(problem, _body(problem, groups, finite, scheme == "bbar"), path.free, fields is True)
    if is_traced(test, tuple(path)[:2]):
        carry, rows = steps.in_one_program(test, path.loads, dts)
    else:
        carry, rows = steps.stepwise(test, np.asarray(path.loads), dts, _identity(problem, groups, path, scheme))
    local = last_fields(test.body, carry.past) if fields == "last" else rows.local
    result = _result(problem, rows, local, carry.past.mean_strain, path.times, (*np.shape(cell), 1)[:3])
    if throw and concrete(result.converged) is not None:
        raise_if_stopped(problem, path, rows, result)
    return result


_body = jax.jit(body_of, static_argnums=(2, 3))


def _with_mixing(problem: Problem, groups: list[Group]) -> Problem:
    if not (groups and problem.laminated):
        return problem
    if problem.mixing == "laminate":
        raise ValueError('mixing="laminate" serves elastic phases only. Use mixing="density", or a cell of labels.')
    warnings.warn(
        "Partly filled voxels strain both phases alike, which is too stiff beside one that yields or creeps. "
        'Use a cell of labels, or accept that with mixing="density".',
        stacklevel=4,
    )
    return dataclasses.replace(problem, mixing="density")


def _refuse_too_large(problem: Problem, path: Path, laws: int, every_field: bool) -> None:
    steps, components = path.loads.shape
    at_points = _POINTS.get(problem.scheme, 1) * (components * (components + 7) + 21 * laws)
    needed = (40 + at_points + every_field * 50 * steps) * math.prod(problem.shape) * problem.moduli.dtype.itemsize
    advice = "Crop or downsample the cell" + ', or ask for fields="last"' * every_field
    refuse_beyond_memory(f"Simulating a {'x'.join(map(str, problem.shape))} cell", needed, advice)


def _identity(problem: Problem, groups: list[Group], path: Path, scheme: str) -> Any:
    laws = [(type(group.law).__name__, group.rows, group.law) for group in groups]
    arrays = problem.cell, problem.moduli, problem.spacing, problem.rotations, problem.tol, problem.labels
    return *arrays, laws, path[:3], scheme, problem.mixing, problem.boundary, str(problem.moduli.dtype)


def _gradient(strain: Array) -> Array:
    """The mean gradient of the displacement, from Voigt's strain or from its own nine entries."""
    halves = GRADIENT.reshape(6, 9).astype(strain.dtype)
    return (matmul(strain, halves) if strain.shape[-1] == 6 else strain).reshape(*strain.shape[:-1], 3, 3)


@functools.partial(jax.jit, static_argnums=5)
def _result(
    problem: Problem, rows: steps.Row, local: Local | None, last_strain: Array, times: Array, shape: tuple[int, ...]
) -> Simulation:
    def kept(values: Array) -> Array:
        """A factor, not a select, so that the derivatives of a failed run turn NaN as well."""
        return (values.T * jnp.where(rows.solved, 1, jnp.nan).astype(values.dtype)).T

    def tensors(strain: Array, stress: Array) -> tuple[Array, Array]:
        if strain.shape[-1] == 6:
            return strain, stress
        return _gradient(strain) + np.eye(3, dtype=strain.dtype), _gradient(stress)

    means, converged = jax.tree.map(kept, rows.means), rows.solved.all()
    status = converged, rows.iterations.max(), rows.error.max(), jnp.where(converged, -1, rows.solved.argmin())
    result = Simulation(*tensors(*means[:2]), *tensors(*means[2:]), times.astype(last_strain.dtype), *status)  # type: ignore[call-arg]
    if local is None:
        return result

    def on_cell(local: Local, mean_strain: Array) -> Local:
        local = jax.tree.map(lambda a: jnp.broadcast_to(a[tuple(map(slice, shape))], (*shape, *a.shape[3:])), local)
        position = jnp.moveaxis(jnp.indices(shape, mean_strain.dtype), 0, -1) * problem.spacing
        return local._replace(fluctuation=local.fluctuation + matmul(position, _gradient(mean_strain).T))

    if rows.local is None:
        local = on_cell(local, last_strain)
    else:
        local = jax.tree.map(kept, jax.vmap(on_cell)(local, rows.means.strain))
    return Simulation._make((*result[:9], *tensors(*local[:2]), *local[2:]))
