"""PNG, BMP and JPEG: columns are x and rows are y. An indexed picture gives its indices."""

import warnings
from collections.abc import Sequence

import numpy as np

from jaxhom.io.images.source import Source, Voxels

SUFFIXES = (".png", ".bmp", ".jpg", ".jpeg")
_FORMATS = ["PNG", "BMP", "JPEG"]
# JPEG keeps colors as a brightness and two differences, and rounds each.
_JPEG_SLACK = 3
_PNG_DEPTH_AT = 24


def read(source: Source) -> Voxels:
    from PIL import Image, ImageMode

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Image.DecompressionBombWarning)  # The size has a limit of its own here.
        with Image.open(source.path, formats=_FORMATS) as picture:
            source.admit(picture.size, ImageMode.getmode(picture.mode).typestr)
            if picture.format == "PNG" and getattr(picture, "is_animated", False):
                raise source.refusal("is an animation. Save its frames as numbered files, or as a TIFF stack.")
            picture.verify()  # Decoding skips the checksums, and checking them leaves the picture closed.
        with Image.open(source.path, formats=_FORMATS) as picture:
            pixels = np.asarray(picture.convert("RGB") if picture.mode == "CMYK" else picture)
            palette = np.reshape(picture.getpalette() or [], (-1, 3)) if picture.mode == "P" else None
    if pixels.dtype == bool:
        return Voxels(pixels.T.astype(np.uint8), palette=np.array([[0, 0, 0], [255, 255, 255]]))
    if pixels.ndim == 2:
        return Voxels(pixels.T, palette=palette)
    if picture.format == "PNG" and (data := source.path.read_bytes())[_PNG_DEPTH_AT] == 16:
        import imagecodecs

        pixels = imagecodecs.png_decode(data)  # Pillow keeps only the upper 8 bits of each channel.
    return Voxels(source.gray(pixels, slack=_JPEG_SLACK * (picture.format in ("JPEG", "MPO"))).T)


def in_one_palette(stack: np.ndarray, palettes: Sequence[np.ndarray | None]) -> np.ndarray:
    """Slices [z, ...] as they are if a value means one color in all of them, and otherwise by the colors they show.

    Gray slices then give their gray values, and colored ones the rank of each color. None is a gray slice's palette.
    """
    if len({None if palette is None else palette.tobytes() for palette in palettes}) == 1:
        return stack
    used = [np.unique(layer).astype(int) for layer in stack]
    rgb = [
        values[:, None].repeat(3, 1) if palette is None else palette[values].astype(int)
        for values, palette in zip(used, palettes, strict=True)
    ]
    colors, ranks = np.unique(np.concatenate(rgb), axis=0, return_inverse=True)
    indices = np.concatenate(used)
    if len(set(zip(indices.tolist(), ranks.ravel().tolist(), strict=True))) == len(colors) == len(np.unique(indices)):
        return stack
    is_gray = np.all(colors == colors[:, :1])
    labels = colors[ranks.ravel(), 0] if is_gray else ranks.ravel()
    shown = np.empty(stack.shape, np.min_scalar_type(labels.max()))
    for z, (values, new) in enumerate(zip(used, np.split(labels, np.cumsum([len(v) for v in used[:-1]])), strict=True)):
        shown[z] = new[np.searchsorted(values, stack[z])]
    return shown
