"""PNG: columns are x and rows are y. An indexed picture gives its indices."""

import numpy as np

from jaxhom.io.images.source import Source, Voxels


def read(source: Source) -> Voxels:
    from PIL import Image, ImageMode

    with Image.open(source.path, formats=["PNG"]) as picture:
        source.admit(picture.size, ImageMode.getmode(picture.mode).typestr)
        picture.verify()  # Decoding skips the checksums, and checking them leaves the picture closed.
    with Image.open(source.path, formats=["PNG"]) as picture:
        pixels = np.asarray(picture)
    return Voxels((source.gray(pixels) if pixels.ndim == 3 else pixels).T)
