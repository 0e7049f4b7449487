"""Image readers. A format is one module with `read(source) -> Voxels` and one line in `_READERS`."""

from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from jaxhom._base.files import PathLike
from jaxhom.io.image import Image
from jaxhom.io.images import fans, hdf5, matlab, metaimage, npy, nrrd, png, raw, slices, tiff, vtk
from jaxhom.io.images.source import Refusal, Source, Voxels, sides

MAX_BYTES = 4e9

_READERS: dict[str, Callable[[Source], Voxels]] = {
    ".npy": npy.read,
    ".npz": npy.read_archive,
    **dict.fromkeys((".raw", ".raw.gz"), raw.read),
    **dict.fromkeys((".tif", ".tiff"), tiff.read),
    ".png": png.read,
    **dict.fromkeys((".h5", ".hdf5", ".dream3d"), hdf5.read),
    ".vti": vtk.read_xml,
    ".vtk": vtk.read_legacy,
    **dict.fromkeys((".mhd", ".mha"), metaimage.read),
    **dict.fromkeys((".nrrd", ".nhdr"), nrrd.read),
    ".mat": matlab.read,
    ".json": fans.read,
}


def read(
    path: PathLike,
    *,
    shape: Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    dataset: str | None = None,
    spacing: float | Sequence[float] | None = None,
    max_bytes: float = MAX_BYTES,
) -> Image:
    """Read an image file, or a folder of slices, as `.cell[x, y, z]` with the file's labels and `.spacing`.

    Args:
        shape: voxels along x, y, z. A raw file needs it; any other is checked against it.
        dtype: a raw file's voxel type, such as "uint16" or ">u2" (big-endian). The default is uint8.
        dataset: which array to take from a file that holds several.
        spacing: a voxel's edge lengths, in place of the file's.
        max_bytes: a larger image is refused from its header, before memory is taken for it.
    """
    source = Source(Path(path), None if shape is None else tuple(shape), dtype, dataset, max_bytes)
    reader = _reader(source)
    if dtype is not None and reader is not raw.read:
        raise source.refusal("states its own voxel type. Leave out --dtype, which is for raw files.")
    try:
        values, stored_spacing = reader(source)
    except (Refusal, ImportError, MemoryError, FileNotFoundError, PermissionError):
        raise
    except Exception as error:  # Each library has its own exceptions for a broken file.
        raise source.damaged(str(error) or type(error).__name__) from error
    cell = _as_cell(values, source)
    if source.shape is not None and (*source.shape, 1)[:3] != cell.shape:
        raise source.refusal(f"has {sides(cell.shape)} voxels, not {sides(source.shape)}. Leave out --shape.")
    lengths = next(given for given in (spacing, stored_spacing, 1.0) if given is not None)
    return Image(cell, lengths)  # type: ignore[arg-type]


def _reader(source: Source) -> Callable[[Source], Voxels]:
    if source.path.is_dir():
        return slices.read
    if source.path.stat().st_size == 0:
        raise source.refusal("is empty. Copy or export it again.")
    for suffix, reader in _READERS.items():
        if source.path.name.lower().endswith(suffix):
            return reader
    raise source.refusal(f"has no known image suffix. Use one of {' '.join(_READERS)}, or a folder of slices.")


def _as_cell(values: np.ndarray, source: Source) -> np.ndarray:
    """`values` with three axes in native byte order, as integers if all of them are whole."""
    if values.dtype.kind == "f":
        missing = values.size - np.count_nonzero(np.isfinite(values))
        if missing:
            first = tuple(int(i) for i in np.unravel_index(np.argmin(np.isfinite(values)), values.shape))
            raise source.refusal(f"has {missing} NaN or infinite voxels, the first at {first}. Give them a value.")
        if -(2**31) <= float(values.min()) <= float(values.max()) < 2**31 and np.all(values == np.rint(values)):
            values = values.astype(np.int32)
    dtype = np.dtype(np.uint8) if values.dtype == bool else values.dtype.newbyteorder("=")
    return np.atleast_3d(np.require(values, dtype, ["C", "W"]))
