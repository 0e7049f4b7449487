"""The container of every stored binary format: an .npz of plain arrays with a versioned JSON header."""

import json
import zipfile
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhom._base.files import PathLike, atomic

_HEADER = "__header__"


def save_archive(
    path: PathLike, kind: str, version: int, header: Mapping[str, Any], arrays: Mapping[str, Any], *, overwrite: bool
) -> None:
    """Write `arrays` and a JSON `header`, marked as format `kind` at `version`."""
    text = json.dumps({**header, "format": kind, "version": version})
    entries = {name: np.asarray(array) for name, array in arrays.items()}
    entries[_HEADER] = np.frombuffer(text.encode(), np.uint8)
    with atomic(path, overwrite=overwrite) as partial, partial.open("wb") as stream:
        np.savez_compressed(stream, allow_pickle=False, **entries)


def load_archive(path: PathLike, kind: str, newest: int) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Header and arrays of a file of format `kind`, whose `header["version"]` is at most `newest`."""
    with open(path, "rb") as stream:
        try:
            with np.lib.npyio.NpzFile(stream, allow_pickle=False) as archive:
                arrays = dict(archive)
            header = json.loads(arrays.pop(_HEADER).tobytes())
            found, version = header["format"], header["version"]
        except (zipfile.BadZipFile, zlib.error, EOFError, KeyError, ValueError) as error:
            raise ValueError(f"{path} is damaged or is not a {kind} file ({error}).") from error
    if found != kind:
        raise ValueError(f"{path} is a {found} file, not a {kind} file.")
    if version > newest:
        raise ValueError(f"{path} has format version {version}; this jaxhom reads up to {newest}. Upgrade jaxhom.")
    return header, arrays
