"""HDF5 as FANS, Fiji and DREAM.3D write it: [z, y, x], unless the attribute `permute_order` says "xyz"."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from jaxhom._base.limits import MAX_ARRAYS
from jaxhom._base.optional import require
from jaxhom.io.images.source import Source, Voxels, plain_floats

# The values of DREAM.3D's enumeration LengthUnit. It writes 10, meters, wherever no unit was chosen.
_DREAM3D_UNITS = {4: "pm", 5: "nm", 6: "um", 7: "mm", 8: "cm"}


def read(source: Source) -> Voxels:
    with opened(source) as (file, shapes):
        name = source.choose(shapes)
        return read_image(source, file[name], shapes[name])


@contextmanager
def opened(source: Source) -> Iterator[tuple[Any, dict[str, tuple[int, ...]]]]:
    """The file, and the shape of each array of numbers in it."""
    h5py = require("h5py", "io", f"Reading {source.path.name}")
    shapes: dict[str, tuple[int, ...]] = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "biuf":
            # DREAM.3D adds an axis of components, even for one.
            shapes["/" + name.strip("/")] = item.shape[:3] if item.shape[3:] == (1,) else item.shape
            source.admit_count(len(shapes), MAX_ARRAYS, "arrays")

    with h5py.File(source.path, "r") as file:
        file.visititems(note)
        if source.dataset:
            note(source.dataset, file.get(source.dataset))  # The visit passes over links.
        yield file, shapes


def read_image(source: Source, dataset: Any, shape: tuple[int, ...]) -> Voxels:
    source.admit(shape, dataset.dtype)
    return as_voxels(source, dataset, stored_values(source, dataset).reshape(shape))


def as_voxels(source: Source, dataset: Any, values: np.ndarray) -> Voxels:
    """`values`, which are in the order of `dataset`, with its spacing."""
    in_order = is_xyz(dataset, source)
    spacing: list[float] | None
    if (sizes := dataset.attrs.get("element_size_um")) is not None and np.shape(sizes) in ((2,), (3,)):
        lengths = plain_floats(sizes[-values.ndim :])[:: 1 if in_order else -1]
        spacing, unit = source.lengths(lengths, ["um"] * len(lengths))
    else:
        spacing, unit = geometry(dataset)
    return Voxels(values if in_order else values.T, spacing, unit)


def stored_values(source: Source, dataset: Any) -> np.ndarray:
    require_stored(source, dataset)
    return dataset[()]


def require_stored(source: Source, dataset: Any) -> None:
    """HDF5 itself puts zeros for whatever was never written, or is in a file that is not there."""
    h5py = require("h5py", "io", f"Reading {source.path.name}")
    source.admit_count(dataset.size * dataset.dtype.itemsize, source.max_bytes, f"bytes in {dataset.name}")
    layout, folder = dataset.id.get_create_plist(), Path(dataset.file.filename).parent
    has_fill = layout.fill_value_defined() == h5py.h5d.FILL_VALUE_USER_DEFINED
    if dataset.is_virtual:
        for part in dataset.virtual_sources():
            path = dataset.file.filename if part.file_name == "." else folder / part.file_name
            if not Path(path).is_file():
                raise source.incomplete(f"{dataset.name} takes some from {part.file_name}, which is not there")
            with h5py.File(path, "r") as other:
                if part.dset_name not in other:
                    raise source.incomplete(f"{dataset.name} takes some from {part.dset_name}, which is not there")
        written = sum(part.vspace.get_select_npoints() for part in dataset.virtual_sources()) / dataset.size
    elif dataset.external:
        files = [(Path(name), start, size) for name, start, size in dataset.external]
        stored = sum(min(path.stat().st_size - start, size) for path, start, size in files if path.is_file())
        written, has_fill = stored / dataset.nbytes, False
    elif dataset.chunks:
        source.admit_count(
            math.prod(dataset.chunks) * dataset.dtype.itemsize, max(source.max_bytes, 2**26), "bytes a chunk"
        )
        chunks = math.prod(-(-side // chunk) for side, chunk in zip(dataset.shape, dataset.chunks, strict=True))
        written = dataset.id.get_num_chunks() / chunks
    else:
        written = float(dataset.id.get_storage_size() > 0)
    if written < 1 and not has_fill:
        raise source.refusal(
            f"lacks some of its voxels: only {100 * written:.3g} % of {dataset.name} was written. Export it again. "
            "If the rest is meant to be one value, create the dataset with that fillvalue."
        )
    if not all(h5py.h5z.filter_avail(layout.get_filter(index)[0]) for index in range(layout.get_nfilters())):
        require("hdf5plugin", "io", f"The compression of {source.path.name}")


def is_xyz(dataset: Any, source: Source) -> bool:
    stated = np.ravel(dataset.attrs.get("permute_order", "zyx"))[0]
    order = (stated.decode() if isinstance(stated, bytes) else str(stated)).lower()
    if order not in ("xyz", "zyx"):
        raise source.refusal(f"gives {dataset.name} the permute_order {order!r}. Set it to 'xyz' or 'zyx'.")
    return order == "xyz"


def geometry(dataset: Any) -> tuple[list[float] | None, str | None]:
    """The spacing of the DREAM.3D geometry above `dataset`, a dataset in version 7 and an attribute in 8; its unit."""
    group = dataset
    while group.name != "/":
        group = group.parent
        lengths = group.get("_SIMPL_GEOMETRY/SPACING", group.attrs.get("_SPACING"))
        if lengths is not None and np.shape(lengths) == (3,):
            return plain_floats(lengths), _DREAM3D_UNITS.get(int(np.ravel(group.attrs.get("Units", -1))[0]))
    return None, None
