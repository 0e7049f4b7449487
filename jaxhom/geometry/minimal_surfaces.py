"""Triply periodic minimal surfaces, in their usual approximations by a few Fourier terms."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Shaped

from jaxhom.geometry.checks import Shape, as_choice, as_fraction, as_shape, generator, require_solid
from jaxhom.geometry.voxels.levels import labels_at, ramp, shares_at
from jaxhom.geometry.voxels.windows import Vector, voxel_centers


class Surface(NamedTuple):
    """The zeros of `height(sin, cos, cos2)`: sines and cosines of x, y and z, and cosines of twice them."""

    height: Callable[[Vector, Vector, Vector], Array]
    peak: float  # of the absolute height


def _cyclic(term: Callable[[int, int, int], Array]) -> Array:
    return term(2, 0, 1) + term(0, 1, 2) + term(1, 2, 0)


SURFACES = {
    "gyroid": Surface(lambda s, c, _: _cyclic(lambda x, y, z: s[x] * c[y]), 1.5),
    "primitive": Surface(lambda s, c, _: c[0] + c[1] + c[2], 3),
    "diamond": Surface(lambda s, c, _: s[0] * s[1] * s[2] + _cyclic(lambda x, y, z: s[x] * c[y] * c[z]), math.sqrt(2)),
    "iwp": Surface(lambda s, c, c2: _cyclic(lambda x, y, z: 2 * c[x] * c[y] - c2[z]), 5),
    "neovius": Surface(lambda s, c, _: 3 * (c[0] + c[1] + c[2]) + 4 * c[0] * c[1] * c[2], 13),
    "frd": Surface(lambda s, c, c2: 4 * c[0] * c[1] * c[2] - _cyclic(lambda x, y, z: c2[x] * c2[y]), 7),
    "fischer_koch": Surface(lambda s, c, c2: _cyclic(lambda x, y, z: c2[x] * s[y] * c[z]), 1.5),
}
SYNONYMS = {
    **dict.fromkeys(["g", "schoeng"], "gyroid"),
    **dict.fromkeys(["p", "schwarz", "schwarzp", "schwarzprimitive"], "primitive"),
    **dict.fromkeys(["d", "schwarzd", "schwarzdiamond"], "diamond"),
    **dict.fromkeys(["s", "fks", "fischerkochs"], "fischer_koch"),
    "schoeniwp": "iwp",
    "schoenfrd": "frd",
}


@generator
def minimal_surface(
    shape: Sequence[int], fraction: ArrayLike, surface: str = "gyroid", *, sheet: bool = False, smooth: bool = False
) -> Shaped[Array, "*shape"]:
    """One period of a minimal surface f = 0 along each side, as a network f < level or a sheet |f| < level (phase 1).

    Args:
        shape: voxels per side; three sides of at least 4.
        fraction: volume fraction of phase 1, which sets the level; may be traced.
        surface: "gyroid", "primitive" (Schwarz P), "diamond" (Schwarz D), "iwp", "neovius", "frd" or "fischer_koch".
        sheet: thicken the surface into a wall. Otherwise one side of it is filled.
        smooth: return the share of each voxel in phase 1, not the label at its center.
    """
    shape, surface = as_shape(shape, fields=6), as_choice("surface", surface, SURFACES, SYNONYMS)
    require_solid(f"The {surface} surface", shape)
    return _minimal_surface(as_fraction(fraction), shape, SURFACES[surface], bool(sheet), bool(smooth))


def gyroid(
    shape: Sequence[int], fraction: ArrayLike, *, smooth: bool = False, sheet: bool = False
) -> Shaped[Array, "*shape"]:
    """The `minimal_surface` sin x cos y + sin y cos z + sin z cos x = 0, as a network or a sheet (phase 1)."""
    return minimal_surface(shape, fraction, "gyroid", sheet=sheet, smooth=smooth)


@partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _minimal_surface(fraction: Array, shape: Shape, surface: Surface, sheet: bool, smooth: bool) -> Array:
    def height_at(*angles: Array) -> Array:
        sin, cos = [jnp.sin(angle) for angle in angles], [jnp.cos(angle) for angle in angles]
        return surface.height(sin, cos, [jnp.cos(2 * angle) for angle in angles])

    steps = [2 * math.pi / side for side in shape]
    angles = [center * step for center, step in zip(voxel_centers(shape, fraction.dtype), steps, strict=True)]
    height = height_at(*angles)
    if not smooth:
        # The lopsided bracket never tries the level 0, where round-off would part voxels that symmetry makes equal.
        return labels_at(jnp.abs(height) if sheet else height, fraction, -surface.peak - 0.1, surface.peak + 0.2)

    def rise(axis: int) -> Array:
        along = [jnp.full_like(angle, other == axis) for other, angle in enumerate(angles)]
        return steps[axis] * jax.jvp(height_at, angles, along)[1]

    # How much the height varies over a voxel. At its extremes the gradient vanishes and curvature takes over.
    width = jnp.sqrt(sum(rise(axis) ** 2 for axis in range(3)) + (max(steps) ** 2 / 4 * (surface.peak / 1.5)) ** 2)
    bound = surface.peak + width.max()

    def network(level: Array) -> Array:
        return ramp((level - height) / width)

    if sheet:
        # Both faces of a wall may cut one voxel.
        return shares_at(lambda level: network(level) - network(-level), fraction, 0, bound)
    return shares_at(network, fraction, -bound, bound)
