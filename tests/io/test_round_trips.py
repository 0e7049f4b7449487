"""One image in every format, voxel type, byte order and compression that the format has."""

import gzip
import io
import zlib

import h5py
import hdf5plugin
import nrrd
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from image_files import dicom_series, mrc_file, nifti_file, tesr_file
from PIL import Image as Picture
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOLegacy import vtkStructuredPointsWriter
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

import jaxhom as jh

SHAPE, SPACING = (3, 5, 2), (0.5, 0.25, 2.0)
ALL = "u1 i1 u2 i2 u4 i4 u8 i8 f4 f8"
MET = {"1": "CHAR", "2": "SHORT", "4": "INT", "8": "LONG_LONG"}
MET = {f"{sign}{size}": "U" * (sign == "u") + name for sign in "ui" for size, name in MET.items()}
MET |= {"f4": "FLOAT", "f8": "DOUBLE"}


def ordered(cell, order):
    return cell.astype(cell.dtype.newbyteorder(order))


def tiff(path, cell, order, compression):
    name, _, predictor = (compression or "").partition("+")
    has_predictor = bool(predictor) and cell.dtype.kind != "b" and cell.dtype.str[1:] not in ("u8", "i8")
    options = {"byteorder": order, "compression": name or None, "predictor": has_predictor or None}
    tifffile.imwrite(path, cell.T, photometric="miniswhite", metadata=None, **options)


def raw(path, cell, order, compression):
    data = ordered(cell, order).tobytes("F")
    path.write_bytes(gzip.compress(data) if path.suffix == ".gz" else data)
    return {"shape": cell.shape, "dtype": cell.dtype.newbyteorder(order)}


def numpy(path, cell, order, compression):
    compression(path, ordered(cell, order))


def hdf5(path, cell, order, compression):
    with h5py.File(path, "w") as file:
        file.create_dataset("ms", data=ordered(cell, order).T[..., None], **compression)


def metaimage(path, cell, order, compression):
    data = ordered(cell, order).tobytes("F")
    header = (
        f"NDims = 3\nDimSize = 3 5 2\nBinaryDataByteOrderMSB = {order == '>'}\nCompressedData = {compression}\n"
        f"ElementType = MET_{MET[cell.dtype.str[1:]]}\nElementDataFile = LOCAL\n"
    )
    path.write_bytes(header.encode() + (zlib.compress(data) if compression else data))


def vtk(path, cell, order, compression):
    grid, is_xml = vtkImageData(), path.suffix == ".vti"
    grid.SetDimensions(*np.add(cell.shape, 1))
    array = numpy_to_vtk(cell.ravel("F"), deep=True)
    array.SetName("ids")
    grid.GetCellData().SetScalars(array)
    writer = vtkXMLImageDataWriter() if is_xml else vtkStructuredPointsWriter()
    options = {"CompressorType": compression, "ByteOrder": int(order == "<")} if is_xml else {"FileType": 2}
    for name, value in {"InputData": grid, "FileName": str(path), **options}.items():
        getattr(writer, f"Set{name}")(value)
    writer.Write()


def pictures(path, cell, order, suffix):
    path.mkdir()
    for z, layer in enumerate(cell.T):
        Picture.fromarray(layer.copy()).save(path / f"{z}.{suffix}")


def tesr(path, cell, order, compression):
    binary = f"binary{8 * cell.itemsize}{'_big' * (order == '>' and cell.itemsize > 1)}"
    tesr_file(path, cell, SPACING, encoding=compression or binary)


TIFF = (None, "lzw", "lzw+predictor", "zlib", "zlib+predictor", "zstd", "lzma", "packbits")
FILTERS = ({}, {"compression": "gzip"}, {"compression": "lzf", "shuffle": True}, hdf5plugin.Blosc(), hdf5plugin.Zstd())
SYNTAXES = pydicom.uid.ExplicitVRLittleEndian, pydicom.uid.ImplicitVRLittleEndian, pydicom.uid.RLELossless

