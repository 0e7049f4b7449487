"""Random geometries of many kinds, on which the general network trains.

Each kind is a periodic level function, with its sizes drawn in voxels. A cell is the part where that is lowest. These
are plain NumPy, since every cell has other sizes and would compile anew.
"""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpy.random import Generator
from scipy.spatial.transform import Rotation

Shape = tuple[int, ...]

# The shares of cells that have their phases swapped, and that have a rough surface as a scan has.
_SWAPPED, _ROUGH = 0.3, 0.3
_MOST_PARTICLES = 300


def blobs(rng: Generator, shape: Shape) -> np.ndarray:
    return _field(rng, shape, _between(rng, 1.0, 5.0), _stretch(rng, shape, 2.0))


def sheets(rng: Generator, shape: Shape) -> np.ndarray:
    return abs(_field(rng, shape, _between(rng, 2.0, 6.0), _stretch(rng, shape, 1.7)) - rng.uniform(0, 0.6))


def struts(rng: Generator, shape: Shape) -> np.ndarray:
    """Along the lines where two fields vanish. Where one counts less, the struts flatten into pierced plates."""
    length, stretch = _between(rng, 1.5, 5.0), _stretch(rng, shape, 1.7)
    return np.hypot(_field(rng, shape, length, stretch), rng.uniform(0.3, 1) * _field(rng, shape, length, stretch))


def foams(rng: Generator, shape: Shape) -> np.ndarray:
    """The walls of Voronoi grains, their edges, or something between."""
    count = _count(rng, shape, 4.0, 10.0, 1.0)
    # Two copies of one seed also have a wall between them, so a small cell is seeded beyond its faces.
    copies = np.array(list(np.ndindex(*(1 + (n > 1) for n in shape)))) * shape
    offsets, stretch = _offsets(rng.uniform(0, shape, (count, 3)), shape), _stretch(rng, shape, 1.3)
    images = np.concatenate(
        [offsets - np.sign(offsets) * copy.astype(np.float32) for copy in copies[: 8 - 7 * (count > 8)]]
    )
    first, second, third = np.partition(_norm(images @ stretch), (0, 1, 2), axis=0)[:3]
    return second - first + np.clip(rng.uniform(-0.5, 1.5), 0, 1) * (third - second)


def particles(rng: Generator, shape: Shape) -> np.ndarray:
    """Overlapping ellipsoids, from platelets to needles, aligned or not."""
    count, aspect, aligned = _count(rng, shape, 1.8, 9.0, 0.3), _between(rng, 1, 3), rng.random() < 0.3
    forms = np.stack([_stretch(rng, shape, aspect) for _ in range(1 if aligned else count)])
    sizes = np.exp(rng.uniform(0, 0.3) * rng.standard_normal((count, 1, 1, 1), np.float32))
    return (_norm(_offsets(rng.uniform(0, shape, (count, 3)), shape) @ forms[:, None, None]) / sizes).min(0)


def packings(rng: Generator, shape: Shape) -> np.ndarray:
    """Balls or discs, pushed apart so that many nearly touch."""
    count, sides = _count(rng, shape, 2.0, 9.0, 0.3), np.array(shape)
    free, sizes = sides > 1, np.exp(rng.choice([0, 0.25]) * rng.standard_normal(count))
    ball = [2, np.pi, 4.19][free.sum() - 1]
    radii = sizes * (rng.uniform(0.2, 0.7) * sides.prod() / (ball * sizes ** free.sum()).sum()) ** (1 / free.sum())
    centers = rng.uniform(0, shape, (count, 3)) * free
    for _ in range(25):
        apart = centers[:, None] - centers
        distance = _norm(apart := apart - sides * np.round(apart / sides)) + 1e-9
        centers += (np.maximum(radii[:, None] + radii - distance, 0)[..., None] * apart / distance[..., None]).sum(
            1
        ) / 2
    return (_norm(_offsets(centers, shape)) / radii[:, None, None, None]).min(0)


def rods(rng: Generator, shape: Shape) -> np.ndarray:
    """Overlapping straight rods: isotropic, in a plane as in felt, or nearly aligned."""
    count, sides = _count(rng, shape, 2.5, 7.0, 0.3), np.array(shape)
    spread = [np.ones(3), np.array([1, 1, 0.2]), np.array([1, 0.2, 0.2])][rng.integers(3)]
    turned = rng.standard_normal((count, 3)) * spread @ _turn(rng, shape) * (sides > 1) + 1e-9
    direction = (turned / _norm(turned)[:, None]).astype(np.float32)[:, None, None, None]
    offsets = _offsets(rng.uniform(0, shape, (count, 3)), shape)
    reach = np.float32(rng.uniform(0.25, 0.6) * sides.max())
    along = np.clip((offsets * direction).sum(-1, keepdims=True), -reach, reach)
    return _norm(offsets - along * direction).min(0)


