"""TIFF: columns are x, rows are y and pages are z. The spacing is that of ImageJ, OME or the resolution tags."""

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxhom.io.images.source import Source, Voxels


def read(source: Source) -> Voxels:
    import tifffile

    with _logged_errors() as errors, tifffile.TiffFile(source.path) as file:
        series, last = _series(file, source), file.pages[-1]
        end = max(start + count for start, count in zip(last.dataoffsets, last.databytecounts, strict=True))
        if errors or end > file.filehandle.size:
            raise source.damaged(errors[0] if errors else f"{file.filehandle.size:,} bytes where it needs {end:,}")
        first, page = series[0], series[0].keyframe
        # tifffile stores a stack of three or four slices as the planes of one color page.
        colored = "S" in first.axes and not (file.is_shaped and first.axes == "SYX")
        shape = [side for axis, side in zip(first.axes, first.shape, strict=True) if axis != "S" or not colored]
        depths = [side for side in (len(series), *shape[:-2]) if side > 1]
        if len(depths) > 1 or ("C" in first.axes and file.is_ome):
            raise source.refusal(f"has axes {first.axes} of sizes {first.shape}. Save one channel at one time.")
        shape = [*(depths or [1]), *shape[-2:]]
        source.admit(shape[::-1], first.dtype)
        announced = (file.imagej_metadata or {}).get("images", shape[0])
        if announced != shape[0]:
            raise source.damaged(f"{shape[0]} of {announced} slices are there")
        if page.compression in tifffile.TIFF.DECOMPRESSORS:
            pixels, channel = np.stack([part.asarray() for part in series]), first.axes.find("S") + 1
        else:
            pixels, channel = _decode_with_pillow(source), -1
        if colored:
            pixels = source.gray(np.moveaxis(pixels, channel, -1))
        return Voxels(pixels.reshape(shape).T, _spacing(file, page))


@contextmanager
def _logged_errors() -> Iterator[list[str]]:
    """tifffile only logs a broken chain of pages, and returns those before the break."""
    errors: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        # A tag past the end of the file is only a warning in some versions, but may hold the spacing.
        if record.levelno >= logging.ERROR or "invalid value offset" in record.getMessage():
            errors.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(note)
    try:
        yield errors
    finally:
        logger.removeFilter(note)


def _series(file: Any, source: Source) -> list[Any]:
    """The one stack to read, or all the pages of a file that was written slice by slice."""
    series = file.series
    if len({(part.shape, part.dtype) for part in series}) == 1 and len(series) == len(file.pages):
        return list(series)
    shapes = {
        str(index): [n for axis, n in zip(part.axes, part.shape, strict=True) if axis != "S"][-3:]
        for index, part in enumerate(series)
    }
    return [series[int(source.choose(shapes))]]


def _decode_with_pillow(source: Source) -> np.ndarray:
    """LZW and JPEG pages, for which tifffile needs a further package."""
    from PIL import Image, ImageSequence

    with Image.open(source.path, formats=["TIFF"]) as picture:
        return np.stack([np.asarray(page) for page in ImageSequence.Iterator(picture)])


def _spacing(file: Any, page: Any) -> tuple[float, float, float]:
    stated = dict(re.findall(r'PhysicalSize([XYZ])="([^"]+)"', file.ome_metadata or ""))
    if "X" in stated:
        x, y, z = (float(stated.get(axis) or stated["X"]) for axis in "XYZ")
        return x, y, z
    x, y = (1 / dots if dots > 0 else 1.0 for dots in page.resolution)
    imagej = file.imagej_metadata or {}
    # ImageJ leaves out a depth of 1. Dots per inch are a print setting, though, and say nothing of depth.
    calibrated = imagej.get("unit", "inch") != "inch" and len(file.series[0].shape) > 2
    return x, y, float(imagej.get("spacing", 1.0 if calibrated else x))
