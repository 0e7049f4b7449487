"""Checking what a user passes, as far as it is concrete, and cutting the cell down to the slices that matter."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhom._base.tracing import concrete
from jaxhom.materials.checks import demand, is_rotation, namespace
from jaxhom.solver.devices.memory import refuse_too_large
from jaxhom.solver.medium.problem import Problem, fraction_slack
from jaxhom.solver.schemes import scheme_named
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
    rotations: Any = None,
) -> Problem:
    """The problem to solve. Along an axis where a concrete cell is constant, it has one slice."""
    scheme_named(scheme)
    if mixing not in ("laminate", "density"):
        raise ValueError(f"mixing must be 'laminate' or 'density'; got {mixing!r}.")
    demand((tol > 0) & (tol < 1), "tol must lie between 0 and 1", tol=tol)
    demand(max_iter >= 1, "max_iter must be at least 1", max_iter=max_iter)
    given = as_grid(cell)
    rotations = _rotations(rotations, np.shape(cell), given.shape)
    fractional = jnp.issubdtype(given.dtype, jnp.floating)
    dtype = jnp.result_type(moduli.dtype, jax.dtypes.canonicalize_dtype(given.dtype) if fractional else float)
    spacing = _spacing(spacing, np.ndim(cell), dtype)

    cell, rotations = _slices(given, rotations if moduli.ndim == 3 else None)
    size = cell.shape, scheme, dtype.itemsize, physics
    refuse_too_large(*size, moduli.ndim == 3)
    values = concrete(cell)
    if fractional:
        _check_fractions(values, len(labels))
        if values is not None and ((values == 0) | (values == 1)).all():
            mixing = "density"
        refuse_too_large(*size, mixing == "laminate")
    elif values is not None:
        _check_labels(values, labels)
    if rotations is not None:
        demand(is_rotation(rotations), "A matrix in rotations is not orthogonal: R^T R must be the identity")
        rotations = rotations.astype(dtype)
    tol, max_iter = namespace(tol).asarray(tol, dtype), namespace(max_iter).minimum(max_iter, 2**31 - 1).astype("int32")
    return Problem(cell, moduli.astype(dtype), spacing, rotations, tol, max_iter, labels, physics, scheme, mixing)


def as_grid(cell: Any) -> Any:
    """`cell` with three axes."""
    cell = namespace(cell).asarray(cell)
    if cell.ndim not in (2, 3) or cell.size == 0:
        hint = " For a batch of cells, use jax.vmap." if cell.ndim > 3 else ""
        raise ValueError(f"A cell is an array [x, y, z] or [x, y] of voxels; got shape {cell.shape}.{hint}")
    if not any(jnp.issubdtype(cell.dtype, kind) for kind in (jnp.integer, jnp.floating, jnp.bool_)):
        raise ValueError(f"A cell holds integer labels or float fractions; got dtype {cell.dtype}.")
    return cell[..., None] if cell.ndim == 2 else cell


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
