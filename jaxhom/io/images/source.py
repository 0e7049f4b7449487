"""What a reader is asked for, and the checks that every reader makes before it allocates."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike

_MAX_LISTED = 20


class Refusal(ValueError):
    """A fault in a file, with a message that is ready for the user."""


class Voxels(NamedTuple):
    """Values [x, y, z] or [x, y] as the file types them, and the spacing if the file has one."""

    values: np.ndarray
    spacing: Sequence[float] | None = None


def sides(shape: Sequence[int]) -> str:
    return "x".join(str(size) for size in shape)


@dataclass(frozen=True)
class Source:
    """A file, with the options of `jh.io.read`."""

    path: Path
    shape: tuple[int, ...] | None
    dtype: DTypeLike | None
    dataset: str | None
    max_bytes: float

    def refusal(self, predicate: str) -> Refusal:
        return Refusal(f"{self.path} {predicate}")

    def damaged(self, evidence: str) -> Refusal:
        evidence = " ".join(evidence.split())[:200].rstrip(".")
        return self.refusal(f"is truncated, damaged or of another format ({evidence}). Copy or export it again.")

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

    def choose(self, shapes: Mapping[str, Sequence[int]]) -> str:
        """The name of the array to read: the one asked for, or the only one that can be the image."""
        images = [name for name, shape in shapes.items() if len(shape) in (2, 3)]
        # Files keep scalars, vectors and small tables beside the image; those count only if nothing else is there.
        ranks = {name: (len(shapes[name]), min(sum(side > 1 for side in shapes[name]), 2)) for name in images}
        candidates = [name for name in images if ranks[name] == max(ranks.values())]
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

    def gray(self, pixels: np.ndarray) -> np.ndarray:
        """One channel of `pixels[..., channel]`, whose colors must all be gray. Alpha is dropped."""
        colors = pixels[..., : 3 if pixels.shape[-1] >= 3 else 1]
        if np.any(colors != colors[..., :1]):
            raise self.refusal("is a color picture. Save it as grayscale, or with an indexed palette of labels.")
        return pixels[..., 0]
