"""An image that stays in its file and is read a window at a time, for processes that each hold a slab of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from jaxhom._base.archive import array_header
from jaxhom.io.image import Image, crop_window, thresholded
from jaxhom.io.images import hdf5, raw, spacing_of
from jaxhom.io.images.source import Source, Voxels

Window = tuple[slice, ...]


@dataclass(frozen=True)
class Volume:
    """The voxels [x, y, z] within `bounds` of a file, as `dtype`, or as labels if there are `levels`.

    It has what the solver asks of a cell in slabs. `strides` only rank the axes, as they lie in the file.
    """

    read: Callable[[Window], np.ndarray]
    bounds: tuple[range, ...]
    dtype: np.dtype
    strides: tuple[int, ...]
    spacing: tuple[float, float, float]
    unit: str | None
    levels: np.ndarray | None = None

    ndim = 3

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.bounds))

    @property
    def size(self) -> int:
        return self.outline.cell.size

    @property
    def outline(self) -> Image:
        """An image of this shape and spacing, which takes no memory."""
        return Image(np.broadcast_to(np.uint8(0), self.shape), self.spacing, self.unit)

    def __getitem__(self, window: Window) -> np.ndarray:
        bounds = self._within(window)
        if not all(bounds):
            return np.zeros(tuple(map(len, bounds)), self.dtype)
        values = self.read(tuple(slice(part.start, part.stop) for part in bounds))
        return values.astype(self.dtype, copy=False) if self.levels is None else thresholded(values, self.levels)

    def crop(self, bounds: Sequence[Sequence[int | None]]) -> "Volume":
        return replace(self, bounds=self._within(crop_window(self.shape, bounds)))

    def threshold(self, levels: np.ndarray) -> "Volume":
        return replace(self, levels=levels, dtype=np.min_scalar_type(levels.size))

    def _within(self, window: Window) -> tuple[range, ...]:
        return tuple(part[cut] for part, cut in zip(self.bounds, (*window, *[slice(None)] * 3), strict=False))


def open_volume(source: Source) -> Volume:
    """The image in a raw, .npy or HDF5 file, of which only the header is read."""
    opener = _OPENERS.get(source.path.suffix.lower())
    if opener is None or source.path.is_dir():
        raise source.refusal(
            f"cannot be read slab by slab. Several processes take {' '.join(_OPENERS)}: convert it, as by "
            'np.save("scan.npy", jh.io.read(...).cell), or use one process with --devices.'
        )
    if source.dtype is not None and opener is not _raw:
        raise source.refusal("states its own voxel type. Leave out --dtype, which is for raw files.")
    with source.reading():
        read, voxels, x_is_fastest = opener(source)
    flat, dtype = voxels.values.ndim == 2, voxels.values.dtype
    shape = (*voxels.values.shape, 1)[:3]
    image = Image(np.zeros((1, 1)), *spacing_of(source, voxels, shape))

    def read_checked(window: Window) -> np.ndarray:
        with source.reading():
            return read(window[:2])[..., None] if flat else read(window)

    dtype = np.dtype(np.uint8) if dtype.kind == "b" else dtype.newbyteorder("=")
    strides = (1, 2, 3) if x_is_fastest else (3, 2, 1)
    return Volume(read_checked, tuple(map(range, shape)), dtype, strides, image.spacing, image.unit)


# The reader of a window; the header's facts, with values that only have the shape and type; whether x is fastest.
_Opened = tuple[Callable[[Window], np.ndarray], Voxels, bool]


def _raw(source: Source) -> _Opened:
    return _mapped(source.path, *raw.layout(source), 0, True)


def _npy(source: Source) -> _Opened:
    with source.path.open("rb") as stream:
        source.admit(*array_header(stream))
    header = np.load(source.path, mmap_mode="r", allow_pickle=False)
    return _mapped(source.path, header.shape, header.dtype, header.offset, not header.flags.c_contiguous)


def _mapped(path: Path, shape: tuple[int, ...], dtype: np.dtype, offset: int, x_is_fastest: bool) -> _Opened:
    def read(window: Window) -> np.ndarray:
        # A map that stayed open would count the pages that it has touched against this process.
        return np.array(np.memmap(path, dtype, "r", offset, shape, "F" if x_is_fastest else "C")[window])

    return read, Voxels(_blank(shape, dtype)), x_is_fastest


def _hdf5(source: Source) -> _Opened:
    with hdf5.opened(source) as (file, shapes):
        name = source.choose(shapes)
        source.admit(shapes[name], file[name].dtype)
        hdf5.require_stored(source, file[name])
        voxels = hdf5.as_voxels(source, file[name], _blank(shapes[name], file[name].dtype))
        is_xyz = hdf5.is_xyz(file[name], source)

    def read(window: Window) -> np.ndarray:
        with hdf5.opened(source) as (file, _):
            values = file[name][window if is_xyz else window[::-1]]
        values = values.reshape(values.shape[: len(window)])
        return values if is_xyz else values.T

    return read, voxels, not is_xyz


def _blank(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return np.broadcast_to(np.zeros((), dtype), shape)


_OPENERS: dict[str, Callable[[Source], _Opened]] = {".raw": _raw, ".npy": _npy, ".h5": _hdf5, ".hdf5": _hdf5}
