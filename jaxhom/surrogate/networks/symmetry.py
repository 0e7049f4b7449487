"""Weight sharing that makes a network commute with the 48 symmetries of the cube.

Every channel is tagged with a direction. A symmetry moves the directions and so permutes the channels; a layer
commutes with it when the weights that it maps onto each other are one parameter. Pointwise functions and means
commute with any permutation, so the property holds for the whole network.
"""

import itertools
from functools import cache

import numpy as np

from jaxhom.materials.voigt import PAIRS

ROTATIONS = np.array(
    [
        np.eye(3, dtype=int)[list(order)] * signs
        for order in itertools.permutations(range(3))
        for signs in itertools.product((1, -1), repeat=3)
    ]
)

# Each kind of channel: one of its directions, and whether a direction differs from its opposite.
_KINDS = {
    "scalar": ((0, 0, 0), False),
    "axis": ((1, 0, 0), False),
    "edge": ((1, 1, 0), False),
    "corner": ((1, 1, 1), False),
    "knight": ((2, 1, 0), False),
    "arrow": ((1, 0, 0), True),
    "octant": ((1, 1, 1), True),
}

Layout = tuple[str, ...]
"""The channels of a layer, as a sequence of kinds. A kind takes one channel for each of its directions."""


def layout(**counts: int) -> Layout:
    return tuple(kind for kind, count in counts.items() for _ in range(count))


def _canonical(vector: np.ndarray, signed: bool) -> tuple[int, ...]:
    return tuple(vector.tolist()) if signed else max(tuple(vector.tolist()), tuple((-vector).tolist()))


@cache
def directions(kind: str) -> tuple[tuple[int, ...], ...]:
    seed, signed = _KINDS[kind]
    return tuple(sorted({_canonical(vector, signed) for vector in ROTATIONS @ seed}, reverse=True))


def width(channels: Layout) -> int:
    return sum(len(directions(kind)) for kind in channels)


def _moves(points: tuple[tuple[int, ...], ...], signed: bool) -> np.ndarray:
    """[48, points]: the position that each symmetry sends each point to."""
    position = {point: index for index, point in enumerate(points)}
    return np.array([[position[_canonical(rotation @ point, signed)] for point in points] for rotation in ROTATIONS])


@cache
def _kind_moves(kind: str) -> np.ndarray:
    return _moves(directions(kind), _KINDS[kind][1])


def permutations(channels: Layout) -> np.ndarray:
    """[48, channels]: the channel that each symmetry sends each channel to."""
    starts = np.cumsum([0] + [len(directions(kind)) for kind in channels[:-1]])
    return np.concatenate([start + _kind_moves(kind) for start, kind in zip(starts, channels, strict=True)], axis=1)


@cache
def shared_weights(size: int, inputs: Layout, outputs: Layout) -> np.ndarray:
    """[size^3 * inputs, outputs]: the parameter that each entry of a kernel `size` voxels wide takes its value from."""
    taps = _moves(tuple(itertools.product(range(1 - size, size, 2), repeat=3)), signed=True)
    rows = (taps[:, :, None] * width(inputs) + permutations(inputs)[:, None, :]).reshape(len(ROTATIONS), -1)
    first = (rows[:, :, None] * width(outputs) + permutations(outputs)[:, None, :]).min(axis=0)
    return np.unique(first, return_inverse=True)[1].reshape(first.shape).astype(np.int32)


def groups(channels: Layout) -> np.ndarray:
    """[channels]: the place in the layout that each channel belongs to."""
    return np.repeat(np.arange(len(channels)), [len(directions(kind)) for kind in channels])


@cache
def tensor_basis() -> tuple[Layout, np.ndarray]:
    """A layout and its [channels, 6, 6] Mandel tensors, which turn with the channels and span all symmetric ones."""

    def dyad(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        vector = np.array([(a[i] * b[j] + a[j] * b[i]) * (1 if i == j else 2**0.5) for i, j in PAIRS])
        return vector / np.linalg.norm(vector)

    def product(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (np.outer(a, b) + np.outer(b, a)) / 2

    unit, volume = np.eye(3), np.array([1.0, 1, 1, 0, 0, 0]) / 3**0.5
    stretch = [dyad(axis, axis) - volume / 3**0.5 for axis in unit]
    shear = [dyad(unit[axis - 1], unit[axis - 2]) for axis in range(3)]
    tensors = [product(volume, volume)]
    for left, right in (stretch, stretch), ([volume] * 3, stretch), (shear, shear):
        tensors += [product(a, b) for a, b in zip(left, right, strict=True)]
    for direction in np.array(directions("edge")):
        normal = int(np.argmin(abs(direction)))
        tensors.append(product(volume, shear[normal]) * np.prod(np.delete(direction, normal)) / 2)
    for direction in np.array(directions("corner")):
        turned = sum(np.prod(np.delete(direction, axis)) * shear[axis] for axis in range(3))
        tensors.append((np.outer(turned, turned) - sum(np.outer(part, part) for part in shear)) / 4)
    for direction in np.array(directions("knight")):
        normal, _, along = np.argsort(abs(direction))
        tensors.append(product(stretch[along], shear[normal]) * np.sign(np.prod(np.delete(direction, normal))) / 2)
    return layout(scalar=1, axis=3, edge=1, corner=1, knight=1), np.array(tensors)
