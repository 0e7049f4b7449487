"""Headerless voxels, x fastest, plain or gzipped."""

import gzip
import io
from collections.abc import Sequence

import numpy as np

from jaxhom.io.images.source import Source, Voxels, sides

_CHUNK = 2**24
_TYPES_BY_SIZE = {1: "uint8", 2: "uint16 (or '>u2' if big-endian)", 4: "int32 or float32", 8: "int64 or float64"}


def read(source: Source) -> Voxels:
    zipped, stored = source.path.suffix.lower() == ".gz", source.path.stat().st_size
    if source.shape is None:
        side = round(stored ** (1 / 3))
        example = f"{side},{side},{side}" if side**3 == stored and not zipped else "NX,NY,NZ"
        raise source.refusal(f"has no header. Give its voxel counts with --shape {example} (shape=).")
    try:
        dtype = np.dtype(source.dtype or np.uint8)
    except TypeError as error:
        raise source.refusal(f"cannot be read as {source.dtype!r}. Try --dtype uint8, uint16 or float32.") from error
    needed = source.admit(source.shape, dtype)
    if not zipped and stored != needed:
        fitting = _TYPES_BY_SIZE.get(stored * dtype.itemsize / needed)  # type: ignore[call-overload]
        raise source.refusal(
            f"has {stored:,} bytes, but {sides(source.shape)} voxels of {dtype.name} need {needed:,}. "
            + (f"--dtype {fitting} would fit." if fitting else "Check --shape and --dtype; the file may be truncated.")
        )
    with gzip.open(source.path) if zipped else source.path.open("rb") as stream:
        return Voxels(read_block(source, stream, source.shape, dtype))


def read_block(source: Source, stream: io.BufferedIOBase, shape: Sequence[int], dtype: np.dtype) -> np.ndarray:
    """All that is left of `stream`, as an array of `shape` with x fastest. Memory grows only with what is there."""
    needed, data = source.admit(shape, dtype), bytearray()
    while chunk := stream.read(min(_CHUNK, needed + 1 - len(data))):
        data += chunk
    if len(data) != needed:
        found = f"{len(data):,}" if len(data) < needed else "more"
        raise source.refusal(
            f"should hold {needed:,} bytes for {sides(shape)} voxels of {dtype.name}, but holds {found}. "
            "It is truncated, or its shape or type is wrong."
        )
    return np.frombuffer(data, dtype).reshape(shape, order="F")
