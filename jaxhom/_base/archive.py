"""The container of every stored binary format: an .npz of plain arrays with a versioned JSON header."""

import json
import math
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import IO, Any

import numpy as np

from jaxhom._base.files import PathLike, atomic
from jaxhom._base.limits import MAX_BYTES, require_at_most, require_shallow, require_small_zip

_HEADER = "__header__"
_MAX_HEADER_BYTES = 2**24


def save_archive(
    path: PathLike,
    kind: str,
    version: int,
    header: Mapping[str, Any],
    arrays: Mapping[str, Any],
    *,
    overwrite: bool,
    compress: bool = True,
) -> None:
    """Write `arrays` and a JSON `header`, marked as format `kind` at `version`."""
    text = json.dumps({**header, "format": kind, "version": version})
    entries = {name: np.asarray(array) for name, array in arrays.items()}
    entries[_HEADER] = np.frombuffer(text.encode(), np.uint8)
    with atomic(path, overwrite=overwrite) as partial, partial.open("wb") as stream:
        (np.savez_compressed if compress else np.savez)(stream, allow_pickle=False, **entries)


def load_archive(path: PathLike, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Header and arrays of a file of format `kind`, whose `header["version"]` is from 1 to `newest`."""
    with open(path, "rb") as stream:
        with _as_damage(path, kind):
            archive = zipfile.ZipFile(stream)
        require_small_zip(archive, path, MAX_BYTES)
        members = {member.filename.removesuffix(".npy"): member for member in archive.infolist()}
        with _as_damage(path, kind):
            require_at_most("its header has", members[_HEADER].file_size, _MAX_HEADER_BYTES, "bytes")
            header = json.loads(read_member(archive, members.pop(_HEADER)).tobytes())
            require_shallow(header, "its header")
            found, version = header["format"], header["version"]
        if found != kind:
            raise ValueError(f"{path} is a {found} file, not a {kind} file.")
        require_version(version, newest, path)
        with _as_damage(path, kind):
            return header, {name: read_member(archive, member) for name, member in members.items()}


def require_version(version: Any, newest: int, path: PathLike) -> None:
    """Raise unless `version`, as found in the file at `path`, is one that this release reads."""
    if isinstance(version, bool) or not isinstance(version, int | float) or not version >= 1:
        raise ValueError(f"{path} is damaged or was edited: its format version is {version!r:.40}.")
    if version > newest:
        raise ValueError(f"{path} has format version {version:g}; this jaxhom reads up to {newest}. Upgrade jaxhom.")


def array_header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type that a .npy announces. The stream is left at its first value."""
    major, _ = np.lib.format.read_magic(stream)
    parse = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = parse(stream)
    return shape, dtype


def read_array(stream: IO[bytes], stored: int) -> np.ndarray:
    """The array in a .npy of `stored` bytes. NumPy alone would allocate whatever its header announces."""
    shape, dtype = array_header(stream)
    needed = math.prod(shape) * max(dtype.itemsize, 1) + stream.tell()
    if stored < needed:
        raise ValueError(f"{stored:,} bytes where the header needs {needed:,}")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)


def read_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo) -> np.ndarray:
    with archive.open(member) as stream:
        return read_array(stream, member.file_size)


@contextmanager
def _as_damage(path: PathLike, kind: str) -> Iterator[None]:
    try:
        yield
    except MemoryError:
        raise
    except Exception as error:  # zipfile, its codecs, NumPy and json each have their own exceptions for a broken file.
        raise ValueError(f"{path} is damaged or is not a {kind} file ({str(error)[:200].rstrip('.')}).") from error
