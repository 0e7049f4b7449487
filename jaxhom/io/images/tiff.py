"""TIFF: columns are x, rows are y and pages are z. The spacing is that of ImageJ, OME or the resolution tags."""

import logging
import math
import re
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import groupby
from typing import Any
from xml.etree import ElementTree

import numpy as np

from jaxhom._base.limits import MAX_SLICES
from jaxhom.io.images.pictures import in_one_palette
from jaxhom.io.images.source import Source, Voxels

# A tag past the end of the file is only a warning in some versions, but may hold the spacing.
_GRAVE = re.compile("invalid value offset|missing data|is missing|out of range|invalid TiffData", re.IGNORECASE)
# The kinds of file whose metadata say how the pages form stacks.
_DESCRIBED = {"imagej", "ome", "lsm", "stk", "mmstack", "ndtiff", "fluoview", "scanimage", "nih", "sis", "avs", "mdgel"}
_PALETTE = 3


def read(source: Source) -> Voxels:
    import tifffile

    with _logged_errors() as errors, tifffile.TiffFile(source.path) as file:
        source.admit_count(len(file.pages), MAX_SLICES, "pages")
        images = _ome_images(file)
        _admit_planes(source, images)
        parts, number = _stack(file, source)
        if errors:
            cause, is_filled, _ = errors[0].partition(". Missing data are ")
            raise source.incomplete(cause.partition(", raised")[0]) if is_filled else source.damaged(cause)
        first = parts[0]
        # tifffile stores a stack of three or four slices as the planes of one color page.
        colored = "S" in first.axes and not (file.is_shaped and first.axes == "SYX")
        shape = [side for axis, side in zip(first.axes, first.shape, strict=True) if axis != "S" or not colored]
        depths = [side for side in (len(parts), *shape[:-2]) if side > 1]
        if len(depths) > 1 or ("C" in first.axes and file.is_ome):
            raise source.refusal(f"has axes {first.axes} of sizes {first.shape}. Save one channel at one time.")
        shape = [*(depths or [1]), *shape[-2:]]
        source.admit(shape[::-1], first.dtype)
        source.admit_count(math.prod(first.shape) * len(parts) // math.prod(shape), 4, "channels", "Save one of them.")
        announced = (file.imagej_metadata or {}).get("images", shape[0])
        if announced != shape[0]:
            raise source.damaged(f"{shape[0]} of {announced} slices are there")
        for part in parts:
            _require_stored(part, source)
        pixels = np.stack([part.asarray() for part in parts]) if len(parts) > 1 else first.asarray()[None]
        if errors:
            raise source.damaged(errors[0])
        if colored:
            pixels = source.gray(np.moveaxis(pixels, first.axes.find("S") + 1, -1))
        palettes = [_palette(part.keyframe) for part in parts]
        values = in_one_palette(pixels, palettes).reshape(shape).T
        stated = images[number].attrib if number < len(images) else {}
        return Voxels(values, *_spacing(source, file, first.keyframe, stated, shape[0]), palette=palettes[0])


@contextmanager
def _logged_errors() -> Iterator[list[str]]:
    """tifffile only logs a broken chain of pages or an absent file, and returns what it has."""
    errors: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        if record.levelno >= logging.ERROR or _GRAVE.search(record.getMessage()):
            errors.append(re.sub(r"^<[^>]*> ", "", record.getMessage()))
        return False

    logger = logging.getLogger("tifffile")
    level = logger.level
    logger.addFilter(note)
    logger.setLevel(logging.WARNING)
    try:
        yield errors
    finally:
        logger.setLevel(level)
        logger.removeFilter(note)


def _ome_images(file: Any) -> list[ElementTree.Element]:
    return ElementTree.fromstring(file.ome_metadata).findall("{*}Image/{*}Pixels") if file.is_ome else []


def _admit_planes(source: Source, images: list[ElementTree.Element]) -> None:
    """tifffile makes a list of all the planes that OME's XML announces."""
    sized = sum(math.prod(int(image.get(f"Size{axis}", 1)) for axis in "ZCT") for image in images)
    runs = (run for image in images for run in image.findall("{*}TiffData"))
    listed = sum(abs(int(run.get("PlaneCount", run.get("NumPlanes", 1)))) for run in runs)
    source.admit_count(max(sized, listed), MAX_SLICES, "planes")


def _stack(file: Any, source: Source) -> tuple[list[Any], int]:
    """The stack to read and its number: one series if the file describes its stacks, or else pages of one size.

    tifffile's own grouping of plain pages takes quadratic time, and parts those whose other tags differ.
    """
    is_described = bool(file.flags & _DESCRIBED)
    pages = [] if is_described else [file.pages[index] for index in range(len(file.pages))]
    if is_described or (file.is_shaped and not all(_describes_itself_alone(page) for page in pages)):
        stacks = [[series] for series in file.series]
        if len({(part.shape, part.dtype) for part in file.series}) == 1 and len(stacks) == len(file.pages):
            stacks = [list(file.series)]
    else:
        stacks = _pages_alike([page for page in pages if not page.is_reduced] or pages, source)
    shapes = {}
    for number, (first, *rest) in enumerate(stacks):
        sides = [side for axis, side in zip(first.axes, first.shape, strict=True) if axis != "S"]
        shapes[str(number)] = [*([len(rest) + 1] if rest else []), *sides][-3:]
    number = int(source.choose(shapes)) if len(stacks) != 1 else 0
    return stacks[number], number


def _pages_alike(pages: list[Any], source: Source) -> list[list[Any]]:
    """A page of another size, before or after a stack, is a preview. Any other odd page is one of its slices."""
    alike = defaultdict(list)
    for page in pages:
        alike[page.shape, page.dtype].append(page)
    runs = len(list(groupby((page.shape, page.dtype) for page in pages)))
    sizes = {(page.imagewidth, page.imagelength) for page in pages}
    if source.dataset is None and not runs == len(alike) == len(sizes):
        kinds = ", ".join(f"{n} ({len(alike[key])} of {key[0]} {key[1]})" for n, key in enumerate(list(alike)[:10]))
        raise source.refusal(
            f"mixes pages of different sizes or types. Save them alike, or take one --dataset: {kinds}."
        )
    return list(alike.values())


def _describes_itself_alone(page: Any) -> bool:
    sides = re.search(r"shape\W+([\d, ]+)", page.shaped_description or "")
    return sides is not None and math.prod(map(int, re.findall(r"\d+", sides[1]))) == page.size


def _require_stored(part: Any, source: Source) -> None:
    """tifffile puts zeros for pages, strips and tiles that were never written."""
    is_series = hasattr(part, "levels")
    if is_series and part.dataoffset is not None:
        ends = [(part.dataoffset + part.nbytes, part.keyframe)]
        pages = []
    else:
        ends, pages = [], list(part.pages) if is_series else [part]
    for page in pages:
        if page is None:
            raise source.incomplete("a page that it announces is not there")
        stored = [start + count for start, count in zip(page.dataoffsets, page.databytecounts, strict=True) if count]
        if len(stored) < math.prod(page.keyframe.chunked) or not all(page.dataoffsets):
            raise source.incomplete("a strip or tile of a page was never written")
        ends.append((max(stored), page))
    for end, page in ends:
        if end > page.parent.filehandle.size:
            raise source.damaged(f"{page.parent.filehandle.size:,} bytes where it needs {end:,}")


def _palette(page: Any) -> np.ndarray | None:
    if page.photometric != _PALETTE or page.colormap is None:
        return None
    return page.colormap.T >> 8 if page.colormap.max() > 255 else page.colormap.T


def _spacing(
    source: Source, file: Any, page: Any, stated: dict[str, str], depth: int
) -> tuple[list[float], str | None]:
    """`stated` holds the attributes of the stack's OME element, if it has one."""
    if "PhysicalSizeX" in stated:
        keys = [key if stated.get(key := f"PhysicalSize{axis}") else "PhysicalSizeX" for axis in "XYZ"]
        return source.lengths([float(stated[key]) for key in keys], [stated.get(f"{key}Unit", "um") for key in keys])
    x, y = (1 / dots if dots > 0 else 1.0 for dots in page.resolution)
    imagej = file.imagej_metadata or {}
    # Dots per inch are a print setting, and say nothing of depth.
    if imagej.get("unit", "inch") == "inch" and not {"yunit", "zunit"} & set(imagej):
        return [x, y, float(imagej.get("spacing", x))], None
    units = [_unescaped(imagej.get(key, imagej.get("unit", ""))) for key in ("unit", "yunit", "zunit")]
    if "spacing" not in imagej and depth == 1:
        return source.lengths([x, y], units[:2])
    return source.lengths([x, y, float(imagej.get("spacing", 1.0))], units)  # ImageJ leaves out a depth of 1.


def _unescaped(unit: Any) -> str:
    return re.sub(r"\\u([0-9A-Fa-f]{4})", lambda code: chr(int(code[1], 16)), str(unit))