# File name: its writer, its types, its byte orders and its compressions.
FORMATS = {
    "a.tif": (tiff, f"{ALL} b1 f2", "<>", TIFF),
    "a.raw": (raw, ALL, "<>", [None]),
    "a.raw.gz": (raw, ALL, "<>", [None]),
    "a.npy": (numpy, f"{ALL} b1", "<>", [np.save]),
    "a.npz": (numpy, f"{ALL} b1", "<>", [np.savez, np.savez_compressed]),
    "a.h5": (hdf5, ALL, "<>", FILTERS),
    "a.dream3d": (hdf5, ALL, "<", FILTERS[:2]),
    "a.mha": (metaimage, ALL, "<>", [False, True]),
    "a.nrrd": (lambda p, c, o, z: nrrd.write(str(p), ordered(c, o), {"encoding": z}), ALL, "<>", ["raw", "gz", "bz2"]),
    "a.vti": (vtk, ALL, "<>", range(4)),
    "a.vtk": (vtk, ALL, ">", [None]),
    "a.mat": (lambda p, c, o, z: scipy.io.savemat(p, {"A": c}, do_compression=z), f"{ALL} b1", "<", [False, True]),
    "a.nii": (lambda p, c, o, z: nifti_file(p, c, SPACING, order=o), ALL, "<>", [None]),
    "a.nii.gz": (lambda p, c, o, z: nifti_file(p, c, SPACING, order=o), ALL, "<>", [None]),
    "a.mrc": (
        lambda p, c, o, z: mrc_file(p, ordered(c, o), SPACING, compression=z),
        "i1 i2 u2 f2 f4",
        "<>",
        [None, "gzip"],
    ),
    "dicom": (lambda p, c, o, z: dicom_series(p, c, SPACING, syntax=z), "u1 i1 u2 i2", "<", SYNTAXES),
    "pngs": (pictures, "b1 u1 u2", "<", ["png"]),
    "bmps": (pictures, "b1 u1", "<", ["bmp"]),
    "a.tesr": (tesr, "u1 u2", "<>", [None, "ascii"]),
}


def extremes(kind):
    """Each image also has its type's ends, which a wrong sign or byte order cannot leave alone."""
    if kind == "b1":
        return False, True
    limits = (np.finfo if kind[0] == "f" else np.iinfo)(kind)
    return limits.min, limits.max


@pytest.mark.filterwarnings("ignore::RuntimeWarning:numpy")  # mrcfile takes the variance of what it writes.
@pytest.mark.parametrize("name", FORMATS)
@settings(max_examples=2, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(data=st.data())
def test_the_same_voxels_come_back(name, data, tmp_path_factory):
    write, kinds, orders, compressions = FORMATS[name]
    folder = tmp_path_factory.mktemp("images")
    for kind in kinds.split():
        finite = {"allow_nan": False, "allow_infinity": False} if kind[0] == "f" else None
        cell = data.draw(arrays(kind, SHAPE, elements=finite))
        cell[0, 1, 0], cell[2, 3, 1] = extremes(kind)
        for order in orders:
            for number, compression in enumerate(compressions):
                path = folder / f"{kind}_{ord(order)}_{number}{name}"
                options = write(path, cell, order, compression) or {}
                np.testing.assert_array_equal(jh.io.read(path, **options).cell, cell, err_msg=path.name)


@pytest.mark.parametrize("mode", ["L", "RGB"])
def test_jpeg_slices_give_what_a_viewer_shows(mode, tmp_path):
    ramp = np.fromfunction(lambda x, y, z: 3 * x + 5 * y + 20 * z, (17, 24, 3)).astype(np.uint8)
    for z, layer in enumerate(ramp.T):
        Picture.fromarray(layer.copy()).convert(mode).save(tmp_path / f"s{z}.JPG", quality=95)
    shown = [np.asarray(Picture.open(io.BytesIO(p.read_bytes())).convert("L")) for p in sorted(tmp_path.iterdir())]
    cell = jh.io.read(tmp_path).cell
    np.testing.assert_array_equal(cell.T, shown)
    np.testing.assert_allclose(cell.astype(int), ramp, atol=3)
