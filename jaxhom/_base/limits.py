"""How much a file may ask for. docs/formats.md states these limits; each is checked before the work that it bounds."""

import math
import sys
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from jaxhom._base.files import PathLike

MAX_BYTES = 4e9
MAX_TEXT_BYTES = 2**28
MAX_DEPTH = 32
MAX_ARRAYS = 10**5
MAX_SLICES = 10**5


def require_at_most(subject: str, count: float, limit: float, unit: str, remedy: str = "") -> None:
    """Raise "`subject` `count` `unit`, over the limit of `limit`. `remedy`". `count` may be an int of any size."""
    if not count <= limit:
        shown = "more than 1e18" if count > 1e18 else f"{count:,.0f}"
        raise ValueError(f"{subject} {shown} {unit}, over the limit of {limit:,.0f}. {remedy}".rstrip())


def require_grid(shape: Sequence[Any]) -> None:
    """Raise unless `shape`, from a stored header, is that of a cell which could be held."""
    if len(shape) != 3 or not all(type(side) is int and side > 0 for side in shape):
        raise ValueError(f"its grid is {list(shape)!r:.60}, not three counts of voxels")
    require_at_most("its grid has", math.prod(shape), MAX_BYTES / 4, "voxels")


def too_deep(path: PathLike) -> ValueError:
    return ValueError(f"{path} nests lists or tables deeper than the limit of {MAX_DEPTH}. Is it the right file?")


def require_shallow(document: Any, path: PathLike) -> None:
    """Raise if parsed JSON or TOML nests too deeply, or holds an integer that no float can stand for."""
    level = [document]
    for _ in range(MAX_DEPTH + 1):
        if any(isinstance(value, int) and abs(value) > sys.float_info.max for value in level):
            raise ValueError(f"{path} holds a whole number of more than 308 digits. Is it the right file?")
        groups = (
            value.values() if isinstance(value, dict) else value for value in level if type(value) in (dict, list)
        )
        level = [value for group in groups for value in group]
        if not level:
            return
    raise too_deep(path)


def require_small_zip(archive: zipfile.ZipFile, path: PathLike, max_bytes: float) -> None:
    """Raise if `archive` lists too much. Python's reader never inflates a member beyond its listed size."""
    members = archive.infolist()
    require_at_most(f"{path} has", len(members), MAX_ARRAYS, "parts")
    require_at_most(f"{path} unpacks to", sum(member.file_size for member in members), max_bytes, "bytes")


@contextmanager
def checking_entries(path: PathLike) -> Iterator[None]:
    """Report whatever goes wrong while a stored file's entries are interpreted as damage to that file."""
    try:
        yield
    except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError) as error:
        cause = f"its entry {error} is missing or does not fit" if isinstance(error, KeyError) else str(error)
        raise ValueError(f"{path} is damaged or was edited: {cause[:300].rstrip('.')}.") from error
