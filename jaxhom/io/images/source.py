"""What a reader is asked for, and the checks that every reader makes before it allocates."""

import math
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

from jaxhom._base.limits import require_at_most
from jaxhom.io.units import LENGTHS

_MAX_LISTED = 20


class Refusal(ValueError):
    """A fault in a file, with a message that is ready for the user."""


class Voxels(NamedTuple):
    """Values [x, y, z] or [x, y] as the file types them, and whatever else of an `Image` the file has.

    `palette` holds the color [red, green, blue] of each value, where the values are indices into one.
    """

    values: np.ndarray
    spacing: Sequence[float] | None = None
    unit: str | None = None
    orientations: dict[int, np.ndarray] | None = None
    phases: dict[int, int] | None = None
    palette: np.ndarray | None = None


def sides(shape: Sequence[float]) -> str:
    return "x".join(str(size) for size in shape)


def plain_floats(numbers: Iterable[float]) -> list[float]:
    """By way of text, float32's 0.8 stays 0.8."""
    return [float(str(number)) for number in numbers]


@dataclass(frozen=True)
class Source:
    """A file, with the options of `jh.io.read`."""

    path: Path
    shape: tuple[int, ...] | None
    dtype: DTypeLike | None
    dataset: str | None
    max_bytes: float
    spacing: float | Sequence[float] | None = None
    smooth: bool = False
    box: Sequence[Sequence[float]] | None = None

    def refusal(self, predicate: str) -> Refusal:
        return Refusal(f"{self.path} {predicate}")

    def damaged(self, evidence: str) -> Refusal:
        evidence = " ".join(evidence.split())[:200].rstrip(".")
        return self.refusal(f"is truncated, damaged or of another format ({evidence}). Copy or export it again.")

    def incomplete(self, evidence: str) -> Refusal:
        return self.refusal(f"lacks some of its voxels: {evidence}. It may be truncated. Copy or export it again.")

    @contextmanager
    def reading(self) -> Iterator[None]:
        """Report whatever a library raises for a broken file, each in its own way, as damage to this one."""
        try:
            yield
        except (Refusal, ImportError, MemoryError, FileNotFoundError, PermissionError, Warning):
            raise
        except Exception as error:
            raise self.damaged(str(error) or type(error).__name__) from error

    def companion(self, name: str) -> Path:
        """The file of voxels that a header names."""
        path = self.path.parent / name
        if not path.is_file():
            raise self.refusal(
                f"keeps its voxels in {name[:200]}, which is no file in {self.path.parent}. Put it there."
            )
        return path

    def admit(self, shape: Sequence[int], dtype: DTypeLike) -> int:
        """The bytes of the array that a header announces, unless it is no image or is over the limit."""
        dtype = np.dtype(dtype)
        if dtype.kind not in "biuf":
            raise self.refusal(f"holds values of type {dtype}. An image holds integer labels or real numbers.")
        if len(shape) not in (2, 3) or min(shape) < 1:
            raise self.refusal(f"has shape {tuple(shape)}. An image has two or three axes, with one value a voxel.")
        size = math.prod(int(side) for side in shape) * dtype.itemsize
        if not size <= self.max_bytes:
            raise self.refusal(
                f"claims {sides(shape)} voxels of {dtype.name}: {size:,} bytes, over the limit of "
                f"{self.max_bytes:,.0f}. If that is right, raise the limit with --max-bytes (max_bytes=)."
            )
        return size

    def admit_count(self, count: float, limit: float, things: str, remedy: str = "Is it the right file?") -> None:
        try:
            require_at_most(f"{self.path} has", count, limit, things, remedy)
        except ValueError as error:
            raise Refusal(str(error)) from None

    def choose(self, shapes: Mapping[str, Sequence[int]]) -> str:
        """The name of the array to read: the one asked for, or the only one that can be the image."""
        images = [name for name, shape in shapes.items() if len(shape) in (2, 3)]
        # Files keep scalars, vectors and small tables beside the image; those count only if nothing else is there.
        ranks = {name: (len(shapes[name]), min(sum(side > 1 for side in shapes[name]), 2)) for name in images}
        highest = max(ranks.values(), default=None)
        candidates = [name for name in images if ranks[name] == highest]
        if not images:
            raise self.refusal("holds no array of two or three axes with one number a voxel.")
        matches = candidates
        if self.dataset is not None:
            asked = self.dataset.strip("/")
            tail = f"/{asked}".casefold()
            matches = [name for name in images if name.strip("/") == asked] or [
                name for name in candidates if f"/{name}".casefold().endswith(tail)
            ]
        if len(matches) == 1:
            return matches[0]
        listed = matches or candidates
        more = f" and {len(listed) - _MAX_LISTED} more" if len(listed) > _MAX_LISTED else ""
        problem = "holds several arrays" if matches else f"has no image named {self.dataset!r}"
        raise self.refusal(f"{problem}. Choose with --dataset (dataset=) from: {', '.join(listed[:_MAX_LISTED])}{more}")

    def gray(self, pixels: np.ndarray, *, slack: int = 0) -> np.ndarray:
        """One channel of `pixels[..., channel]`, whose colors must all be gray to within `slack`. Alpha is dropped."""
        channels = np.moveaxis(pixels, -1, 0)
        count = 3 if len(channels) >= 3 else 1
        for other in channels[1:count]:
            if np.any(abs(other.astype(np.int16) - channels[0]) > slack if slack else other != channels[0]):
                raise self.refusal("is a color picture. Save it as grayscale, or with an indexed palette of labels.")
        if len(channels) > count and channels[count].min() != channels[count].max():
            warnings.warn(f"{self.path} is partly transparent. Only its gray values are read.", stacklevel=2)
        return channels[0]

    def lengths(self, sizes: Sequence[float], units: Sequence[str | None]) -> tuple[list[float], str | None]:
        """Sizes along x, y and perhaps z, each in its own unit, as a spacing in the unit of x; and that unit."""
        names = [LENGTHS.name(unit or "") for unit in units]
        if all(names):
            sizes = [LENGTHS.convert(size, str(name), str(names[0])) for size, name in zip(sizes, names, strict=True)]
        elif len({name or unit or None for name, unit in zip(names, units, strict=True)}) > 1 and self.spacing is None:
            raise self.refusal(
                f"gives its voxel sizes in units that cannot be compared ({', '.join(map(repr, units))}). "
                "Give them in one unit with --spacing (spacing=)."
            )
        return [float(size) for size in (*sizes, sizes[0])[:3]], names[0]

    def warn_if_skewed(self, axes: np.ndarray) -> None:
        """`axes` has a row for each of a voxel's edges."""
        lengths = np.linalg.norm(axes, axis=1)
        if np.any(abs(np.triu(axes @ axes.T, 1)) > 1e-2 * np.outer(lengths, lengths)):
            warnings.warn(
                f"{self.path} has voxels whose edges are not at right angles, as from a tilted gantry. They are taken "
                "for boxes, which shears the geometry. Resample the image on a rectangular grid.",
                stacklevel=2,
            )
