"""Equal short fibers at random, from aligned to isotropic."""

from collections.abc import Sequence

from jax.typing import ArrayLike
from jaxtyping import Array, Shaped

from jaxhom.geometry.checks import as_integer, as_number, as_shape
from jaxhom.geometry.particles.cell import describe, packed_cell


def short_fibers(
    key: Array,
    shape: Sequence[int],
    fraction: ArrayLike,
    radius: float = 0.05,
    length: float = 0.4,
    *,
    spread: float = 0.0,
    axis: int = 0,
    smooth: bool = False,
    gap: float = 0.0,
    max_fraction: float | None = None,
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
    """
    shape = as_shape(shape)
    capsules = describe(shape, radius, gap, length)
    spread = as_number("spread", spread, zero=True, highest=1)
    if shape[as_integer("axis", axis, 0, len(shape) - 1)] == 1:
        raise ValueError(f"Short fibers cannot run along axis={axis}: shape {shape} is one voxel thick there.")
    stretch = tuple(1.0 if other == axis else spread for other, side in enumerate(shape) if side > 1)
    return packed_cell(key, shape, fraction, capsules, smooth=smooth, max_fraction=max_fraction, stretch=stretch)
