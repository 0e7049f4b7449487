"""Checking what a user passes, as far as it is concrete, and cutting the cell down to the slices that matter."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhom._base.tracing import concrete
from jaxhom.materials.checks import demand, is_rotation, namespace
from jaxhom.solver.devices.memory import refuse_too_large
from jaxhom.solver.devices.slabs import slabs_for
from jaxhom.solver.medium.mixing import MIXINGS
from jaxhom.solver.medium.pores import SOLID_RATIO, rigidities
from jaxhom.solver.medium.problem import Problem, fraction_slack
from jaxhom.solver.medium.rotations import misturned
from jaxhom.solver.schemes import scheme_named
from jaxhom.solver.schemes.base import BOUNDARIES
from jaxhom.solver.schemes.physics import Physics

MAX_ITER = 10_000


def pose(
    cell: Any,
    labels: tuple[int, ...],
    moduli: Any,
    physics: Physics,
    *,
    spacing: Any,
    scheme: str,
    tol: Any,
    max_iter: Any,
    mixing: str,
    boundary: str = "periodic",
    rotations: Any = None,
    mesh: Any = None,
    candidates: Any = None,
) -> Problem:
    """The problem to solve. Along an axis where a concrete cell is constant, it has one slice if that is the same.

    `candidates` are all the tables that will take the place of `moduli`.
    """
    check_names(scheme, mixing, boundary, mesh is not None)
    demand((tol > 0) & (tol < 1), "tol must lie between 0 and 1", tol=tol)
    demand(max_iter >= 1, "max_iter must be at least 1", max_iter=max_iter)
    tables = concrete(moduli[None]) if candidates is None else candidates
    problem = _arranged(cell, labels, moduli, physics, spacing, boundary, rotations, mesh, tables)
    problem, dtype = _with_methods(problem, scheme, mixing, tables), problem.moduli.dtype

    size, slabs = (problem.shape, problem.scheme, dtype.itemsize, physics), slabs_for(mesh, problem.cell, boundary)
    refuse_too_large(*size, moduli.ndim == 3, slabs)
    values = None if _is_unseen(cell, mesh) else concrete(problem.cell)
    _check_voxels(problem, values)
    if problem.fractional:
        if values is not None and ((values == 0) | (values == 1)).all():
            problem = replace(problem, mixing="density", adaptive=problem.adaptive and problem.scheme == "auto")
        refuse_too_large(*size, problem.laminated, slabs)
    tol, max_iter = namespace(tol).asarray(tol, dtype), namespace(max_iter).minimum(max_iter, 2**31 - 1).astype("int32")
    problem, rotations = replace(problem, tol=tol, max_iter=max_iter), problem.rotations
    if slabs:
        cell = slabs.distributed(problem.cell, jax.dtypes.canonicalize_dtype(problem.cell.dtype.newbyteorder("=")))
        turns = None if rotations is None else slabs.distributed(rotations, dtype)
        problem = replace(problem, cell=cell, rotations=turns, slabs=slabs)
    elif rotations is not None and concrete(rotations) is not None and not is_rotation(rotations).all():
        demand(~misturned(problem), "A matrix in rotations is not orthogonal: R^T R must be the identity")
    if tables is not None and physics.components == 3:
        _remark_on_units(labels, tables[0])
    return problem


def pose_cell(
    cell: Any, labels: tuple[int, ...], moduli: Any, physics: Physics, *, spacing: Any, boundary: str
) -> Problem:
    """As `pose`, for an engine that has no scheme, and does not need the solver's memory."""
    check_names("rotated", "density", boundary)
    problem = _arranged(cell, labels, moduli, physics, spacing, boundary, None, None, concrete(moduli[None]))
    _check_voxels(problem, concrete(problem.cell))
    return problem


def _is_unseen(cell: Any, mesh: Any) -> bool:
    """A cell that is shared among devices may not fit on one. It is then checked there, as a traced one is."""
    return mesh is not None and np.ndim(cell) == 3 and (type(cell) not in (np.ndarray, list, tuple))


