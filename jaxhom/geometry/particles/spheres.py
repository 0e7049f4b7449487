"""Equal spheres at random."""

from collections.abc import Sequence

from jax.typing import ArrayLike
from jaxtyping import Array, Shaped

from jaxhom.geometry.checks import as_shape, generator
from jaxhom.geometry.particles.capsules import Capsules
from jaxhom.geometry.particles.cell import particle_cell
from jaxhom.geometry.particles.sizes import Ranges, box_of


@generator
def spheres(
    key: Array,
    shape: Sequence[int],
    fraction: ArrayLike,
    radius: ArrayLike = 0.1,
    *,
    smooth: bool = False,
    gap: ArrayLike = 0.0,
    max_fraction: float | None = None,
    coating: ArrayLike | None = None,
    voids: ArrayLike | None = None,
    void_radius: ArrayLike = 0.04,
    ranges: Ranges | None = None,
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
        coating: thickness of a layer around each sphere (phase 2), relative to the longest side; may be traced.
        voids: volume fraction of round voids, cut from the matrix; may be traced. They take the next free label.
        void_radius: relative to the longest side; may be traced.
        ranges: the lowest and highest value of options that will vary, such as {"radius": (0.08, 0.12)}. Within them
            sizes may be traced, nothing compiles anew, and particles move only as far as they must.

    Raises:
        ValueError: the fraction is out of reach. Where that is traced, the cell is all -1, or NaN if smooth.
    """
    shape = as_shape(shape)
    balls = Capsules(box=box_of(shape), radius=radius, gap=gap)
    return particle_cell(key, shape, fraction, balls, smooth, max_fraction, coating, voids, void_radius, ranges)
