"""A folder of slices, with z in the order of the number that counts up in their names."""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import pairwise
from pathlib import Path

import numpy as np

from jaxhom._base.limits import MAX_SLICES
from jaxhom.io.images import pictures, tiff
from jaxhom.io.images.source import Source, Voxels, sides

_READERS = {".tif": tiff.read, ".tiff": tiff.read, **dict.fromkeys(pictures.SUFFIXES, pictures.read)}
# Scanners put previews in the other formats beside their slices.
_PREFERRED = (".tif", ".tiff", ".png")

_Series = dict[str, list[tuple[int, Path]]]


def read(source: Source) -> Voxels:
    paths = _numbered_files(source)
    first = _slice(source, paths[0])
    if first.values.shape[2] == len(paths) > 1 and paths[0].name.lower().endswith((".ome.tif", ".ome.tiff")):
        return first  # Each file of an OME set stands for the whole stack.
    shape, dtype = (*first.values.shape[:2], len(paths)), first.values.dtype
    source.admit(shape, dtype)
    stack, palettes = np.empty(shape[::-1], dtype), []
    for z, path in enumerate(paths):
        layer = _slice(source, path) if z else first
        if layer.values.shape != (*shape[:2], 1) or layer.values.dtype != dtype:
            raise source.refusal(
                f"needs single slices of one size and type, but {path.name} is {sides(layer.values.shape)} of "
                f"{layer.values.dtype} where {sides(shape[:2])}x1 of {dtype} is expected."
            )
        stack[z] = layer.values[:, :, 0].T
        palettes.append(layer.palette)
    return Voxels(pictures.in_one_palette(stack, palettes).T, first.spacing, first.unit)


def _slice(source: Source, path: Path) -> Voxels:
    part = replace(source, path=path, dataset=None)
    with part.reading():
        voxels = _READERS[path.suffix.lower()](part)
    return voxels._replace(values=np.atleast_3d(voxels.values))


def _numbered_files(source: Source) -> list[Path]:
    alike: dict[tuple[str, ...], list[Path]] = defaultdict(list)
    for path in sorted(source.path.iterdir()):
        texts = re.split("[0-9]+", path.stem)
        if len(texts) > 1 and path.suffix.lower() in _READERS and not path.name.startswith(".") and path.is_file():
            alike[(*texts, path.suffix.lower())].append(path)
    if not alike:
        raise source.refusal("holds no numbered slices, such as slice_001.tif, in TIFF, PNG, BMP, JPEG or DICOM.")
    source.admit_count(sum(map(len, alike.values())), MAX_SLICES, "slices")
    if source.dataset is None:
        stacked = {key[-1] for key, paths in alike.items() if len(paths) > 1}
        ranks = {suffix: (suffix in stacked, suffix in _PREFERRED) for *_, suffix in alike}
        alike = {key: paths for key, paths in alike.items() if ranks[key[-1]] == max(ranks.values())}
    series = {name: files for paths in alike.values() for name, files in _series(paths).items()}
    files = sorted(series[source.choose(dict.fromkeys(series, (2, 2, 2)))])
    step = min((high - low for (low, _), (high, _) in pairwise(files)), default=1)
    for (low, before), (high, after) in pairwise(files):
        if high - low != step or step == 0:
            raise source.refusal(f"lacks or repeats a slice between {before.name} and {after.name}.")
    return [path for _, path in files]


def _series(paths: list[Path]) -> _Series:
    """Files whose names differ only in their numbers, by the pattern of each stack among them, such as a_#_ch0.tif."""
    names = [re.split("([0-9]+)", path.stem) for path in paths]
    counts = {place: len({int(name[place]) for name in names}) for place in range(1, len(names[0]), 2)}

    def likelihood(place: int) -> tuple[bool, int, int]:
        is_marked = re.search(r"(?:(?<![a-z])z|slice)[ _-]?$", names[0][place - 1].casefold()) is not None
        return is_marked and counts[place] > 1, counts[place], place

    z = max(counts, key=likelihood)
    series: _Series = defaultdict(list)
    for name, path in zip(names, paths, strict=True):
        # Another number that changes with every file is a time or a position, and names no stack.
        parts = ["#" if place == z or counts.get(place) == len(paths) > 1 else part for place, part in enumerate(name)]
        series["".join(parts) + path.suffix.lower()].append((int(name[z]), path))
    return series