def _arranged(
    cell: Any,
    labels: tuple[int, ...],
    moduli: Any,
    physics: Physics,
    spacing: Any,
    boundary: str,
    rotations: Any,
    mesh: Any,
    tables: np.ndarray | None,
) -> Problem:
    """The arrays in one precision, with three axes, and sliced. The solver's options are yet to be filled in."""
    given = _checked_kind(cell) if _is_unseen(cell, mesh) else as_grid(cell)
    rotations = _rotations(rotations, np.shape(cell), given.shape)
    fractional = jnp.issubdtype(given.dtype, jnp.floating)
    dtype = jnp.result_type(moduli.dtype, jax.dtypes.canonicalize_dtype(given.dtype) if fractional else float)
    spacing = _spacing(spacing, np.ndim(cell), dtype)
    rotations = rotations.astype(dtype) if rotations is not None and moduli.ndim == 3 else None
    sliceable = boundary == "periodic" or (boundary == "mirror" and _is_own_image(physics, moduli, tables, rotations))
    if sliceable and mesh is None:
        given, rotations = _slices(given, rotations)
    unset: Any = None
    arrays = given, moduli.astype(dtype), spacing, rotations, unset, unset
    return Problem(*arrays, labels, physics, "rotated", "density", boundary, False)


def _with_methods(problem: Problem, scheme: str, mixing: str, tables: np.ndarray | None) -> Problem:
    """`problem` with what "auto" stands for, as far as the moduli settle that."""
    porosity = None if tables is None else _porosity(problem.physics, tables, problem.fractional)
    if scheme == "auto" and porosity is not None:
        scheme = "stabilized" if porosity else "rotated"
    if not problem.fractional or (mixing == "auto" and porosity == 1):
        mixing = "density"
    return replace(problem, scheme=scheme, mixing=mixing, adaptive=porosity is None and "auto" in (scheme, mixing))


def _check_voxels(problem: Problem, values: np.ndarray | None) -> None:
    if problem.fractional:
        _check_fractions(values, len(problem.labels))
    elif values is not None:
        _check_labels(values, problem.labels)


def check_names(scheme: str, mixing: str, boundary: str, shared: bool = False) -> None:
    for option, name, names in ("mixing", mixing, MIXINGS), ("boundary", boundary, BOUNDARIES):
        if name not in names:
            raise ValueError(f"{option} must be one of {', '.join(map(repr, names))}; got {name!r}.")
    if scheme_named(scheme).global_waves and shared:
        raise ValueError(f'scheme="{scheme}" runs on one device only. Use the default scheme, or leave out mesh.')
    if scheme_named(scheme).global_waves and boundary != "periodic":
        raise ValueError(
            f'scheme="{scheme}" serves periodic cells only, not boundary="{boundary}". '
            "Use the default scheme, or mirror the cell itself."
        )


def _porosity(physics: Physics, tables: np.ndarray, fractional: bool) -> int | None:
    """The value of `pores.porosity` where the moduli alone settle it, which spares compiling the other case."""
    rigidity = rigidities(physics, tables.reshape(-1, *tables.shape[2:])).reshape(tables.shape[:2])
    # The margin lets a contrast of exactly 1000 count as solid, whatever round-off has made of it.
    if (rigidity.min(1) > 0.9999 * SOLID_RATIO * rigidity.max(1)).all():
        return 0
    return 1 if fractional and (rigidity.min(1) == 0).all() else None


def _is_own_image(physics: Physics, moduli: Any, tables: np.ndarray | None, rotations: Any) -> bool:
    """Whether mirrors on the axes leave every material as it is."""
    if moduli.ndim == 2:
        return True
    unlike = (physics.parity()[:, None] != physics.parity()).any(-1)
    return tables is not None and rotations is None and not tables[..., unlike].any()


def _remark_on_units(labels: tuple[int, ...], moduli: np.ndarray) -> None:
    sizes = abs(moduli[:, :6, :6] if moduli.ndim == 3 else moduli).reshape(len(labels), -1).max(1)
    soft, stiff = int(np.where(sizes > 0, sizes, np.inf).argmin()), int(sizes.argmax())
    if sizes[stiff] >= 1e7 and sizes[stiff] > 2e6 * sizes[soft]:
        warnings.warn(
            f"Label {labels[stiff]} is {sizes[stiff] / sizes[soft]:.1e} times as stiff as label {labels[soft]}. "
            "Are their moduli in different units, such as Pa and GPa? Give all in one unit, and a pore as E=0.",
            stacklevel=5,
        )


