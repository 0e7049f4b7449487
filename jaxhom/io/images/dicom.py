"""DICOM: a folder with a series of slices, or one file of frames. Columns are x, rows are y, and z is their normal."""

import warnings
from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxhom._base.limits import MAX_SLICES
from jaxhom._base.optional import require
from jaxhom.io.images.source import Source, Voxels, sides

SUFFIXES = (".dcm", ".dicom", ".ima")
_PICTURES = (".tif", ".tiff", ".png")
# Positions are stored as short decimals, so equal steps differ by this share.
_STEP_SLACK = 0.05


class _Frame(NamedTuple):
    path: Path
    header: Any
    number: int

    def get(self, name: str, group: str) -> Any:
        """An attribute, which a file of several frames keeps in a functional `group`, for each frame or for all."""
        for sequence, place in ("PerFrameFunctionalGroupsSequence", self.number), ("SharedFunctionalGroupsSequence", 0):
            items = self.header.get(sequence)
            if items and (entry := items[place].get(group)) and entry[0].get(name) is not None:
                return entry[0].get(name)
        return self.header.get(name)


def is_dicom(path: Path) -> bool:
    if path.suffix.lower() in SUFFIXES:
        return True
    with path.open("rb") as stream:
        return stream.read(132)[128:] == b"DICM"


def files_in(folder: Path) -> list[Path]:
    """The DICOM files in `folder`, which may have any name. None count beside a stack of TIFF or PNG slices."""
    paths = [path for path in sorted(folder.iterdir()) if not path.name.startswith(".") and path.name != "DICOMDIR"]
    if sum(path.suffix.lower() in _PICTURES for path in paths) > 1:
        return []
    return [path for path in paths if path.is_file() and is_dicom(path)]


def read(source: Source) -> Voxels:
    pydicom = require("pydicom", "io", f"Reading {source.path.name}")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="pydicom")  # They are about names and dates that break the standard.
        frames = _series(source, pydicom)
        first = frames[0].header
        shape = (int(first.Columns), int(first.Rows), len(frames))
        source.admit(shape, f"u{max(int(first.BitsAllocated) // 8, 1)}")
        frames, depth = _in_order(source, frames)
        files = {frame.path: frame.header for frame in frames}
        stored = {path: _pixels(replace(source, path=path), pydicom, header, shape) for path, header in files.items()}
        layers = [_rescaled(stored[frame.path][frame.number], frame) for frame in frames]
    pixel = frames[0].get("PixelSpacing", "PixelMeasuresSequence") or first.get("ImagerPixelSpacing")
    if not pixel:
        return Voxels(np.stack(layers).T)
    # The distance between rows comes first.
    return Voxels(np.stack(layers).T, [float(pixel[1]), float(pixel[0]), depth or float(pixel[1])], "mm")


def _series(source: Source, pydicom: Any) -> list[_Frame]:
    paths = files_in(source.path) if source.path.is_dir() else [source.path]
    source.admit_count(len(paths), MAX_SLICES, "slices")
    series: dict[str, list[_Frame]] = defaultdict(list)
    names, total = {}, 0
    for path in paths:
        part = replace(source, path=path)
        with part.reading():
            header = pydicom.dcmread(path, stop_before_pixels=True)
            if "Rows" not in header:
                # Reports and the like hold no image, and lie beside those that do.
                kind = getattr(header.file_meta.get("MediaStorageSOPClassUID"), "name", "Image")
                if "Image" in kind or kind[:1].isdigit() or len(paths) == 1:
                    raise part.damaged("it holds no image")
                continue
            count = int(header.get("NumberOfFrames") or 1)
        source.admit_count(total := total + count, MAX_SLICES, "slices")
        uid = str(header.get("SeriesInstanceUID", ""))
        series[uid] += [_Frame(path, header, index) for index in range(count)]
        names[uid] = str(header.get("SeriesNumber") or uid)
    if len(set(names.values())) < len(names):
        names = {uid: uid for uid in names}
    by_name = {names[uid]: frames for uid, frames in series.items()}
    if len(by_name) == 1:
        return next(iter(by_name.values()))
    # A scout view of one slice yields to a stack.
    return by_name[source.choose({name: (2,) * min(len(frames) + 1, 3) for name, frames in by_name.items()})]


def _in_order(source: Source, frames: list[_Frame]) -> tuple[list[_Frame], float | None]:
    """The frames along their normal and the distance between them, which must be one distance."""
    positions = [frame.get("ImagePositionPatient", "PlanePositionSequence") for frame in frames]
    planes = [
        frame.get("ImageOrientationPatient", "PlaneOrientationSequence") or (1, 0, 0, 0, 1, 0) for frame in frames
    ]
    if np.ptp(np.array(planes, float), axis=0).max() > 1e-2:
        raise source.refusal("has slices that are not parallel. Keep one stack of them in the folder.")
    one_file = frames[0].path == frames[-1].path
    is_placed = all(positions) and len(frames) > 1 and not (one_file and positions[0] == positions[-1])
    if is_placed:
        points, axes = np.array(positions, float), np.array(planes[0], float).reshape(2, 3)
        places = points @ np.cross(*axes)
        source.warn_if_skewed(np.vstack([axes, points[places.argmax()] - points[places.argmin()]]))
    else:
        places = np.array(
            [frame.number if one_file else int(frame.header.get("InstanceNumber") or 0) for frame in frames]
        )
    order = np.argsort(places, kind="stable")
    frames, steps = [frames[index] for index in order], np.diff(places[order])
    if steps.size:
        usual = np.sort(steps)[(steps.size - 1) // 2]
        for index in np.flatnonzero((abs(steps - usual) > _STEP_SLACK * usual) | (steps == 0))[:1]:
            raise source.refusal(
                f"lacks or repeats a slice between {frames[index].path.name} and {frames[index + 1].path.name}: "
                f"they are {steps[index]:g} apart, where the others are {usual:g}."
            )
    stated = (frames[0].get(name, "PixelMeasuresSequence") for name in ("SpacingBetweenSlices", "SliceThickness"))
    depth = float(f"{steps.mean():.12g}") if is_placed else next((abs(float(size)) for size in stated if size), None)
    return frames, depth


def _pixels(source: Source, pydicom: Any, header: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The frames [z, y, x] of one file."""
    with source.reading():
        size, syntax = (header.Columns, header.Rows), header.file_meta.TransferSyntaxUID
        if size != shape[:2]:
            raise source.refusal(f"is {sides(size)} where the other slices are {sides(shape[:2])}.")
        if not pydicom.pixels.get_decoder(syntax).is_available:
            raise ImportError(f"{source.path} is compressed as {syntax.name}. Run: pip install 'pylibjpeg[all]'")
        pixels = pydicom.dcmread(source.path).pixel_array
        gray = source.gray(pixels) if header.get("SamplesPerPixel", 1) > 1 else pixels
        return gray.reshape(int(header.get("NumberOfFrames") or 1), *size[::-1])


def _rescaled(pixels: np.ndarray, frame: _Frame) -> np.ndarray:
    """In the units of the modality, such as Hounsfield's."""
    slope = float(frame.get("RescaleSlope", "PixelValueTransformationSequence") or 1)
    intercept = float(frame.get("RescaleIntercept", "PixelValueTransformationSequence") or 0)
    if (slope, intercept) == (1, 0):
        return pixels
    return pixels.astype(np.float32 if pixels.itemsize <= 2 else float) * slope + intercept
