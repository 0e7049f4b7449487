"""What is measured of a cell before any learned layer: its two-point statistics and its contacts."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom.materials.voigt import BULK, PAIRS
from jaxhom.solver.devices.xla import fenced, one_by_one
from jaxhom.surrogate.networks.stencils import contact_maps
from jaxhom.surrogate.networks.symmetry import directions

LINE_KINDS = ("axis", "edge", "corner")
LINES = np.array([direction for kind in LINE_KINDS for direction in directions(kind)])
LAGS = (1, 2, 4)

_HIGHEST = jax.lax.Precision.HIGHEST
# How often x, y and z occur in each entry of a fully symmetric tensor of fourth order, as a 6x6.
_POWERS = np.array([[np.bincount(row + column, minlength=3) for column in PAIRS] for row in PAIRS])
_NO_DIRECTION = (BULK + np.diag([2.0, 2, 2, 1, 1, 1])) / 15
# A variance that keeps ratios finite in a uniform cell, and that no cell with a particle notices.
_FLOOR = 1e-7


class Statistics(NamedTuple):
    """Means over a cell. None of them changes when the cell is tiled.

    Attributes:
        grayness: 0 for a binary cell, 1 for a uniform mixture.
        moments: <n n n n> over the directions of the cell's waves, weighted by their power.
        variogram: 1 - autocorrelation, at each of `LAGS` steps along each of `LINES`.
        contacts: the density of each stencil's pattern.
        curvature: particles less holes for each voxel, in the sections normal to the three axes together.
    """

    fraction: Float[Array, ""]
    grayness: Float[Array, ""]
    moments: Float[Array, "6 6"]
    variogram: Float[Array, "lags lines"]
    contacts: Float[Array, " channels"]
    curvature: Float[Array, ""]


@jax.custom_jvp
def describe(cell: Float[Array, "x y z"]) -> tuple[Statistics, Float[Array, "x/4 y/4 z/4 channels"]]:
    """The statistics and contact maps of a cell of fractions."""
    return one_by_one(_describe)(cell)


# The loop that `one_by_one` makes of a batch has no reverse mode, so derivatives go around it.
describe.defjvp(lambda primals, tangents: jax.jvp(_describe, primals, tangents))


def _describe(cell: Array) -> tuple[Statistics, Array]:
    maps, fraction = contact_maps(cell), cell.mean()
    waves = [np.fft.fftfreq(size) for size in cell.shape[:2]] + [np.fft.rfftfreq(cell.shape[2])]
    spectrum = jnp.fft.rfftn(cell - fraction)
    mirrored = np.where(waves[2] % 0.5 == 0, 1, 2) / cell.size**2
    power = (spectrum.real**2 + spectrum.imag**2) * mirrored.astype(cell.dtype)
    variance, variogram = _variogram(power, waves)
    grayness = 1 - (variance + _FLOOR) / (fraction * (1 - fraction) + _FLOOR)
    contacts, curvature = maps.mean((0, 1, 2)), _curvature(jax.lax.stop_gradient(cell))
    return Statistics(fraction, grayness, _moments(power, waves), variogram, contacts, curvature), maps


def _curvature(cell: Array) -> Array:
    """Euler's number from squares of four voxels: a quarter for each convex corner, less one for each concave one."""
    padded = fenced(lambda: jnp.pad(cell, (0, 1), mode="wrap"))
    total = jnp.zeros_like(cell)
    for normal in range(3):
        corners = [offset for offset in np.ndindex(2, 2, 2) if not offset[normal]]
        square = [jax.lax.slice(padded, offset, np.add(offset, cell.shape).tolist()) for offset in corners]
        total += (reduce(jnp.maximum, square) + reduce(jnp.minimum, square)) / 2 - sum(square) / 4
    return fenced(lambda: total).mean()


def _transform(values: Array, factors: list[np.ndarray]) -> Array:
    """Sums of `values` against every product of one row for each axis."""
    return jnp.einsum("xyz,ax,by,cz->abc", values, *factors, precision=_HIGHEST)


def _variogram(power: Array, waves: list[np.ndarray]) -> tuple[Array, Array]:
    shifts = np.array(sorted({sign * lag for lag in LAGS for sign in (-1, 0, 1)}))
    dtype = jnp.result_type(power.dtype, jnp.complex64)
    covariance = _transform(power, [np.exp(2j * np.pi * np.outer(shifts, k)).astype(dtype) for k in waves]).real
    variance = covariance[(len(shifts) // 2,) * 3]
    shifted = covariance[*np.searchsorted(shifts, np.multiply.outer(LAGS, LINES)).transpose(2, 0, 1)]
    return variance, (variance - shifted) / (variance + _FLOOR)


def _moments(power: Array, waves: list[np.ndarray]) -> Array:
    """With the wave vectors of the rotated scheme, every product of whose components separates by axis."""
    sines = [np.sin(np.pi * k).astype(power.dtype) for k in waves]
    cosines = [np.where(abs(k) == 0.5, 0, np.cos(np.pi * k)).astype(power.dtype) for k in waves]
    (sx, sy, sz), (cx, cy, cz) = (jnp.ix_(*(part**2 for part in parts)) for parts in (sines, cosines))
    square = sx * cy * cz + cx * sy * cz + cx * cy * sz
    weight = jnp.where(square > 0, 1 / jnp.maximum(square, 1e-15) ** 2, 0)
    factors = [np.stack([s**p * c ** (4 - p) for p in range(5)]) for s, c in zip(sines, cosines, strict=True)]
    moments = _transform(power * weight, factors)[*_POWERS.transpose(2, 0, 1)]
    moments = moments + (_FLOOR**2 * _NO_DIRECTION).astype(power.dtype)
    return moments / moments[:3, :3].sum()
