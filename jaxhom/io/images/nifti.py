"""NIfTI-1 and NIfTI-2 (.nii, .nii.gz, or .hdr beside .img), whose first axis is x."""

import numpy as np

from jaxhom._base.optional import require
from jaxhom.io.images.raw import chunks, contents, head, read_block
from jaxhom.io.images.source import Source, Voxels, plain_floats


def read(source: Source) -> Voxels:
    nibabel = require("nibabel", "io", f"Reading {source.path.name}")
    start = head(source.path, nibabel.Nifti2Header.sizeof_hdr)
    kind = nibabel.Nifti2Header if nibabel.Nifti2Header.may_contain_header(start) else nibabel.Nifti1Header
    if not kind.may_contain_header(start):
        raise source.damaged("it has no NIfTI header")
    # nibabel's own checks mend a header silently, and its reader takes the memory that a header asks for.
    header = kind(start[: kind.sizeof_hdr], check=False)
    shape, dtype = [int(side) for side in header.get_data_shape()], header.get_data_dtype()
    if any(side != 1 for side in shape[3:]):
        raise source.refusal(f"has shape {tuple(shape)}: several times or channels. Save one of them.")
    is_pair, offset = source.path.suffix.lower() == ".hdr", int(header.get_data_offset())
    path = source.companion(source.path.with_suffix(".img").name) if is_pair else source.path
    skip = offset if is_pair or offset else kind.single_vox_offset
    if skip < (0 if is_pair else kind.sizeof_hdr):
        raise source.damaged(f"its voxels start at byte {skip}")
    with path.open("rb") as stream:
        values = read_block(
            source, chunks(stream) if is_pair else contents(stream), shape[:3], dtype, skip=skip, last=False
        )
    slope, intercept = header.get_slope_inter()
    if slope is not None and (slope, intercept or 0) != (1, 0):
        values = values * np.float64(slope) + (intercept or 0)
    if header["sform_code"] > 0:
        source.warn_if_skewed(header.get_sform()[:3, :3].T)
    sizes = [abs(size) for size in plain_floats(header.get_zooms()[:3])]
    unit = {1: "m", 2: "mm", 3: "um"}.get(int(header["xyzt_units"]) % 8)
    return Voxels(values, *source.lengths(sizes, [unit] * len(sizes))) if any(sizes) else Voxels(values)
