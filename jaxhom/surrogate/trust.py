"""Whether an input is like the training data: materials within its ranges, and a cell near one of its cells."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.spatial import KDTree

from jaxhom.materials.phases import Isotropic
from jaxhom.surrogate import stencils
from jaxhom.surrogate.description import LINE_KINDS, Statistics
from jaxhom.surrogate.sampling import Ranges
from jaxhom.surrogate.symmetry import groups

# A family's reach is the distance within which this share of its cells has a neighbor.
_COVERED = 0.98
# Below this, a distance in the signature is a change of a few percent in one statistic.
_LEAST_REACH = 0.1
_MOST_CELLS = 1500
_ROUND_OFF = 1e-4


class Domain(NamedTuple):
    """For some training cells: the signature, how far from it a cell is still alike, and the materials' limits."""

    signatures: Float[Array, "cells features"]
    reach: Float[Array, " cells"]
    limits: Float[Array, "cells 3 2"]


def signature(statistics: Statistics) -> Float[Array, " features"]:
    """Numbers that tell the amount, size, shape and alignment of the particles, whichever way the cell is turned.

    Each is scaled so that a difference of 1 is a wholly different geometry.
    """
    fraction, grayness, moments, variogram, contacts = statistics
    kinds = groups(LINE_KINDS)
    rough = jnp.log(jnp.maximum(variogram, 0) + 0.03)
    axes = jnp.sort(rough[:, kinds == 0], axis=1)
    diagonals = jnp.stack([rough[:, kinds == kind].mean(1) for kind in (1, 2)])
    # Straight walls put the power on a few directions, and curved ones spread it.
    alignment = jnp.stack([jnp.trace(moments[:3, :3]), (moments**2).sum()])
    # A convex particle has no gap in it, so these tell particles from holes.
    gaps = jnp.stack([contacts[groups(stencils.LAYOUT) == stencil].mean() for stencil in (1, 2, 3)])
    gaps = jnp.sqrt(jnp.maximum(gaps, 0) / (fraction * (1 - fraction) + 0.01) + 1e-4)
    return jnp.concatenate([jnp.stack([3 * fraction, grayness]), axes.ravel(), diagonals.ravel(), alignment, gaps])


def fit_domain(signatures: np.ndarray, families: Sequence[str], ranges: Sequence[Ranges]) -> Domain:
    """The domain of cells with these signatures, families and ranges of materials."""
    parts = []
    for family in sorted(set(families)):
        members = [index for index, name in enumerate(families) if name == family]
        cells = np.unique(signatures[members], axis=0)
        cells = cells[np.random.default_rng(0).permutation(len(cells))[:_MOST_CELLS]]
        gaps = KDTree(cells).query(cells, k=2)[0][:, 1]
        reach = np.clip(np.quantile(gaps, _COVERED, method="lower"), _LEAST_REACH, 0.5)
        bounds = np.array([(one.ratio, one.matrix_nu, one.inclusion_nu) for one in {ranges[i] for i in members}])
        limits = np.stack([bounds[..., 0].min(0), bounds[..., 1].max(0)], -1)
        parts.append((cells, np.full(len(cells), reach), np.tile(limits, (len(cells), 1, 1))))
    return Domain(*(jnp.asarray(np.concatenate(arrays), np.float32) for arrays in zip(*parts, strict=True)))


def is_inside(domain: Domain, statistics: Statistics, moduli: Float[Array, "2 2"]) -> Bool[Array, ""]:
    phases = Isotropic(*moduli.T)
    values: Any = jnp.stack([phases.E[1] / phases.E[0], *phases.nu])
    lower, upper = domain.limits[..., 0], domain.limits[..., 1]
    margin = _ROUND_OFF * jnp.maximum(abs(values), 0.1)
    covered = ((values >= lower - margin) & (values <= upper + margin)).all(1)
    near = ((domain.signatures - signature(statistics)) ** 2).sum(1) <= domain.reach**2
    uniform = (statistics.fraction <= 0) | (statistics.fraction >= 1 - 1e-7)
    return (covered & (near | uniform)).any()
