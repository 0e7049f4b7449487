"""NRRD (.nrrd, .nhdr), whose first axis is x."""

import re
from typing import IO, Any

import numpy as np

from jaxhom._base.optional import require
from jaxhom._base.text import decode
from jaxhom.io.images.raw import inflated, read_block
from jaxhom.io.images.source import Source, Voxels

# NRRD has some forty names for its ten types; these parts of a name tell the width.
_WIDTHS = {"double": 8, "long": 8, "64": 8, "short": 2, "16": 2, "char": 1, "8": 1}
_MAX_HEADER = 2**22


def read(source: Source) -> Voxels:
    nrrd = require("nrrd", "io", f"Reading {source.path.name}")
    with source.path.open("rb") as stream:
        header = nrrd.read_header(_header_lines(stream))
        shape, dtype = header["sizes"].tolist(), _dtype(header)
        source.admit(shape, dtype)
        if not set(header.get("kinds", ())) <= {"domain", "space", "???", "none"}:
            raise source.refusal(f"has axes of kinds {header['kinds']}. An image has one value a voxel.")
        name = _field(header, "data file")
        path = None if name is None else source.companion(name)
        if header["encoding"] not in ("gzip", "gz", "bzip2", "bz2"):
            source.admit_count((path or source.path).stat().st_size, 8 * max(source.max_bytes, 2**26), "bytes")
            source.admit_count(_field(header, "line skip") or 0, _MAX_HEADER, "lines before its voxels")
            values = nrrd.read_data(header, stream, str(source.path))
        elif path is None:
            values = _inflate(source, stream, header, dtype)
        else:
            with path.open("rb") as detached:
                values = _inflate(source, detached, header, dtype)
    return Voxels(values, *_spacing(source, header))


def _header_lines(stream: IO[bytes]) -> list[str]:
    """The stream is left at the voxels. pynrrd drops letters outside ASCII, which makes meters of micrometers."""
    head = stream.read(_MAX_HEADER)
    gap = re.search(rb"\n[ \t]*\r?\n", head)
    stream.seek(gap.end() if gap else len(head))
    return decode(head[: stream.tell()]).split("\n")


def _field(header: dict[str, Any], name: str) -> Any:
    return header.get(name, header.get(name.replace(" ", "")))


def _dtype(header: dict[str, Any]) -> np.dtype:
    name = header["type"]
    width = next((width for part, width in _WIDTHS.items() if part in name), 4)
    kind = "f" if name in ("float", "double") else "u" if name.startswith("u") else "i"
    if not (kind == "f" or any(part in name for part in ("char", "short", "int", "long"))):
        raise ValueError(f"its type is {name}")
    return np.dtype(f"{'>' if header.get('endian') == 'big' else '<'}{kind}{width}")


def _inflate(source: Source, stream: IO[bytes], header: dict[str, Any], dtype: np.dtype) -> np.ndarray:
    """pynrrd would inflate all that is there, whatever the header says."""
    if dtype.itemsize > 1 and header.get("endian") not in ("big", "little"):
        raise source.damaged("its header does not say which endian it is")
    for _ in range(_field(header, "line skip") or 0):
        if not stream.readline(_MAX_HEADER):
            break
    skip = max(_field(header, "byte skip") or 0, 0)
    return read_block(source, inflated(stream), header["sizes"].tolist(), dtype, skip=skip)


def _spacing(source: Source, header: dict[str, Any]) -> tuple[list[float] | None, str | None]:
    sizes, units = header["sizes"], header.get("units")
    if "space directions" in header:
        axes = np.array(header["space directions"], float)
        # These units are those of the world's axes, not of the image's.
        scales, unit = source.lengths([1.0] * axes.shape[1], header.get("space units") or [None] * axes.shape[1])
        axes *= scales[: axes.shape[1]]
        source.warn_if_skewed(axes)
        lengths, units = np.linalg.norm(axes, axis=1), [unit] * len(sizes)
    else:
        lengths = abs(np.asarray(header.get("spacings", np.full(len(sizes), np.nan))))
        low, high = (_field(header, name) for name in ("axis mins", "axis maxs"))
        if low is not None and high is not None:
            centers = header.get("centerings") or header.get("centers", "").split() or ["cell"] * len(sizes)
            steps = np.maximum(sizes - (np.array(centers) == "node"), 1)
            lengths = np.where(np.isnan(lengths), abs(high - low) / steps, lengths)
    return (None, None) if np.isnan(lengths).all() else source.lengths(lengths.tolist(), units or [None] * len(sizes))
