"""Regular arrays of parallel fibers: square or rectangular, and hexagonal."""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Shaped

from jaxhom._base.tracing import concrete, with_its_rule
from jaxhom.geometry.checks import Shape, as_fraction, as_number, as_shape, cross_section, flagged, generator, grid_of
from jaxhom.geometry.voxels.discs import cover
from jaxhom.geometry.voxels.levels import bisect
from jaxhom.geometry.voxels.phases import Phases, as_phases, label_phases, require_room

# By how much the sides of a hexagonal array may miss their ratio, if that is more than a voxel.
DISTORTION = 0.02


class Section(NamedTuple):
    """A cross-section with a fiber at its center and, if `staggered`, one at its corners."""

    voxels: Shape
    pixel: tuple[float, ...] = (1.0, 1.0)  # its longer side is the unit of length
    staggered: bool = False

    @property
    def sides(self) -> list[float]:
        return [count * size for count, size in zip(self.voxels, self.pixel, strict=True)]

    @property
    def densest(self) -> float:
        """The largest fraction. Staggered fibers do not merge."""
        a, b = self.sides
        return 2 * math.pi * min(a / 2, b / 2, math.hypot(a, b) / 4) ** 2 / (a * b) if self.staggered else 1.0


@generator
def fiber(
    shape: Sequence[int],
    fraction: ArrayLike,
    *,
    smooth: bool = False,
    axis: int = 0,
    coating: ArrayLike | None = None,
    voids: ArrayLike | None = None,
) -> Shaped[Array, "*shape"]:
    """One centered circular fiber (phase 1) along `axis`.

    Once the fiber meets its periodic neighbors (above pi/4 in a square) it merges with them, and its radius still
    gives the fraction asked for, up to 1.

    Args:
        shape: voxels per side. A 2D shape is the cross-section, whatever `axis` is.
        fraction: volume fraction of the fiber; may be traced.
        smooth: return the exact share of each voxel that the fiber covers, not the label at its center.
        axis: direction of the fiber.
        coating: thickness of a layer around the fiber (phase 2), relative to the section's longer side; may be traced.
        voids: volume fraction of round channels midway between the fibers; may be traced. They take the next label.
    """
    shape = as_shape(shape)
    plane = cross_section(shape, axis)
    return _array_cell(shape, plane, Section(grid_of(plane)), fraction, smooth, coating, voids)


@generator
def hexagonal(
    shape: Sequence[int],
    fraction: ArrayLike,
    *,
    smooth: bool = False,
    axis: int = 0,
    spacing: Sequence[float] | None = None,
    coating: ArrayLike | None = None,
    voids: ArrayLike | None = None,
) -> Shaped[Array, "*shape"]:
    """A hexagonal array of circular fibers (phase 1) along `axis`: one at the center and one at the corners.

    The sides of the cross-section must be as 1 to sqrt(3), to 2 % or a voxel, as in (1, 30, 52). The fibers touch at a
    fraction of 0.907, which is the most. The other arguments are those of `fiber`.

    Args:
        spacing: the voxel's size along each axis, to give the solver too. (1, 1, sqrt(3)) makes (1, n, n) exact.
    """
    shape = as_shape(shape)
    plane = cross_section(shape, axis)
    sizes = [1.0] * 3 if spacing is None else spacing
    if np.shape(sizes) not in ((3,), (len(shape),)):
        raise ValueError(f"spacing is the voxel's size along x, y and z, not {spacing!r}.")
    pixel = [as_number("Each spacing", size) for size, side in zip(sizes, plane, strict=False) if side > 1]
    section = Section(grid_of(plane), tuple(size / max(pixel) for size in pixel), staggered=True)
    short, long = sorted(section.sides)
    if abs(long - math.sqrt(3) * short) > max(1, DISTORTION * long):
        side = min(section.voxels)
        raise ValueError(
            f"A hexagonal array needs a cross-section with sides of 1 to 1.732, but shape {shape} gives 1 to "
            f"{long / short:.3f}. Use {side} by {round(math.sqrt(3) * side)} voxels, or a spacing of that ratio."
        )
    if (asked := concrete(as_fraction(fraction))) is not None and asked > section.densest + 1e-6:
        raise ValueError(f"fraction={asked:g} is above the {section.densest:.4f} at which the fibers touch. Lower it.")
    return _array_cell(shape, plane, section, fraction, smooth, coating, voids)


def _array_cell(
    shape: Shape,
    plane: Shape,
    section: Section,
    fraction: ArrayLike,
    smooth: bool,
    coating: ArrayLike | None,
    voids: ArrayLike | None,
) -> Array:
    phases = as_phases(coating, voids, smooth, max(section.sides))
    as_shape(plane, fields=6 if phases.wanted else 1)
    cell, matrix = _array(as_fraction(fraction), phases, shape, plane, section, bool(smooth))
    require_room(voids, matrix, math.prod(plane))
    return cell


