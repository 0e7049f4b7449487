"""Any cell and materials as the two isotropic phases that a network takes."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhom.materials.table import admissible_rows
from jaxhom.materials.voigt import isotropic_moduli, isotropic_stiffness, matmul
from jaxhom.solver.medium.problem import Problem, fraction_slack


class TwoPhases(NamedTuple):
    """`cell` is the share of the inclusions, and a row of `moduli` is (K, G). If `faithful`, that is all to them."""

    cell: Float[Array, "x y z"]
    moduli: Float[Array, "2 2"]
    spacing: Float[Array, " 3"]
    valid: Bool[Array, ""]
    faithful: Bool[Array, ""]


def two_phases(problem: Problem) -> TwoPhases:
    """An anisotropic phase counts as the nearest isotropic one, and several kinds of inclusion as their mean."""
    cell, shares, valid = _inclusions(problem)
    moduli, isotropic = _isotropic_rows(problem.moduli)
    inclusion = matmul(shares, moduli[1:]) if len(moduli) > 1 else moduli[0]
    spacing = problem.spacing / jax.lax.stop_gradient(problem.spacing.min())
    valid &= admissible_rows(problem.moduli).all() & (problem.spacing > 0).all()
    faithful = valid & isotropic & (spacing.max() <= 1.001) & ((shares > 0).sum() <= 1)
    return TwoPhases(cell, jnp.stack([moduli[0], inclusion]), spacing, valid, faithful)


def as_given(cell: Any, moduli: Any) -> TwoPhases:
    """A dataset's cell and moduli."""
    return TwoPhases(cell, moduli, np.ones(3, moduli.dtype), np.True_, np.True_)  # type: ignore[arg-type]


def _inclusions(problem: Problem) -> tuple[Array, Array, Array]:
    """Each voxel's fraction of inclusions, each later phase's share of them, and whether the cell is valid."""
    cell, dtype, others = problem.cell, problem.moduli.dtype, len(problem.labels) - 1
    if problem.fractional:
        valid = ((cell >= -fraction_slack(cell)) & (cell <= 1 + fraction_slack(cell))).all()
        return cell.astype(dtype), jnp.ones(1, dtype), valid
    rows = problem.rows()
    counts = jnp.bincount(rows.ravel(), length=others + 1)[1:] if others > 1 else jnp.ones(others)
    shares = jnp.where(counts.sum() > 0, counts / jnp.maximum(counts.sum(), 1), np.arange(others) == 0)
    return (rows > 0).astype(dtype), shares.astype(dtype), rows.min() >= 0


def _isotropic_rows(moduli: Array) -> tuple[Float[Array, "phases 2"], Array]:
    """(K, G) of each phase, and whether that is all there is to them."""
    if moduli.ndim == 2:
        return moduli, jnp.array(True)
    K, G = isotropic_moduli(moduli)
    misfit = abs(moduli - isotropic_stiffness(K, G)).max((1, 2))
    return jnp.stack([K, G], -1), (misfit <= 1e-3 * G).all()
