"""Images written by each format's own library, or by its published layout where no library writes it."""

import mrcfile
import nibabel
import numpy as np
import pydicom
from pydicom.dataset import Dataset, FileMetaDataset


def nifti_file(path, cell, spacing, *, kind=nibabel.Nifti1Image, order="<"):
    header = kind.header_class(endianness=order)
    image = kind(cell, np.diag([*spacing, 1]), header, dtype=cell.dtype)
    image.header.set_xyzt_units("micron")
    nibabel.save(image, path)


def mrc_file(path, cell, spacing, *, axes=(1, 2, 3), **options):
    with mrcfile.new(path, **options) as file:
        file.set_data(np.ascontiguousarray(cell.transpose(np.subtract(axes, 1)).T))
        file.header.mapc, file.header.mapr, file.header.maps = axes
        file.header.mx, file.header.my, file.header.mz = cell.shape
        file.voxel_size = spacing


def dicom_file(path, pixels, *, syntax=pydicom.uid.ExplicitVRLittleEndian, **attributes):
    file = Dataset()
    file.file_meta = FileMetaDataset()
    file.SOPClassUID, file.SOPInstanceUID = pydicom.uid.CTImageStorage, "1.2.3.4"
    file.set_pixel_data(np.ascontiguousarray(pixels), "MONOCHROME2", 8 * pixels.itemsize, generate_instance_uid=False)
    file.update({"SeriesInstanceUID": "1.2.3", **attributes})
    if syntax.is_compressed:
        file.compress(syntax, generate_instance_uid=False)
    file.file_meta.TransferSyntaxUID = syntax
    file.save_as(path, enforce_file_format=True)


def dicom_series(folder, cell, spacing, *, name="IM{}", drift=0.0, **attributes):
    """Sagittal slices, whose names and instance numbers are in another order than their positions."""
    folder.mkdir(exist_ok=True)
    for number, z in enumerate(np.random.default_rng(1).permutation(cell.shape[2]).tolist()):
        dicom_file(
            folder / name.format(number),
            cell[:, :, z].T,
            InstanceNumber=number + 1,
            ImageOrientationPatient=[0, 1, 0, 0, 0, -1],
            ImagePositionPatient=[7 - z * spacing[2], 3 + z * drift, 1],
            PixelSpacing=[spacing[1], spacing[0]],
            SliceThickness=9,
            **attributes,
        )


def tesr_file(path, cell, spacing, *, encoding="ascii", cells="", version="2.2", detached=False, tail=b""):
    types = {"binary8": "u1", "binary16": "<u2", "binary16_big": ">u2", "binary32": "<i4", "binary32_big": ">i4"}
    values = cell.ravel("F")
    data = " ".join(map(str, values)).encode() if encoding == "ascii" else values.astype(types[encoding]).tobytes()
    if detached:
        path.with_suffix(".bin").write_bytes(data)
        data = f"  *file {path.stem}.bin".encode()
    early, late = (encoding, "") if version == "2.0" else ("", f"   {encoding}\n")
    sizes = "\n   ".join(" ".join(map(str, row)) for row in ([cell.ndim], cell.shape, spacing[: cell.ndim]))
    head = f"***tesr\n **format\n   {version} {early}\n **general\n   {sizes}\n{cells} **data\n{late}"
    path.write_bytes(head.encode() + data + b"\n" + tail + b"***end\n")


def box_triangles(low, high):
    """The twelve triangles of a box, counterclockwise from outside."""
    corners = np.array([[(low, high)[side][axis] for axis, side in enumerate(sides)] for sides in np.ndindex(2, 2, 2)])
    quads = [(0, 1, 3, 2), (4, 6, 7, 5), (0, 4, 5, 1), (2, 3, 7, 6), (0, 2, 6, 4), (1, 5, 7, 3)]
    return corners[[triangle for a, b, c, d in quads for triangle in ((a, b, c), (a, c, d))]].astype(float)


def stl_file(path, triangles):
    facets = (
        "facet normal 0 0 0\nouter loop\n"
        + "".join(f"vertex {x} {y} {z}\n" for x, y, z in corners)
        + "endloop\nendfacet\n"
        for corners in triangles
    )
    path.write_text(f"solid vertex a b c\n{''.join(facets)}endsolid\n")