@partial(jax.jit, static_argnums=(2, 3, 4, 5))
def _array(
    fraction: Array, phases: Phases, shape: Shape, plane: Shape, section: Section, smooth: bool
) -> tuple[Array, Array]:
    """The cell, and the fraction that was left for voids."""
    matrix = 1 - fraction
    if smooth:
        cell = with_its_rule(partial(_shares, section), fraction)
    elif phases.wanted:
        cell, matrix = _with_phases(section, *jax.lax.stop_gradient((fraction, phases)))
    else:
        cell = (_squared_distance(section, _centers(section), fraction) < _squared_radius(section, fraction)) & (
            fraction > 0
        )
    valid = (fraction >= 0) & (fraction <= section.densest + 1e-6 * section.staggered)
    return jnp.broadcast_to(flagged(cell, valid).reshape(plane), shape), matrix


def _with_phases(section: Section, fraction: Array, phases: Phases) -> tuple[Array, Array]:
    a, b = section.sides
    surface = jnp.sqrt(_squared_distance(section, _centers(section), fraction))
    surface -= jnp.sqrt(_squared_radius(section, fraction))
    coated = surface if phases.coating is None else surface - phases.coating * max(a, b)
    # The points that lie farthest from the fibers.
    gaps = [(a / 2, b / 2)]
    if section.staggered:
        gaps = [(0, b / 3), (a / 2, b / 6)] if a < b else [(a / 3, 0), (a / 6, b / 2)]
    return label_phases(surface, coated, fraction, phases, lambda *_: _squared_distance(section, gaps, fraction))


def _centers(section: Section) -> list[tuple[float, float]]:
    a, b = section.sides
    return [(0, 0), (a / 2, b / 2)] if section.staggered else [(0, 0)]


def _offsets(section: Section, like: Array) -> tuple[Array, Array]:
    """Distances of the voxel centers from the two planes of symmetry, in voxels."""
    x, y = (jnp.abs(jnp.arange(side, dtype=like.dtype) - (side - 1) / 2) for side in section.voxels)
    return x[:, None], y[None, :]


def _squared_distance(section: Section, points: Sequence[tuple[float, float]], like: Array) -> Float[Array, "x y"]:
    """From each voxel's center to the nearest of `points` in the first quadrant, or of their mirror images."""
    (x, y), (width, height) = _offsets(section, like), section.pixel
    return jnp.stack([(x * width - p) ** 2 + (y * height - q) ** 2 for p, q in points]).min(axis=0)


def _cover_pixels(section: Section, squared_radius: Array) -> tuple[Array, Array]:
    """`cover` of each pixel, mirrored into the first quadrant. One on a plane of symmetry is its own half."""
    (x, y), (width, height), (a, b) = _offsets(section, squared_radius), section.pixel, section.sides
    x0, x1 = jnp.maximum(x - 0.5, 0) * width, (x + 0.5) * width
    y0, y1 = jnp.maximum(y - 0.5, 0) * height, (y + 0.5) * height
    shares, rate = cover(squared_radius, (x0, x1, y0, y1))
    if not section.staggered:
        return shares, rate
    corner_shares, corner_rate = cover(squared_radius, (a / 2 - x1, a / 2 - x0, b / 2 - y1, b / 2 - y0))
    return shares + corner_shares, rate + corner_rate


def _cover_section(section: Section, squared_radius: Array) -> tuple[Array, Array]:
    a, b = section.sides
    share, rate = cover(squared_radius, (0.0, a / 2, 0.0, b / 2))
    return (2 * share, 2 * rate) if section.staggered else (share, rate)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _squared_radius(section: Section, fraction: Float[Array, ""]) -> Float[Array, ""]:
    corner = sum(side**2 for side in section.sides) / 4
    steps = jnp.finfo(fraction.dtype).nmant + 12
    _, high = bisect(lambda squared: _cover_section(section, squared)[0], fraction, 0, corner, steps)
    return high


@_squared_radius.defjvp
def _squared_radius_jvp(section: Section, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    squared = with_its_rule(partial(_squared_radius, section), *primals)
    return squared, tangents[0] / _cover_section(section, squared)[1]


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _shares(section: Section, fraction: Float[Array, ""]) -> Float[Array, "x y"]:
    shares, _ = _cover_pixels(section, _squared_radius(section, fraction))
    return jnp.where(fraction > 0, jnp.clip(shares, 0, 1), 0)


@_shares.defjvp
def _shares_jvp(section: Section, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # New fiber spreads evenly along the arc. At 0 and 1 the arc has no length, so its limit is taken from inside.
    margin = 16 * jnp.finfo(primals[0].dtype).eps
    inside = jnp.clip(primals[0], float(margin), float(1 - margin))
    _, rate = _cover_pixels(section, with_its_rule(partial(_squared_radius, section), inside))
    return with_its_rule(partial(_shares, section), *primals), tangents[0] * rate / rate.mean()
