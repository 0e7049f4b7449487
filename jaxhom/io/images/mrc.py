"""MRC (.mrc, .rec, .map). Its header says which of x, y and z the columns, rows and sections run along."""

import numpy as np

from jaxhom._base.optional import require
from jaxhom.io.images.raw import contents, head, read_block
from jaxhom.io.images.source import Source, Voxels, plain_floats

_IMOD_STAMP, _IMOD_STAMP_AT = 1146047817, 152


def read(source: Source) -> Voxels:
    layout = require("mrcfile.dtypes", "io", f"Reading {source.path.name}").HEADER_DTYPE
    start = head(source.path, layout.itemsize)
    if len(start) < layout.itemsize:
        raise source.damaged("it is shorter than an MRC header")
    # Older programs leave the stamp of the byte order out, but only one order gives three small counts and axes.
    headers = {order: np.frombuffer(start, layout.newbyteorder(order)).view(np.recarray)[0] for order in "<>"}
    order = min(headers, key=lambda order: sum(abs(int(headers[order][n])) for n in ("nx", "ny", "nz", "mode", "mapc")))
    header = headers[order]
    dtype = require("mrcfile.utils", "io", f"Reading {source.path.name}").dtype_from_mode(header.mode)
    stamp, flags = np.frombuffer(start, f"{order}i4", 2, _IMOD_STAMP_AT)
    if dtype == np.int8 and stamp == _IMOD_STAMP and not flags & 1:
        dtype = np.dtype(np.uint8)
    axes = [int(header[name]) - 1 for name in ("mapc", "mapr", "maps")]
    axes = [0, 1, 2] if axes == [-1] * 3 else axes
    if sorted(axes) != [0, 1, 2] or header.nsymbt < 0:
        raise source.damaged("its header is not that of an MRC file")
    shape, skip = [int(header[name]) for name in ("nx", "ny", "nz")], layout.itemsize + int(header.nsymbt)
    with source.path.open("rb") as stream:
        values = read_block(source, contents(stream), shape, dtype.newbyteorder(order), skip=skip)
    values = values.transpose(np.argsort(axes))
    lengths = np.array(header.cella.tolist(), np.float32)
    steps = np.array([header.mx, header.my, header.mz], np.float32)
    if not (lengths.any() and steps.all()):
        return Voxels(values)
    sizes = plain_floats(lengths / steps)
    return Voxels(values, [*sizes[:2], sizes[2] or (sizes[0] if values.shape[2] == 1 else 0)], "angstrom")
