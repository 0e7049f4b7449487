"""A voxel image, and the steps from a scan to a periodic cell."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

_OTSU_BINS = 4096
# An image with more values than this, few of which have a material, is taken for a gray scan.
MAX_LABELS = 20


@dataclass(frozen=True, eq=False)
class Image:
    """Voxel values `cell[x, y, z]` and a voxel's edge lengths. Each method returns a new image."""

    cell: np.ndarray
    spacing: tuple[float, float, float] = (1.0, 1.0, 1.0)

    def __post_init__(self) -> None:
        cell = np.asarray(self.cell)
        if cell.ndim not in (2, 3) or cell.size == 0:
            raise ValueError(f"An image has two or three axes and at least one voxel, not shape {cell.shape}.")
        lengths = np.asarray(self.spacing, float)
        if lengths.shape not in ((), (3,)) or not np.all(np.isfinite(lengths) & (lengths > 0)):
            raise ValueError(f"The spacing is {self.spacing}. Give one or three positive lengths with --spacing.")
        object.__setattr__(self, "cell", np.atleast_3d(cell))
        object.__setattr__(self, "spacing", tuple(np.broadcast_to(lengths, 3).tolist()))

    def crop(self, bounds: Sequence[Sequence[int | None]]) -> "Image":
        """The voxels start <= index < stop, for one (start, stop) per axis. None is the image's edge."""
        if len(bounds) != 3 or any(len(pair) != 2 for pair in bounds):
            raise ValueError("A crop needs a start and a stop for each of x, y and z, such as --crop 0:64,0:64,10:74.")
        window = []
        for axis, size, (first, last) in zip("xyz", self.cell.shape, bounds, strict=True):
            start, stop = first or 0, size if last is None else last
            if not 0 <= start < stop <= size:
                raise ValueError(f"The crop {start}:{stop} along {axis} is empty or leaves the image's 0:{size}.")
            window.append(slice(start, stop))
        return Image(self.cell[tuple(window)].copy(), self.spacing)

    def threshold(self, level: float | Sequence[float] | Literal["otsu"]) -> "Image":
        """Label 0 below `level` and 1 from it upward. Several ascending levels give labels 0, 1, 2 and so on."""
        if isinstance(level, str) and level.casefold() != "otsu":
            raise ValueError(f"The threshold {level!r} is neither a number nor 'otsu'.")
        levels = np.atleast_1d(np.asarray(otsu_level(self.cell) if isinstance(level, str) else level, float))
        low, high = self.cell.min(), self.cell.max()
        if not (levels.size and np.all(np.diff(levels) > 0) and low < levels[0] and levels[-1] <= high):
            raise ValueError(
                f"The threshold {', '.join(f'{value:g}' for value in levels)} does not divide the gray values, "
                f"which run from {low:g} to {high:g}. Give ascending levels inside that range, or 'otsu'."
            )
        labels = np.zeros(self.cell.shape, np.min_scalar_type(levels.size))
        for value in levels.tolist():
            labels += self.cell >= value
        return Image(labels, self.spacing)

    def downsample(self, factor: int) -> "Image":
        """The same volume on a grid `factor` times as coarse. Floats are averaged; labels are sampled.

        Sampling at the coarse voxels' centers keeps the fractions on average; a majority vote erases thin phases.
        """
        if factor < 1 or factor != int(factor):
            raise ValueError(f"The downsampling factor is {factor}. Give a whole number, 1 or more.")
        cell, spacing = self.cell, list(self.spacing)
        for axis, fine in enumerate(self.cell.shape):
            coarse = max(fine // int(factor), 1)
            edges = np.linspace(0, fine, coarse + 1)
            if cell.dtype.kind == "f":
                covered = np.clip(edges[:, None] - np.arange(fine), 0, 1)
                weights = (np.diff(covered, axis=0) * coarse / fine).astype(cell.dtype)
                mean = np.moveaxis(np.tensordot(weights, cell, (1, axis)), 0, axis)
                cell = np.clip(mean, cell.min(), cell.max())  # Round-off must not push a fraction past 1.
            else:
                cell = cell.take(((edges[:-1] + edges[1:]) / 2).astype(int), axis)
            spacing[axis] *= fine / coarse
        return Image(cell, (spacing[0], spacing[1], spacing[2]))

    def mirror(self, axes: str = "xyz") -> "Image":
        """The image joined to its reflection along each of `axes`, so that opposite faces match."""
        if not axes or not set(axes.casefold()) <= set("xyz,"):
            raise ValueError(f"Cannot mirror along {axes!r}. Name axes among x, y and z, such as --mirror xyz.")
        sizes = zip("xyz", self.cell.shape, strict=True)
        padding = [(0, size if axis in axes.casefold() and size > 1 else 0) for axis, size in sizes]
        return Image(np.pad(self.cell, padding, mode="symmetric"), self.spacing)


def require_materials(image: Image, labels: Collection[int], name: str) -> list[int]:
    """The labels in `image`, which is called `name`. Raises unless each is among `labels`, those with a material."""
    values = np.unique(image.cell)
    is_fractions = values.dtype.kind == "f" and values[0] >= 0 and values[-1] <= 1
    present = [0, 1] if is_fractions else values.tolist()
    missing = [value for value in present if value not in labels]
    if not missing:
        return present
    if not is_fractions and (values.dtype.kind == "f" or len(missing) > MAX_LABELS):
        given = "1 material was" if len(labels) == 1 else f"{len(labels)} materials were"
        raise ValueError(
            f"{name} has {values.size} gray levels but {given} given. "
            "Segment it with --threshold VALUE or --threshold otsu."
        )
    raise ValueError(
        f"{name} has the label{'s' * (len(missing) > 1)} {', '.join(map(str, missing))} without a material. "
        f"Add one, such as --phase {missing[0]}:E=210,nu=0.3 or --phase {missing[0]}:void."
    )


def otsu_level(gray: np.ndarray) -> float:
    """The lowest value of the upper class, in the split with the largest variance between classes (Otsu, 1979)."""
    low, high = float(gray.min()), float(gray.max())
    if low == high:
        raise ValueError(f"Every voxel has the value {low:g}, so there is nothing to threshold.")
    if gray.dtype.kind != "f" and high - low < 2**16:
        counts, edges = np.histogram(gray, int(high - low) + 1, (low, high + 1))
    else:
        counts, edges = np.histogram(gray, _OTSU_BINS, (low, high))
    share = counts / counts.sum()
    below, moment = np.cumsum(share), np.cumsum(share * np.arange(share.size))
    between = (moment[-1] * below[:-1] - moment[:-1]) ** 2 / (below[:-1] * (1 - below[:-1]))
    return float(edges[np.argmax(between) + 1])
