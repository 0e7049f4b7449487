"""The options that say how to read an image and make a cell of it."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

from jaxhom import io
from jaxhom.cli.console import err
from jaxhom.cli.options import option, parse_list, parse_shape
from jaxhom.io.image import otsu_level
from jaxhom.io.images.source import Source

File = Annotated[Path, typer.Argument(metavar="FILE", help="An image, a folder of slices, an STL or a FANS input.")]
Shape = Annotated[str | None, option("NX,NY,NZ", "Voxel counts of a raw file, which has x fastest, or for an STL.")]
Dtype = Annotated[str | None, option("TYPE", "Voxel type of a raw file: uint8 (default), uint16, '>u2', float32...")]
Dataset = Annotated[str | None, option("NAME", "The array to read, if the file holds several.")]
Spacing = Annotated[str | None, option("DX,DY,DZ", "Edge lengths of a voxel, in place of the file's.")]
MaxBytes = Annotated[float, typer.Option(metavar="N", help="Refuse an image of more bytes than this.")]
Smooth = Annotated[bool, typer.Option("--smooth", help="Give each voxel of an STL its share of solid, not a label.")]
Box = Annotated[str | None, option("X0:X1,Y0:Y1,Z0:Z1", "The cell around an STL. The default is the surface's extent.")]
Crop = Annotated[str | None, option("X0:X1,Y0:Y1,Z0:Z1", "Keep these voxels; the stops are excluded.")]
Threshold = Annotated[str | None, option("VALUE|otsu", "Label gray values 0 below VALUE and 1 from it upward.")]
Downsample = Annotated[int, option("FACTOR", "Use a grid this many times as coarse.")]
Mirror = Annotated[str | None, option("AXES", "Join the image to its reflections along these axes, such as xyz.")]


def read_image(
    file: Path,
    shape: str | None,
    dtype: str | None,
    dataset: str | None,
    spacing: str | None,
    max_bytes: float,
    smooth: bool = False,
    box: str | None = None,
) -> io.Image:
    source = source_of(file, shape, dtype, dataset, spacing, max_bytes)
    ends = None if box is None else parse_list(box, _ends, "--box", "0:10,0:10,-2.5:2.5")
    options: dict[str, Any] = {
        "dtype": dtype,
        "dataset": dataset,
        "spacing": source.spacing,
        "smooth": smooth,
        "box": ends,
    }
    return io.read(file, shape=source.shape, max_bytes=max_bytes, **options)


def source_of(
    file: Path, shape: str | None, dtype: str | None, dataset: str | None, spacing: str | None, max_bytes: float
) -> Source:
    counts = None if shape is None else parse_shape(shape)
    lengths: Any = None if spacing is None else parse_list(spacing, float, "--spacing", "1,1,2.5")
    if lengths is not None and len(lengths) == 1:
        lengths = lengths[0]
    return Source(file, counts, dtype, dataset, max_bytes, lengths)


def prepare(image: io.Image, crop: str | None, threshold: str | None, downsample: int, mirror: str | None) -> io.Image:
    """Crop, threshold, downsample and mirror, in that order."""
    if crop is not None:
        image = image.crop(crop_bounds(crop))
    if threshold is not None:
        image = image.threshold(threshold_levels(threshold, partial(otsu_level, image.cell)))
    if downsample != 1:
        image = image.downsample(downsample)
    return image if mirror is None else image.mirror(mirror)


def crop_bounds(crop: str) -> list[Any]:
    return parse_list(crop, _bounds, "--crop", "0:64,0:64,10:74")


def threshold_levels(threshold: str, otsu: Callable[[], float]) -> list[float]:
    if threshold.casefold() != "otsu":
        return parse_list(threshold, float, "--threshold", "90, or --threshold otsu")
    level = otsu()
    err.print(f"Otsu's threshold is {level:g}.")
    return [level]


def heading(file: Path, image: io.Image) -> str:
    sides, lengths = (" x ".join(f"{value:g}" for value in values) for values in (image.cell.shape, image.spacing))
    return f"{file.name}: {sides} voxels, spacing {lengths} {image.unit or ''}".rstrip()


def _ends(text: str) -> tuple[float, float]:
    start, stop = map(float, text.split(":"))
    return start, stop


def _bounds(text: str) -> tuple[int | None, int | None]:
    start, stop = (int(part) if part.strip() else None for part in text.split(":"))
    return start, stop
