"""A network's stiffness for a cell, from the same arguments as the solver's."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxhom.materials.phases import Isotropic
from jaxhom.materials.table import Materials, admissible_rows, phase_table
from jaxhom.materials.voigt import isotropic_moduli, isotropic_stiffness, matmul
from jaxhom.solver.effective import Spacing
from jaxhom.solver.inputs import as_grid, pose
from jaxhom.solver.medium.problem import Problem, fraction_slack
from jaxhom.solver.schemes.physics import ELASTICITY
from jaxhom.surrogate.model import Model
from jaxhom.surrogate.networks.description import describe
from jaxhom.surrogate.trust import is_inside

# A void counts as this share of the largest modulus, so that ratios stay finite.
_SOFTEST = 1e-6


class Prediction(NamedTuple):
    """`trusted` says that the input is like the training data; `stiffness` is NaN for invalid traced input."""

    stiffness: Float[Array, "6 6"]
    trusted: Bool[Array, ""]

    def stress(self, strain: ArrayLike) -> Float[Array, "6"]:
        """The mean stress under a mean `strain`, in Voigt order with engineering shear."""
        strain = jnp.asarray(strain)
        if strain.shape[-1:] != (6,):
            raise ValueError(f"A strain has the 6 components 11, 22, 33, 23, 13, 12; got shape {strain.shape}.")
        return matmul(self.stiffness, strain[..., None])[..., 0]


def predict(net: Model, cell: ArrayLike, materials: Materials, *, spacing: Spacing = (1, 1, 1)) -> Prediction:
    """The effective stiffness of a periodic cell, under `jit`, `vmap` and `grad` alike.

    Args:
        net: from `load` or `train`.
        cell: [x, y, z] or [x, y]; integer labels, or floats in [0, 1] for the fraction of the second of two phases.
        materials: as for `homogenize`; the lowest label is the matrix. An anisotropic phase counts as the nearest
            isotropic one and several kinds of inclusion as their mean, and neither is trusted.
        spacing: the voxel's size along x, y and z. The network sees cubes, so other voxels are not trusted.
    """
    if not isinstance(net, Model):
        raise ValueError(f"The first argument is a model from jaxhom.surrogate.load(), not a {type(net).__name__}.")
    table, voxels = phase_table(materials), as_grid(cell)
    grid = net.network.grid
    if grid and any(side not in (1, trained) for side, trained in zip(voxels.shape, grid, strict=True)):
        raise ValueError(
            f"This {net.settings.network} takes cells of shape {grid}, not {voxels.shape}. "
            "The periodic network takes any shape."
        )
    # Only the checks and the slicing matter here, not the solver's options.
    options: dict[str, Any] = {"spacing": spacing, "scheme": "rotated", "tol": 0.5, "max_iter": 1, "mixing": "density"}
    return _predict(net, pose(cell, table.labels, table.moduli, ELASTICITY, **options))


@jax.jit
def _predict(net: Model, problem: Problem) -> Prediction:
    cell, shares, valid = _inclusions(problem)
    moduli, isotropic = _isotropic_rows(problem.moduli)
    inclusion = matmul(shares, moduli[1:]) if len(moduli) > 1 else moduli[0]
    pair = jnp.stack([moduli[0], inclusion])
    pair = jnp.maximum(pair, _SOFTEST * pair.max())
    unit = Isotropic(*(pair[1] / pair.max())).E * pair.max()
    pair = pair / unit

    statistics, maps = describe(cell)
    network = net.network
    conditions = jax.tree.map(lambda leaf: leaf[None], network.condition(statistics, pair))
    stiffness = network.stiffness(network.convolve(network.image(cell, maps)[None]), conditions)[0] * unit

    valid &= admissible_rows(problem.moduli).all()
    cubes = problem.spacing.max() <= 1.001 * problem.spacing.min()
    trusted = valid & isotropic & cubes & ((shares > 0).sum() <= 1)
    compared = jax.lax.stop_gradient((statistics, network.placement(cell), pair))
    trusted &= False if net.domain is None else is_inside(net.domain, *compared)
    # A product, so that the gradient is NaN too.
    return Prediction(stiffness * jnp.where(valid, 1, jnp.nan), trusted)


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