def as_grid(cell: Any) -> Any:
    """`cell` with three axes."""
    cell = _checked_kind(namespace(cell).asarray(cell))
    return cell[..., None] if cell.ndim == 2 else cell


def _checked_kind(cell: Any) -> Any:
    if cell.ndim not in (2, 3) or cell.size == 0:
        hint = " For a batch of cells, use jax.vmap." if cell.ndim > 3 else ""
        raise ValueError(f"A cell is an array [x, y, z] or [x, y] of voxels; got shape {cell.shape}.{hint}")
    if not any(jnp.issubdtype(cell.dtype, kind) for kind in (jnp.integer, jnp.floating, jnp.bool_)):
        raise ValueError(f"A cell holds integer labels or float fractions; got dtype {cell.dtype}.")
    return cell


def _spacing(spacing: Any, dimensions: int, dtype: Any) -> Any:
    xp = namespace(spacing)
    spacing = xp.asarray(spacing, dtype)
    if spacing.shape == (2,) and dimensions == 2:
        spacing = xp.append(spacing, spacing.min())
    if spacing.shape not in ((), (3,)):
        raise ValueError(f"spacing is the voxel's size along x, y and z; got shape {spacing.shape}.")
    demand((spacing > 0) & (spacing < np.inf), "spacing must be finite and positive", spacing=spacing)
    return xp.broadcast_to(spacing, 3)


def _rotations(rotations: Any, given: tuple[int, ...], shape: tuple[int, ...]) -> Any:
    if rotations is None:
        return None
    rotations = namespace(rotations).asarray(rotations)
    if rotations.shape != (*given, 3, 3):
        raise ValueError(
            f"rotations holds a matrix per voxel, of shape {(*given, 3, 3)}; got {rotations.shape}. "
            "To turn a whole phase, use jh.rotate."
        )
    return rotations.reshape(*shape, 3, 3)


def _slices(*fields: Any) -> tuple[Any, ...]:
    if namespace(fields) is jnp:
        return fields
    for axis in range(3):
        if all(_constant(field, axis) for field in jax.tree.leaves(fields)):
            first = (slice(None),) * axis + (slice(1),)
            fields = jax.tree.map(lambda field, first=first: field[first], fields)
    return fields


def _constant(field: np.ndarray, axis: int) -> bool:
    layers = np.moveaxis(field, axis, 0)
    return field.strides[axis] == 0 or all(np.array_equal(layers[0], layer) for layer in layers[1:])


def _check_fractions(values: np.ndarray | None, phases: int) -> None:
    advice = "A float cell is the fraction of the second of two phases; for labels, pass cell.astype(int)."
    if values is not None:
        low, high = values.min(), values.max()
        if np.isnan(low):
            raise ValueError(f"The cell has {np.isnan(values).sum()} NaN voxels.")
        if low < -fraction_slack(values) or high > 1 + fraction_slack(values):
            raise ValueError(f"The cell's values run from {low:g} to {high:g}, outside [0, 1]. {advice}")
    if phases != 2:
        raise ValueError(f"The cell holds floats but {phases} materials were given. {advice}")


def _check_labels(values: np.ndarray, labels: tuple[int, ...]) -> None:
    low, high = int(values.min()), int(values.max())
    if max(-low, high) >= 2**31:
        raise ValueError(f"Labels must fit in 32 bits; the cell's run from {low} to {high}.")
    if high - low < len(labels) and set(range(low, high + 1)) <= set(labels):
        return
    missing = np.setdiff1d(values.astype(np.int32), labels).tolist()
    if missing:
        raise ValueError(
            f"The cell has label{'s' * (len(missing) > 1)} {_listed(missing)} without a material; materials were "
            f"given for {_listed(labels)}. Pass a mapping from each label to its material."
        )


def _listed(labels: Any) -> str:
    return ", ".join(map(str, labels[:8])) + (f" and {len(labels) - 8} more" if len(labels) > 8 else "")
