"""A voxel image, and the steps from a scan to a periodic cell."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from jaxhom.io.grains import grain_materials, sources_of

_OTSU_BINS = 4096
# An image with more values than this, few of which have a material, is taken for a gray scan.
MAX_LABELS = 20


@dataclass(frozen=True, eq=False)
class Image:
    """Voxel values `cell[x, y, z]` and a voxel's edge lengths. The steps from `crop` to `mirror` return a new image.

    Attributes:
        unit: of the spacing, such as "mm" or "um", if the file gives one.
        orientations: for a polycrystal, each grain's label with the rotation of its crystal, as `jh.rotate` takes it.
        phases: for a polycrystal, each grain's label with the number of its phase; by default 1.
    """

    cell: np.ndarray
    spacing: tuple[float, float, float] = (1.0, 1.0, 1.0)
    unit: str | None = None
    orientations: Mapping[int, np.ndarray] | None = field(default=None, repr=False)
    phases: Mapping[int, int] | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        cell = np.asarray(self.cell)
        if cell.ndim not in (2, 3) or cell.size == 0:
            raise ValueError(f"An image has two or three axes and at least one voxel, not shape {cell.shape}.")
        lengths = np.asarray(self.spacing, float)
        if lengths.shape not in ((), (3,)) or not np.all(np.isfinite(lengths) & (lengths > 0)):
            raise ValueError(f"The spacing is {self.spacing}. Give one or three positive lengths with --spacing.")
        object.__setattr__(self, "cell", np.atleast_3d(cell))
        object.__setattr__(self, "spacing", tuple(np.broadcast_to(lengths, 3).tolist()))
        if self.orientations is not None and self.phases is None:
            object.__setattr__(self, "phases", dict.fromkeys(self.orientations, 1))
        if set(self.orientations or ()) != set(self.phases or ()):
            raise ValueError("An image's orientations and phases need the same labels: those of its grains.")

    def crop(self, bounds: Sequence[Sequence[int | None]]) -> "Image":
        """The voxels start <= index < stop, for one (start, stop) per axis. None is the image's edge."""
        return replace(self, cell=self.cell[crop_window(self.cell.shape, bounds)].copy())

    def threshold(self, level: float | Sequence[float] | Literal["otsu"]) -> "Image":
        """Label 0 below `level` and 1 from it upward. Several ascending levels give labels 0, 1, 2 and so on."""
        if isinstance(level, str) and level.casefold() != "otsu":
            raise ValueError(f"The threshold {level!r} is neither a number nor 'otsu'.")
        level = otsu_level(self.cell) if isinstance(level, str) else level
        levels = checked_levels(level, self.cell.min(), self.cell.max())
        return Image(thresholded(self.cell, levels), self.spacing, self.unit)

    def downsample(self, factor: int) -> "Image":
        """The same volume on a grid `factor` times as coarse. Floats are averaged; labels are sampled.

        Sampling at the coarse voxels' centers keeps the fractions on average; a majority vote erases thin phases.
        A regular pattern can fall between the samples, so a fraction that changes is warned of.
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
        if cell.dtype.kind != "f":
            _warn_of_changed_fractions(self.cell, cell)
        return replace(self, cell=cell, spacing=(spacing[0], spacing[1], spacing[2]))

    def mirror(self, axes: str = "xyz") -> "Image":
        """The image joined to its reflection along each of `axes`, so that opposite faces match."""
        if not axes or not set(axes.casefold()) <= set("xyz,"):
            raise ValueError(f"Cannot mirror along {axes!r}. Name axes among x, y and z, such as --mirror xyz.")
        sizes = zip("xyz", self.cell.shape, strict=True)
        padding = [(0, size if axis in axes.casefold() and size > 1 else 0) for axis, size in sizes]
        return replace(self, cell=np.pad(self.cell, padding, mode="symmetric"))

    def materials(self, crystals: Any) -> dict[int, Any]:
        """The material of each label, with each grain's crystal turned to its orientation.

        `crystals` is one material for all the grains, or a mapping from the numbers of the phases, or from the labels
        of the grains, to materials in the crystal's axes. Label 0, where it is no grain, takes an entry of its own.
        """
        if not isinstance(crystals, Mapping):
            if self.phases is None:
                raise ValueError("The image has no grain orientations. Give a mapping from each label to its material.")
            crystals = dict.fromkeys(self.phases.values(), crystals)
        return grain_materials(require_materials(self, crystals, "The image"), crystals, self.orientations, self.phases)

    def grouped(self, labels: Collection[int]) -> tuple[np.ndarray, np.ndarray | None]:
        """The cell in the `labels` that have a material, and each voxel's rotation if the image has grains.

        These are the `cell` and `rotations` of `jh.homogenize`, for materials that are given as to `materials`.
        """
        sources = require_materials(self, labels, "The image")
        if self.orientations is None:
            return self.cell, None
        index = np.searchsorted(list(sources), self.cell)
        rotations = np.array([self.orientations.get(label, np.eye(3)) for label in sources])
        return np.array(list(sources.values()), np.int32)[index], rotations[index]


def crop_window(shape: Sequence[int], bounds: Sequence[Sequence[int | None]]) -> tuple[slice, ...]:
    if len(bounds) != 3 or any(len(pair) != 2 for pair in bounds):
        raise ValueError("A crop needs a start and a stop for each of x, y and z, such as --crop 0:64,0:64,10:74.")
    window = []
    for axis, size, (first, last) in zip("xyz", shape, bounds, strict=True):
        start, stop = first or 0, size if last is None else last
        if not 0 <= start < stop <= size:
            raise ValueError(f"The crop {start}:{stop} along {axis} is empty or leaves the image's 0:{size}.")
        window.append(slice(start, stop))
    return tuple(window)


def checked_levels(level: float | Sequence[float], low: float, high: float) -> np.ndarray:
    """Thresholds for gray values from `low` to `high`."""
    levels = np.atleast_1d(np.asarray(level, float))
    if not (levels.size and np.all(np.diff(levels) > 0) and low < levels[0] and levels[-1] <= high):
        raise ValueError(
            f"The threshold {', '.join(f'{value:g}' for value in levels)} does not divide the gray values, "
            f"which run from {low:g} to {high:g}. Give ascending levels inside that range, or 'otsu'."
        )
    return levels


def thresholded(gray: np.ndarray, levels: np.ndarray) -> np.ndarray:
    labels = np.zeros(gray.shape, np.min_scalar_type(levels.size))
    for value in levels.tolist():
        labels += gray >= value
    return labels


def labels_in(image: Image) -> list[Any]:
    """The values that need a material: the labels, or 0 and 1 if the voxels hold fractions."""
    values = np.unique(image.cell)
    return [0, 1] if values.dtype.kind == "f" and values[0] >= 0 and values[-1] <= 1 else values.tolist()


def require_materials(image: Image, labels: Collection[int], name: str) -> dict[int, int]:
    """For each label in `image`, which is called `name`, the one among `labels` that gives it its material."""
    present = labels_in(image)
    if image.phases is not None:
        return sources_of(present, image.phases, labels, name)
    missing = [value for value in present if value not in labels]
    if not missing:
        return dict(zip(present, present, strict=True))
    if isinstance(present[0], float) or len(missing) > MAX_LABELS:
        given = "1 material was" if len(labels) == 1 else f"{len(labels)} materials were"
        raise ValueError(
            f"{name} has {len(present)} gray levels but {given} given. "
            "Segment it with --threshold VALUE or --threshold otsu."
        )
    raise ValueError(
        f"{name} has the label{'s' * (len(missing) > 1)} {', '.join(map(str, missing))} without a material. "
        f"Add one, such as --phase {missing[0]}:E=210,nu=0.3 or --phase {missing[0]}:void."
    )


def _warn_of_changed_fractions(fine: np.ndarray, coarse: np.ndarray) -> None:
    labels, counts = np.unique(fine, return_counts=True)
    before = counts / fine.size
    after = np.bincount(np.searchsorted(labels, coarse.ravel()), minlength=labels.size) / coarse.size
    change = abs(after - before)
    notable = change > 0.02
    if labels.size <= MAX_LABELS:
        notable |= change > 0.1 * before
    if notable.any():
        worst = np.argmax(notable * change / before)
        warnings.warn(
            f"Downsampling changes the fraction of label {labels[worst]} from {100 * before[worst]:.3g} % to "
            f"{100 * after[worst]:.3g} %, as its features are about as thin as the new voxels. Use a smaller factor. "
            "Two phases keep their fractions if the image holds them as floats from 0 to 1, which are averaged.",
            stacklevel=3,
        )


def otsu_level(gray: np.ndarray) -> float:
    """The lowest value of the upper class, in the split with the largest variance between classes (Otsu, 1979)."""
    return otsu_split(*otsu_histogram(gray, float(gray.min()), float(gray.max())))


def otsu_histogram(gray: np.ndarray, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
    """The counts and edges for `gray`, which may be a part of an image whose values run from `low` to `high`."""
    if low == high:
        raise ValueError(f"Every voxel has the value {low:g}, so there is nothing to threshold.")
    if gray.dtype.kind != "f" and high - low < 2**16:
        return np.histogram(gray, int(high - low) + 1, (float(low), float(high) + 1))
    return np.histogram(gray, _OTSU_BINS, (float(low), float(high)))


def otsu_split(counts: np.ndarray, edges: np.ndarray) -> float:
    share = counts / counts.sum()
    below, moment = np.cumsum(share), np.cumsum(share * np.arange(share.size))
    between = (moment[-1] * below[:-1] - moment[:-1]) ** 2 / (below[:-1] * (1 - below[:-1]))
    return float(edges[np.argmax(between) + 1])