def boxes(rng: Generator, shape: Shape) -> np.ndarray:
    """Bricks, bars and plates along the grid."""
    count = _count(rng, shape, 4.0, 12.0, 0.3)
    weights = rng.uniform(0.3, 1, (count, 3)) * (rng.random((count, 3)) > rng.uniform(0, 0.6))
    weights[np.arange(count), rng.choice(np.flatnonzero(np.array(shape) > 1), count)] = 1
    return (abs(_offsets(rng.uniform(0, shape, (count, 3)), shape)) * weights[:, None, None, None]).max(-1).min(0)


KINDS = {kind.__name__: kind for kind in (blobs, sheets, struts, foams, particles, packings, rods, boxes)}


def cell_of(
    kind: Callable[[Generator, Shape], np.ndarray], key: Any, shape: Shape, fraction: float, *, smooth: bool
) -> np.ndarray:
    """About this `fraction` of phase 1, in labels, or in shares that fall from 1 to 0 across a voxel."""
    rng, shape = np.random.default_rng(np.asarray(jax.random.key_data(key))), (*shape, 1)[:3]
    level = kind(rng, shape) * (-1 if rng.random() < _SWAPPED else 1)
    steps = np.stack([np.maximum(*(abs(np.roll(level, k, axis) - level) for k in (-1, 1))) for axis in range(3)], -1)
    slope = _norm(steps) + 1e-6
    if rng.random() < _ROUGH:
        level = level + rng.uniform(0.1, 0.6) * slope * _field(rng, shape, _between(rng, 0.4, 1.5), np.eye(3))
    inside = np.quantile(level, fraction) - level
    return np.clip(0.5 + inside / slope, 0, 1) if smooth else inside >= 0


def _between(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def _norm(vectors: np.ndarray) -> np.ndarray:
    return np.sqrt(np.einsum("...i,...i", vectors, vectors))


def _count(rng: Generator, shape: Shape, least: float, most: float, fraction: float) -> int:
    """How many balls of a radius between `least` and `most` fill this fraction of the cell."""
    across = 1.61 * _between(rng, least, most)
    return int(np.clip(rng.poisson(fraction * np.prod([n / across for n in shape if n > 1])), 1, _MOST_PARTICLES))


def _turn(rng: Generator, shape: Shape) -> np.ndarray:
    """A rotation within the cell's own dimensions. A third of them keep the grid's axes, as specimens often do."""
    flat = np.array(shape) == 1
    if flat.any():
        return Rotation.from_rotvec(rng.uniform(0, np.pi) * np.eye(3)[flat.argmax()]).as_matrix()
    return np.eye(3) if rng.random() < 1 / 3 else Rotation.from_quat(rng.standard_normal(4)).as_matrix()


def _stretch(rng: Generator, shape: Shape, most: float) -> np.ndarray:
    """A map that keeps volumes and stretches each of three directions by up to about `most`."""
    logs = rng.uniform(-1, 1, 3) * np.log(most)
    return (_turn(rng, shape) * np.exp(logs - logs.mean())).astype(np.float32)


def _field(rng: Generator, shape: Shape, length: float, stretch: np.ndarray) -> np.ndarray:
    """A Gaussian field of unit variance. Its spectrum is a bell around 0, or a shell, which gives even sizes."""
    waves = np.stack(np.meshgrid(*(2 * np.pi * np.fft.fftfreq(n) for n in shape), indexing="ij"), -1)
    k, shell = _norm(waves @ stretch) * length, rng.choice([0, rng.uniform(0.5, 1.5)])
    exponent = np.where(k > 0, (k - shell) ** 2 / (4 if shell == 0 else 0.7), np.inf)
    spectrum = np.fft.fftn(rng.standard_normal(shape)) * np.exp(exponent.min() - exponent)
    field = np.fft.ifftn(spectrum).real
    return field / field.std()


def _offsets(centers: np.ndarray, shape: Shape) -> np.ndarray:
    """[centers, x, y, z, 3]: from the nearest copy of each center to each voxel."""
    offsets = np.empty((len(centers), *shape, 3), np.float32)
    for axis, n in enumerate(shape):
        line = (np.arange(n) - centers[:, axis, None] + n / 2) % n - n / 2
        offsets[..., axis] = np.expand_dims(line * (n > 1), [1 + other for other in range(3) if other != axis])
    return offsets
