"""NumPy's .npy and .npz, indexed [x, y, z] as they are."""

import zipfile
from typing import IO

import numpy as np

from jaxhom._base.archive import array_header, read_array, read_member
from jaxhom._base.limits import MAX_ARRAYS
from jaxhom.io.images.source import Source, Voxels


def read(source: Source) -> Voxels:
    with source.path.open("rb") as stream:
        return Voxels(_array(source, stream, source.path.stat().st_size))


def read_archive(source: Source) -> Voxels:
    with zipfile.ZipFile(source.path) as archive:
        members = {item.filename[:-4]: item for item in archive.infolist() if item.filename.endswith(".npy")}
        source.admit_count(len(members), MAX_ARRAYS, "arrays")
        shapes = {}
        for name, member in members.items():
            with archive.open(member) as stream:
                shapes[name] = array_header(stream)[0]
        member = members[source.choose(shapes)]
        with archive.open(member) as stream:
            values = _array(source, stream, member.file_size)
        if shapes.get("spacing") not in ((), (3,)):
            return Voxels(values)
        source.admit_count(members["spacing"].file_size, 2**16, "bytes of spacing")
        return Voxels(values, np.broadcast_to(read_member(archive, members["spacing"]), 3).astype(float).tolist())


def _array(source: Source, stream: IO[bytes], stored: int) -> np.ndarray:
    source.admit(*array_header(stream))
    stream.seek(0)
    return read_array(stream, stored)
