"""Whether an input is like the training data: materials within its ranges, and a cell near one of its cells."""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int
from scipy.spatial import KDTree

from jaxhom.materials.phases import Isotropic
from jaxhom.surrogate.data.sampling import Ranges
from jaxhom.surrogate.networks import stencils
from jaxhom.surrogate.networks.description import LINE_KINDS, Statistics
from jaxhom.surrogate.networks.symmetry import groups

# A training cell vouches for others to a little beyond its third neighbor, so sparse data reach further. The
# limits are a change of about a percent in every statistic, and the most that a lone cell can speak for.
_NEIGHBOR, _BEYOND, _REACH = 3, 1.25, (0.06, 0.35)
# Cells closer than this count as one, which bounds the cost of the check.
_RESOLUTION = 0.03
_ROUND_OFF = 1e-4


class Domain(NamedTuple):
    """The training cells' signatures, how far each reaches, and the limits of the materials in each family."""

    signatures: Float[Array, "features cells"]
    reach: Float[Array, " cells"]
    family: Int[Array, " cells"]
    limits: Float[Array, "families 3 2"]


def signature(statistics: Statistics, placement: Array) -> Float[Array, " features"]:
    """Numbers that tell the amount, size, shape and alignment of the particles, whichever way the cell is turned.

    Each is scaled so that a difference of 1 is a wholly different geometry. A network's `placement` is appended.
    """
    fraction, grayness, moments, variogram, contacts, curvature = statistics
    kinds, mixture = groups(LINE_KINDS), fraction * (1 - fraction)
    rough = jnp.log(jnp.maximum(variogram, 0) + 0.03)
    axes = jnp.sort(rough[:, kinds == 0], axis=1)
    diagonals = jnp.stack([rough[:, kinds == kind].mean(1) for kind in (1, 2)])
    # Flat walls put the power on a few directions, and curved ones spread it.
    alignment = [jnp.trace(moments[:3, :3]), (moments**2).sum()]
    # Two-point statistics cannot tell particles from holes; gaps and curvature can.
    gaps = [contacts[groups(stencils.LAYOUT) == stencil].mean() for stencil in (1, 2, 3)]
    gaps = [jnp.sqrt(jnp.maximum(gap, 0) / (mixture + 0.01) + 1e-4) for gap in gaps]
    roundness = jnp.tanh(curvature / (mixture * variogram[0, kinds == 0].sum() ** 2 + 1e-7))
    shape = 3 * jnp.stack([fraction, roundness, *alignment, *gaps])
    return jnp.concatenate([shape, grayness[None], axes.ravel(), diagonals.ravel(), placement])


def fit_domain(signatures: np.ndarray, families: Sequence[str], ranges: Sequence[Ranges]) -> Domain:
    """The domain of cells with these signatures, families and ranges of materials."""
    cells, reach, limits = [], [], []
    for family in sorted(set(families)):
        members = [index for index, name in enumerate(families) if name == family]
        distinct = np.unique(np.round(signatures[members] / _RESOLUTION), axis=0, return_index=True)[1]
        cells.append(points := signatures[members][distinct])
        reach.append((_BEYOND * KDTree(points).query(points, k=_NEIGHBOR + 1)[0][:, -1]).clip(*_REACH))
        bounds = np.array([(one.ratio, one.matrix_nu, one.inclusion_nu) for one in {ranges[i] for i in members}])
        limits.append(np.stack([bounds[..., 0].min(0), bounds[..., 1].max(0)], -1))
    return Domain(
        jnp.asarray(np.concatenate(cells).T, np.float32),
        jnp.asarray(np.concatenate(reach), np.float32),
        jnp.asarray(np.repeat(np.arange(len(cells)), list(map(len, cells))), np.int32),
        jnp.asarray(np.stack(limits), np.float32),
    )


def likeness(
    domain: Domain, statistics: Statistics, placement: Array, moduli: Float[Array, "2 2"]
) -> tuple[Bool[Array, ""], Int[Array, ""]]:
    """Whether some family holds both a cell like this one and these materials; and the family of the nearest cell."""
    pairs = zip(domain.signatures, signature(statistics, placement), strict=True)
    distance = sum((row - value) ** 2 for row, value in pairs)
    near = (distance <= domain.reach**2) | (statistics.fraction <= 0) | (statistics.fraction >= 1 - 1e-7)
    alike = (near & (domain.family == np.arange(len(domain.limits))[:, None])).any(1)

    phases = Isotropic(*moduli.T)
    values = jnp.stack([phases.E[1] / phases.E[0], *phases.nu])
    margin = _ROUND_OFF * jnp.maximum(abs(values), 0.1)
    covered = ((values >= domain.limits[..., 0] - margin) & (values <= domain.limits[..., 1] + margin)).all(1)
    return (alike & covered).any(), domain.family[jnp.argmin(distance / domain.reach**2)]
