"""HDF5 as FANS and DREAM.3D write it: [z, y, x], unless the attribute `permute_order` says "xyz"."""

from typing import Any

import numpy as np

from jaxhom._base.optional import require
from jaxhom.io.images.source import Source, Voxels


def read(source: Source) -> Voxels:
    h5py = require("h5py", "io", f"Reading {source.path.name}")
    shapes = {}

    def note(name: str, item: Any) -> None:
        if isinstance(item, h5py.Dataset) and item.shape and item.dtype.kind in "biuf":
            # DREAM.3D adds an axis of components, even for one.
            shapes["/" + name.strip("/")] = item.shape[:3] if item.shape[3:] == (1,) else item.shape

    with h5py.File(source.path, "r") as file:
        file.visititems(note)
        if source.dataset:
            note(source.dataset, file.get(source.dataset))  # The visit passes over links.
        name = source.choose(shapes)
        dataset = file[name]
        source.admit(shapes[name], dataset.dtype)
        values = dataset[()].reshape(shapes[name])
        return Voxels(values if _is_xyz(dataset, source) else values.T, _spacing(dataset))


def _is_xyz(dataset: Any, source: Source) -> bool:
    stated = np.ravel(dataset.attrs.get("permute_order", "zyx"))[0]
    order = (stated.decode() if isinstance(stated, bytes) else str(stated)).lower()
    if order not in ("xyz", "zyx"):
        raise source.refusal(f"gives {dataset.name} the permute_order {order!r}. Set it to 'xyz' or 'zyx'.")
    return order == "xyz"


def _spacing(dataset: Any) -> list[float] | None:
    """The spacing of the DREAM.3D geometry above `dataset`: a dataset in version 7, an attribute in version 8."""
    group = dataset
    while group.name != "/":
        group = group.parent
        lengths = group.get("_SIMPL_GEOMETRY/SPACING", group.attrs.get("_SPACING"))
        if lengths is not None and np.shape(lengths) == (3,):
            return [float(str(length)) for length in lengths]  # By way of text, float32's 0.8 stays 0.8.
    return None
