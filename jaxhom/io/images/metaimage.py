"""MetaImage (.mhd, .mha): `key = value` lines, then raw voxels in the same file or another."""

import io
import zlib

import numpy as np

from jaxhom._base.text import decode
from jaxhom.io.images.raw import read_block
from jaxhom.io.images.source import Source, Voxels

_MAX_HEADER = 2**16
_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8", "FLOAT": "f4", "DOUBLE": "f8"}
_TYPES |= {f"U{name}": f"u{code[1]}" for name, code in _TYPES.items() if code[0] == "i"}


def read(source: Source) -> Voxels:
    header, header_size = _header(source)

    def is_set(*keys: str) -> bool:
        return any(header.get(key, "").lower() in ("true", "1") for key in keys)

    shape = [int(side) for side in header["dimsize"].split()]
    order = ">" if is_set("binarydatabyteordermsb", "elementbyteordermsb") else "<"
    dtype = np.dtype(order + _TYPES[header["elementtype"].upper().removeprefix("MET_")])
    needed, name = source.admit(shape, dtype), header["elementdatafile"]
    is_text = "binarydata" in header and not is_set("binarydata")
    if is_text or header.get("elementnumberofchannels", "1") != "1" or name.upper().startswith("LIST") or "%" in name:
        raise source.refusal("is not one binary block with one value a voxel. Save it so, or read the slices' folder.")
    data_path, start = (source.path, header_size) if name.upper() == "LOCAL" else (source.path.parent / name, 0)
    stored, skipped = data_path.stat().st_size, int(header.get("headersize", 0))
    start = max(stored - needed, 0) if skipped == -1 else start + skipped
    if not is_set("compresseddata") and stored - start != needed:
        raise source.damaged(f"{data_path.name} has {stored - start:,} bytes of voxels; the header needs {needed:,}")
    with data_path.open("rb") as stream:
        stream.seek(start)
        if is_set("compresseddata"):
            unpacked = zlib.decompressobj(zlib.MAX_WBITS | 32).decompress(stream.read(), needed + 1)
            values = read_block(source, io.BytesIO(unpacked), shape, dtype)
        else:
            values = read_block(source, stream, shape, dtype)
    lengths = [float(x.replace(",", ".")) for x in header.get("elementspacing", header.get("elementsize", "")).split()]
    return Voxels(values, [*lengths, lengths[0]][:3] if lengths else None)


def _header(source: Source) -> tuple[dict[str, str], int]:
    """The entries by lower-case key, and the offset of the voxels if they follow in the same file."""
    with source.path.open("rb") as stream:
        head = stream.read(_MAX_HEADER)
    last_key = head.lower().find(b"elementdatafile")
    size = (head.find(b"\n", last_key) + 1 if last_key >= 0 else 0) or len(head)
    entries = (line.partition("=") for line in decode(head[:size]).split("\n"))
    header = {key.strip().lower(): value.strip() for key, _, value in entries}
    for key in ("DimSize", "ElementType", "ElementDataFile"):
        if key.lower() not in header:
            raise source.damaged(f"its header has no {key}")
    return header, size
