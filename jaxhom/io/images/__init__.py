"""Image readers. A format is one module with `read(source) -> Voxels` and one line in `_READERS`."""

from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from jaxhom._base.files import PathLike
from jaxhom._base.limits import MAX_BYTES
from jaxhom.io.image import Image
from jaxhom.io.images import (
    dicom,
    dream3d,
    fans,
    hdf5,
    matlab,
    metaimage,
    mrc,
    neper,
    nifti,
    npy,
    nrrd,
    pictures,
    raw,
    slices,
    stl,
    tiff,
    vtk,
)
from jaxhom.io.images.source import Source, Voxels, sides

_LARGE_PLANE = 2**10
_READERS: dict[str, Callable[[Source], Voxels]] = {
    ".npy": npy.read,
    ".npz": npy.read_archive,
    **dict.fromkeys((".raw", ".raw.gz"), raw.read),
    **dict.fromkeys((".tif", ".tiff"), tiff.read),
    **dict.fromkeys(pictures.SUFFIXES, pictures.read),
    **dict.fromkeys((".h5", ".hdf5"), hdf5.read),
    ".dream3d": dream3d.read,
    ".tesr": neper.read,
    ".vti": vtk.read_xml,
    ".vtk": vtk.read_legacy,
    **dict.fromkeys((".mhd", ".mha"), metaimage.read),
    **dict.fromkeys((".nrrd", ".nhdr"), nrrd.read),
    **dict.fromkeys((".nii", ".nii.gz", ".hdr"), nifti.read),
    **dict.fromkeys(dicom.SUFFIXES, dicom.read),
    **dict.fromkeys((".mrc", ".mrc.gz", ".rec", ".map", ".map.gz"), mrc.read),
    ".stl": stl.read,
    ".mat": matlab.read,
    ".json": fans.read,
}


def read(
    path: PathLike,
    *,
    shape: int | Sequence[int] | None = None,
    dtype: DTypeLike | None = None,
    dataset: str | None = None,
    spacing: float | Sequence[float] | None = None,
    max_bytes: float = MAX_BYTES,
    smooth: bool = False,
    box: Sequence[Sequence[float]] | None = None,
) -> Image:
    """Read an image file, or a folder of slices, as `.cell[x, y, z]` with the file's labels and `.spacing`.

    Args:
        shape: voxels along x, y, z. A raw file needs it; any other image is checked against it. An STL surface is
            cut into this many, or with one number into cubes, that many along its longest side (64 by default).
        dtype: a raw file's voxel type, such as "uint16" or ">u2" (big-endian). The default is uint8.
        dataset: which array to take from a file that holds several.
        spacing: a voxel's edge lengths, in place of the file's. For an STL surface it can replace `shape`.
        max_bytes: a larger image is refused from its header, before memory is taken for it.
        smooth: give each voxel the share of it that is inside an STL surface, in place of the labels 1 and 0.
        box: the cell's (start, stop) along x, y and z in an STL's coordinates. The default is the surface's extent.
    """
    counts = None if shape is None else tuple(np.atleast_1d(shape).tolist())
    source = Source(Path(path), counts, dtype, dataset, max_bytes, spacing, smooth, box)
    reader = _reader(source)
    if dtype is not None and reader is not raw.read:
        raise source.refusal("states its own voxel type. Leave out --dtype, which is for raw files.")
    if (smooth or box is not None) and reader is not stl.read:
        raise source.refusal("is made of voxels already. Leave out --smooth and --box, which are for STL surfaces.")
    with source.reading():
        voxels = reader(source)
    cell = _as_cell(voxels.values, source)
    if reader is stl.read:
        return Image(cell, voxels.spacing)  # type: ignore[arg-type]
    return Image(cell, *spacing_of(source, voxels, cell.shape), voxels.orientations, voxels.phases)


def spacing_of(source: Source, voxels: Voxels, shape: tuple[int, ...]) -> tuple[Any, str | None]:
    """The spacing and its unit, from the options or else the file, whose `shape` must be the one asked for."""
    if source.shape is not None and (*source.shape, 1)[:3] != shape:
        raise source.refusal(f"has {sides(shape)} voxels, not {sides(source.shape)}. Leave out --shape.")
    if source.spacing is not None:
        return source.spacing, None
    lengths: Any = 1.0 if voxels.spacing is None else voxels.spacing
    if not all(0 < length < np.inf for length in np.ravel(lengths)):
        raise source.refusal(f"gives the spacing {sides(lengths)}. Give three positive lengths with --spacing.")
    return lengths, voxels.unit


def _reader(source: Source) -> Callable[[Source], Voxels]:
    if source.path.is_dir():
        return dicom.read if dicom.files_in(source.path) else slices.read
    if source.path.stat().st_size == 0:
        raise source.refusal("is empty. Copy or export it again.")
    for suffix, reader in _READERS.items():
        if source.path.name.lower().endswith(suffix):
            return reader
    if dicom.is_dicom(source.path):
        return dicom.read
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
    values = np.atleast_3d(values)
    if values.flags.c_contiguous or values[:, 0].size < _LARGE_PLANE:
        return np.require(values, dtype, ["C", "W"])
    # Files have x fastest. Turned in one step, a large image misses the processor's cache at every voxel.
    cell = np.empty(values.shape, dtype)
    for y in range(values.shape[1]):
        cell[:, y] = values[:, y].copy("K")
    return cell
