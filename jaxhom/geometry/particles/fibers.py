"""Equal, parallel, endless fibers at random."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Shaped

from jaxhom.geometry.checks import as_shape, cross_section, generator
from jaxhom.geometry.particles.capsules import Capsules
from jaxhom.geometry.particles.cell import particle_cell
from jaxhom.geometry.particles.sizes import Ranges, box_of


@generator
def fibers(
    key: Array,
    shape: Sequence[int],
    fraction: ArrayLike,
    radius: ArrayLike = 0.1,
    *,
    smooth: bool = False,
    axis: int = 0,
    gap: ArrayLike = 0.0,
    max_fraction: float | None = None,
    coating: ArrayLike | None = None,
    voids: ArrayLike | None = None,
    void_radius: ArrayLike = 0.04,
    ranges: Ranges | None = None,
) -> Shaped[Array, "*shape"]:
    """Periodic, non-overlapping circular fibers (phase 1) along `axis`.

    Placement, nesting and the other arguments are those of `spheres`. Adsorption jams near 0.53, and rearrangement
    goes on to 0.6, or to `max_fraction`. Lengths are relative to the longer side of the cross-section, and voids are
    channels along the fibers. A 2D shape is the cross-section, whatever `axis` is.
    """
    shape = as_shape(shape)
    section = cross_section(shape, axis)
    discs = Capsules(box=box_of(section), radius=radius, gap=gap)
    cell = particle_cell(key, section, fraction, discs, smooth, max_fraction, coating, voids, void_radius, ranges)
    return jnp.broadcast_to(cell, shape)
