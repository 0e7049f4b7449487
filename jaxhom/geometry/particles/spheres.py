"""Equal spheres at random."""

from collections.abc import Sequence

from jax.typing import ArrayLike
from jaxtyping import Array, Shaped

from jaxhom.geometry.checks import as_shape
from jaxhom.geometry.particles.cell import describe, packed_cell


def spheres(
    key: Array,
    shape: Sequence[int],
    fraction: ArrayLike,
    radius: float = 0.1,
    *,
    smooth: bool = False,
    gap: float = 0.0,
    max_fraction: float | None = None,
) -> Shaped[Array, "*shape"]:
    """Periodic, non-overlapping spheres (phase 1); discs in a cell one voxel thick.

    A key stands for one sequence of spheres, on any grid of the same proportions. A higher fraction takes more of
    them, and the last one grows from its center. The sequence comes from random sequential adsorption until that
    jams, near 0.35. Higher fractions, up to 0.5, take a second sequence, rearranged until it fits. Cells are nested
    on either side of this switch but not across it, unless `max_fraction` is given.

    Args:
        key: a JAX random key; may be traced.
        shape: voxels per side.
        fraction: volume fraction of the spheres; may be traced.
        radius: relative to the cell's longest side.
        smooth: return the share of each voxel in a sphere, not the label at its center.
        gap: least distance between two surfaces, relative to the longest side.
        max_fraction: take every fraction up to this one from one sequence: the adsorbed one if it gets that far, or
            else one rearranged for this fraction, which may exceed 0.5.

    Raises:
        ValueError: the fraction is out of reach. Where that is traced, the cell is all -1, or NaN if smooth.
    """
    shape = as_shape(shape)
    return packed_cell(key, shape, fraction, describe(shape, radius, gap), smooth=smooth, max_fraction=max_fraction)
