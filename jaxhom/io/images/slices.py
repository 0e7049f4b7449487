"""A folder of TIFF or PNG slices, with z in the order of the numbers that end their names."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from jaxhom.io.images import png, tiff
from jaxhom.io.images.source import Refusal, Source, Voxels, sides

_READERS = {".tif": tiff.read, ".tiff": tiff.read, ".png": png.read}


def read(source: Source) -> Voxels:
    paths = _numbered_files(source)
    first, spacing = _slice(source, paths[0])
    shape = (*first.shape[:2], len(paths))
    source.admit(shape, first.dtype)
    stack = np.empty(shape, first.dtype, order="F")
    for z, path in enumerate(paths):
        values = _slice(source, path).values
        if values.shape != (*shape[:2], 1) or values.dtype != first.dtype:
            raise source.refusal(
                f"needs single slices of one size and type, but {path.name} is {sides(values.shape)} of "
                f"{values.dtype} where {sides(shape[:2])}x1 of {first.dtype} is expected."
            )
        stack[:, :, z] = values[:, :, 0]
    return Voxels(stack, spacing)


def _slice(source: Source, path: Path) -> Voxels:
    part = replace(source, path=path, dataset=None)
    try:
        values, spacing = _READERS[path.suffix.lower()](part)
    except Refusal:
        raise
    except Exception as error:  # Each library has its own exceptions for a broken file.
        raise part.damaged(str(error)) from error
    return Voxels(np.atleast_3d(values), spacing)


def _numbered_files(source: Source) -> list[Path]:
    series: dict[str, list[tuple[int, Path]]] = defaultdict(list)
    for path in sorted(source.path.iterdir()):
        parts = re.fullmatch(r"(.*?)(\d+)(\D*)", path.stem)
        if parts and path.suffix.lower() in _READERS and not path.name.startswith("."):
            series[f"{parts[1]}#{parts[3]}{path.suffix.lower()}"].append((int(parts[2]), path))
    if not series:
        raise source.refusal("holds no numbered TIFF or PNG slices, such as slice_001.tif.")
    files = sorted(series[source.choose(dict.fromkeys(series, (2, 2, 2)))])
    step = min((high - low for (low, _), (high, _) in pairwise(files)), default=1)
    for (low, before), (high, after) in pairwise(files):
        if high - low != step or step == 0:
            raise source.refusal(f"lacks or repeats a slice between {before.name} and {after.name}.")
    return [path for _, path in files]
