"""MetaImage (.mhd, .mha): `key = value` lines, then raw voxels in the same file or another."""

import re
from pathlib import Path

import numpy as np

from jaxhom._base.text import decode
from jaxhom.io.images.raw import chunks, inflated, is_gzipped, read_block
from jaxhom.io.images.source import Source, Voxels

_MAX_HEADER = 2**16
_TYPES = {"CHAR": "i1", "SHORT": "i2", "INT": "i4", "LONG": "i4", "LONG_LONG": "i8", "FLOAT": "f4", "DOUBLE": "f8"}
_TYPES |= {f"U{name}": f"u{code[1]}" for name, code in _TYPES.items() if code[0] == "i"}


def read(source: Source) -> Voxels:
    header, header_size = _header(source)

    def is_set(*keys: str) -> bool:
        """As MetaIO has it, by the first letter of the value."""
        return next((header[key] for key in keys if key in header), "").lower().startswith(("t", "1"))

    shape = [int(side) for side in header["dimsize"].split()]
    order = ">" if is_set("binarydatabyteordermsb", "elementbyteordermsb") else "<"
    dtype = np.dtype(order + _TYPES[header["elementtype"].upper().removeprefix("MET_")])
    needed, name = source.admit(shape, dtype), header["elementdatafile"]
    is_text = "binarydata" in header and not is_set("binarydata")
    is_list = name.upper().split()[:1] == ["LIST"] or "%" in name
    if is_text or is_list or header.get("elementnumberofchannels", "1") != "1":
        raise source.refusal("is not one binary block with one value a voxel. Save it so, or read the slices' folder.")
    data_path, start = (source.path, header_size) if name.upper() == "LOCAL" else (_data_file(source, name), 0)
    stored, skipped = data_path.stat().st_size, int(header.get("headersize", 0))
    is_packed = is_set("compresseddata") or (data_path.suffix.lower() == ".gz" and is_gzipped(data_path))
    start = max(stored - needed, start) if skipped == -1 and not is_packed else start + max(skipped, 0)
    if not is_packed and stored - start != needed:
        raise source.damaged(f"{data_path.name} has {stored - start:,} bytes of voxels; the header needs {needed:,}")
    with data_path.open("rb") as stream:
        stream.seek(start)
        values = read_block(source, inflated(stream) if is_packed else chunks(stream), shape, dtype)
    lengths = [float(x.replace(",", ".")) for x in header.get("elementspacing", header.get("elementsize", "")).split()]
    if not lengths:
        return Voxels(values)
    if len(lengths) not in (1, len(shape), 3):
        raise source.damaged(f"it gives {len(lengths)} voxel sizes for {len(shape)} axes")
    lengths *= 3 if len(lengths) == 1 else 1
    return Voxels(values, *source.lengths(lengths, [header.get("distanceunits")] * len(lengths)))


def _data_file(source: Source, name: str) -> Path:
    """MetaIO also finds a file that was gzipped after its header was written."""
    is_zipped = not (source.path.parent / name).exists() and (source.path.parent / f"{name}.gz").exists()
    return source.companion(f"{name}.gz" if is_zipped else name)


def _header(source: Source) -> tuple[dict[str, str], int]:
    """The entries by lower-case key, and the offset of the voxels if they follow in the same file."""
    with source.path.open("rb") as stream:
        head = stream.read(_MAX_HEADER)
    last_key = head.lower().find(b"elementdatafile")
    size = (head.find(b"\n", last_key) + 1 if last_key >= 0 else 0) or len(head)
    entries = (re.split("[=:]", line, maxsplit=1) for line in decode(head[:size]).split("\n"))
    header = {key.strip().lower(): "".join(value).strip() for key, *value in entries}
    for key in ("DimSize", "ElementType", "ElementDataFile"):
        if key.lower() not in header:
            raise source.damaged(f"its header has no {key}")
    return header, size
