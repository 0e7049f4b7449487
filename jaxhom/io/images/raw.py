"""Headerless voxels, x fastest, plain or compressed."""

import bz2
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from jaxhom.io.images.source import Source, Voxels, sides

_CHUNK = 2**20
GZIP_MARK = b"\x1f\x8b"
_TYPES_BY_SIZE = {1: "uint8", 2: "uint16 (or '>u2' if big-endian)", 4: "int32 or float32", 8: "int64 or float64"}


def read(source: Source) -> Voxels:
    shape, dtype = layout(source)
    with source.path.open("rb") as stream:
        return Voxels(read_block(source, inflated(stream) if _is_zipped(source) else chunks(stream), shape, dtype))


def layout(source: Source) -> tuple[tuple[int, ...], np.dtype]:
    """The shape and type that the options give, if they fit the file."""
    zipped, stored = _is_zipped(source), source.path.stat().st_size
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
    return source.shape, dtype


def _is_zipped(source: Source) -> bool:
    return source.path.suffix.lower() == ".gz"


def is_gzipped(path: Path) -> bool:
    with path.open("rb") as stream:
        return stream.read(len(GZIP_MARK)) == GZIP_MARK


def chunks(stream: IO[bytes]) -> Iterator[bytes]:
    while chunk := stream.read(_CHUNK):
        yield chunk


def inflated(stream: IO[bytes]) -> Iterator[bytes]:
    """The gzip, zlib or bzip2 streams that follow one another in `stream`, a bounded piece at a time."""
    data = stream.read(_CHUNK)
    while True:
        codec: Any = bz2.BZ2Decompressor() if data.startswith(b"BZh") else zlib.decompressobj(zlib.MAX_WBITS | 32)
        while not codec.eof:
            piece = codec.decompress(data, 16 * _CHUNK)
            yield piece
            data = getattr(codec, "unconsumed_tail", b"")
            if not (piece or data or codec.eof or (data := stream.read(_CHUNK))):
                raise EOFError("its compressed data end too soon")
        data = codec.unused_data + stream.read(max(_CHUNK // 64 - len(codec.unused_data), 0))
        if not data.startswith((GZIP_MARK, b"BZh")):
            return


def read_block(
    source: Source, pieces: Iterable[bytes], shape: Sequence[int], dtype: np.dtype, *, skip: int = 0, last: bool = True
) -> np.ndarray:
    """An array of `shape`, x fastest, from the bytes after the first `skip`. Memory grows only with what is there.

    With `last`, nothing may follow the array.
    """
    needed, data = source.admit(shape, dtype), bytearray()
    source.admit_count(skip, max(source.max_bytes, 2**26), "bytes before its voxels")
    for piece in pieces:
        data += piece[skip:]
        skip = max(skip - len(piece), 0)
        if len(data) > needed:
            break
    if len(data) < needed or (last and len(data) > needed):
        found = f"{len(data):,}" if len(data) < needed else "more"
        raise source.refusal(
            f"should hold {needed:,} bytes for {sides(shape)} voxels of {dtype.name}, but holds {found}. "
            "It is truncated, or its shape or type is wrong."
        )
    return np.frombuffer(data, dtype, needed // dtype.itemsize).reshape(shape, order="F")


def contents(stream: IO[bytes]) -> Iterator[bytes]:
    """A whole file whose own header cannot be mistaken for gzip's, inflated if it is gzipped."""
    zipped = stream.read(len(GZIP_MARK)) == GZIP_MARK
    stream.seek(0)
    return inflated(stream) if zipped else chunks(stream)


def head(path: Path, size: int) -> bytes:
    """The first `size` bytes of `contents`."""
    data = b""
    with path.open("rb") as stream:
        for piece in contents(stream):
            if len(data := data + piece) >= size:
                break
    return data[:size]
