"""Equal, parallel, endless fibers at random."""

from collections.abc import Sequence

import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Shaped

from jaxhom.geometry.checks import as_shape, cross_section
from jaxhom.geometry.particles.cell import describe, packed_cell


def fibers(
    key: Array,
    shape: Sequence[int],
    fraction: ArrayLike,
    radius: float = 0.1,
    *,
    smooth: bool = False,
    axis: int = 0,
    gap: float = 0.0,
    max_fraction: float | None = None,
) -> Shaped[Array, "*shape"]:
    """Periodic, non-overlapping circular fibers (phase 1) along `axis`.

    Placement, nesting and the other arguments are those of `spheres`. Adsorption jams near 0.53, and rearrangement
    goes on to 0.6, or to `max_fraction`. `radius` and `gap` are relative to the longer side of the cross-section.
    A 2D shape is the cross-section, whatever `axis` is.
    """
    shape = as_shape(shape)
    section = cross_section(shape, axis)
    discs = describe(section, radius, gap)
    return jnp.broadcast_to(packed_cell(key, section, fraction, discs, smooth=smooth, max_fraction=max_fraction), shape)
