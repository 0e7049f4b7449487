"""NumPy's .npy and .npz, indexed [x, y, z] as they are."""

import zipfile
from typing import IO

import numpy as np

from jaxhom.io.images.source import Source, Voxels


def read(source: Source) -> Voxels:
    with source.path.open("rb") as stream:
        return Voxels(_array(source, stream, source.path.stat().st_size))


def read_archive(source: Source) -> Voxels:
    with zipfile.ZipFile(source.path) as archive:
        members = {item.filename[:-4]: item for item in archive.infolist() if item.filename.endswith(".npy")}
        shapes = {}
        for name, member in members.items():
            with archive.open(member) as stream:
                shapes[name] = _header(stream)[0]
        member = members[source.choose(shapes)]
        with archive.open(member) as stream:
            values = _array(source, stream, member.file_size)
        if shapes.get("spacing") not in ((), (3,)):
            return Voxels(values)
        with archive.open(members["spacing"]) as stream:
            return Voxels(values, np.lib.format.read_array(stream, allow_pickle=False).tolist())


def _header(stream: IO[bytes]) -> tuple[tuple[int, ...], np.dtype]:
    major, _ = np.lib.format.read_magic(stream)
    parse = np.lib.format.read_array_header_1_0 if major == 1 else np.lib.format.read_array_header_2_0
    shape, _, dtype = parse(stream)
    return shape, dtype


def _array(source: Source, stream: IO[bytes], stored: int) -> np.ndarray:
    needed = source.admit(*_header(stream)) + stream.tell()
    if stored < needed:
        raise source.damaged(f"{stored:,} bytes where the header needs {needed:,}")
    stream.seek(0)
    return np.lib.format.read_array(stream, allow_pickle=False)
