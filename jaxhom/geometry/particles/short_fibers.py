"""Equal short fibers at random, from aligned to isotropic."""

from collections.abc import Sequence
from dataclasses import replace

from jax.typing import ArrayLike
from jaxtyping import Array, Shaped

from jaxhom._base.tracing import concrete
from jaxhom.geometry.checks import as_shape, generator
from jaxhom.geometry.particles.capsules import Capsules
from jaxhom.geometry.particles.cell import particle_cell
from jaxhom.geometry.particles.orientations import as_orientation, axis_in_grid
from jaxhom.geometry.particles.sizes import Ranges, box_of


@generator
def short_fibers(
    key: Array,
    shape: Sequence[int],
    fraction: ArrayLike,
    radius: ArrayLike = 0.05,
    length: ArrayLike = 0.4,
    *,
    spread: ArrayLike = 0.0,
    axis: int = 0,
    orientation: ArrayLike | Sequence[float] | Sequence[Sequence[float]] | None = None,
    smooth: bool = False,
    gap: ArrayLike = 0.0,
    max_fraction: float | None = None,
    coating: ArrayLike | None = None,
    voids: ArrayLike | None = None,
    void_radius: ArrayLike = 0.04,
    ranges: Ranges | None = None,
) -> Shaped[Array, "*shape"]:
    """Periodic, non-overlapping straight fibers with round ends (phase 1); in the plane of a cell one voxel thick.

    Placement, nesting and the other arguments are those of `spheres`; the last fiber grows in thickness. The fraction
    within reach falls as the fibers get more slender and less aligned.

    Args:
        radius: relative to the cell's longest side.
        length: from tip to tip, relative to the longest side, and at most the shortest side.
        spread: from 0, all along `axis`, to 1, isotropic. A direction is that of a normal random vector with standard
            deviation 1 along `axis` and `spread` across it (the angular central Gaussian distribution).
        axis: the mean direction.
        orientation: in place of those two, the mean of p p^T over the fibers' directions p, or its diagonal. The cell
            meets each entry to 0.02.
    """
    shape = as_shape(shape)
    capsules = Capsules(box=box_of(shape), radius=radius, length=length, gap=gap)
    if orientation is None:
        capsules = replace(capsules, spread=spread, axis=axis_in_grid("Short fibers", shape, axis))
    elif axis != 0 or (known := concrete(spread)) is None or known.any():
        raise ValueError("Give either orientation, or spread and axis.")
    else:
        capsules = replace(capsules, orientation=as_orientation(orientation, shape))
    return particle_cell(key, shape, fraction, capsules, smooth, max_fraction, coating, voids, void_radius, ranges)
