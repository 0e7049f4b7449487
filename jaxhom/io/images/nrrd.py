"""NRRD (.nrrd, .nhdr), whose first axis is x."""

import numpy as np

from jaxhom._base.optional import require
from jaxhom.io.images.source import Source, Voxels

# NRRD has some forty names for its ten types; these parts of a name tell the width.
_WIDTHS = {"double": 8, "long": 8, "64": 8, "short": 2, "16": 2, "char": 1, "8": 1}


def read(source: Source) -> Voxels:
    nrrd = require("nrrd", "io", f"Reading {source.path.name}")
    with source.path.open("rb") as stream:
        header = nrrd.read_header(stream)
        width = next((width for part, width in _WIDTHS.items() if part in header["type"]), 4)
        source.admit(header["sizes"].tolist(), f"u{width}")
        if not set(header.get("kinds", ())) <= {"domain", "space", "???", "none"}:
            raise source.refusal(f"has axes of kinds {header['kinds']}. An image has one value a voxel.")
        values = nrrd.read_data(header, stream, str(source.path))
    if "space directions" in header:
        lengths = np.linalg.norm(header["space directions"], axis=1)
    else:
        lengths = header.get("spacings", np.array([np.nan]))
    return Voxels(values, None if np.isnan(lengths).all() else [*lengths, lengths[0]][:3])
