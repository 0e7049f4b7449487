"""Every format, written by that format's own library or layout, on an image with three unequal sides."""

import gzip
import json

import h5py
import hdf5plugin
import nibabel
import nrrd
import numpy as np
import pydicom
import scipy.io
import tifffile
from image_files import dicom_file, dicom_series, mrc_file, nifti_file, tesr_file
from PIL import Image as Picture
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOImage import vtkMetaImageWriter
from vtkmodules.vtkIOLegacy import vtkStructuredPointsWriter
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

CELL = np.random.default_rng(0).integers(1, 60000, (5, 7, 12)).astype(np.uint16)
SPACING, UNIT = (0.5, 0.25, 2.0), (1.0, 1.0, 1.0)
RAW = {"shape": CELL.shape, "dtype": "uint16"}


def vtk_file(path, writer, *, on="Cell", arrays=None, **settings):
    grid = vtkImageData()
    grid.SetDimensions(*(side + (on == "Cell") for side in CELL.shape))
    grid.SetSpacing(*SPACING)
    data = getattr(grid, f"Get{on}Data")()
    for index, (name, values) in enumerate((arrays or {"ids": CELL}).items()):
        array = numpy_to_vtk(values.swapaxes(0, 2).reshape(CELL.size, -1), deep=True)
        array.SetName(name)
        (data.AddArray if index else data.SetScalars)(array)
    writer = writer()
    for name, value in {"InputData": grid, "FileName": str(path), **settings}.items():
        getattr(writer, f"Set{name}")(value)
    writer.Write()


def hdf5_file(path, datasets, attributes=None, **options):
    with h5py.File(path, "w", **options) as file:
        file.update(datasets)
        for (item, key), value in (attributes or {}).items():
            file[item].attrs[key] = value


def matlab_73(path):
    hdf5_file(path, {"A": CELL.T, "scale": [[2.0]]}, userblock_size=512)
    with path.open("r+b") as stream:
        stream.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def pages(path):
    for page in CELL.T:
        tifffile.imwrite(path, page, append=True)


def lzw(path):
    first, *rest = (Picture.fromarray(page.copy()) for page in CELL.T)
    first.save(path, save_all=True, append_images=rest, compression="tiff_lzw")


def folder(path, suffix):
    path.mkdir()
    (path / "notes.txt").write_text("scan of Monday")
    for z, page in enumerate(CELL.T):
        Picture.fromarray(page.copy()).save(path / f"scan2_{z + 1}{suffix}")


def amitex(path):
    header = (
        "# vtk DataFile Version 4.5\nMateriau\nBINARY\nDATASET STRUCTURED_POINTS\nDIMENSIONS 6 8 13\nORIGIN 0 0 0\n"
        "SPACING 0.5 0.25 2\nCELL_DATA 420\nSCALARS MaterialId unsigned_short\nLOOKUP_TABLE default\n"
    )
    path.write_bytes(header.encode() + CELL.astype(">u2").tobytes("F"))


def big_endian_mhd(path, encoding="ascii"):
    path.with_name("voxels.bin").write_bytes(b"skip" + CELL.astype(">u2").tobytes("F"))
    path.write_text(
        "NDims = 3\r\nDimSize = 5 7 12\r\nElementByteOrderMSB = True\r\nElementSize = 0.5 0.25 2\r\nHeaderSize = 4\r\n"
        "ElementType = MET_USHORT\r\nElementDataFile = voxels.bin\r\n",
        encoding,
    )


def fans_input(path):
    hdf5_file(path.with_name("cells.h5"), {"a/ms": CELL.T, "b/ms": 0 * CELL.T})
    entry = {"filepath": "cells.h5", "datasetname": "/a/ms", "L": [2.5, 1.75, 24.0]}
    path.write_text(json.dumps({"microstructure": entry}))


def blosc(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("ms", data=CELL.T, **hdf5plugin.Blosc())


def zipped_mhd(path, name):
    path.with_name("a.raw.gz").write_bytes(gzip.compress(CELL.astype(">u2").tobytes("F")))
    path.write_text(
        "DimSize = 5 7 12\nBinaryDataByteOrderMSB = T\nElementSpacing = 0.5 0.25 2\nElementType = MET_USHORT\n"
        f"ElementDataFile = {name}\n"
    )


def dicom_frames(path):
    def group(sequence, **attributes):
        entry, item = pydicom.Dataset(), pydicom.Dataset()
        entry.update(attributes)
        item.update({sequence: [entry]})
        return item

    places = [group("PlanePositionSequence", ImagePositionPatient=[0, 0, -2 * z]) for z in range(12)]
    measures = [group("PixelMeasuresSequence", PixelSpacing=[0.25, 0.5])]
    dicom_file(path, CELL.T[::-1], PerFrameFunctionalGroupsSequence=places, SharedFunctionalGroupsSequence=measures)


def second_ome_series(path):
    with tifffile.TiffWriter(path) as file:
        file.write(CELL.T[0], metadata={"PhysicalSizeX": 9, "PhysicalSizeY": 9})
        file.write(CELL.T, metadata=OME)


def pages_with_other_tags(path):
    with tifffile.TiffWriter(path) as file:
        for z, page in enumerate(CELL.T):
            file.write(page, photometric=z % 2, compression=(None, "lzw", "zlib")[z % 3], metadata=None)


def nrrd_file(**header):
    return lambda path: nrrd.write(str(path), CELL, {key.replace("_", " "): value for key, value in header.items()})


DREAM_7 = {
    "DataContainers/Volume/CellData/FeatureIds": CELL.T[..., None],
    "DataContainers/Volume/CellData/EulerAngles": np.zeros((12, 7, 5, 3)),
    "DataContainers/Volume/Grains/Volumes": np.ones((9, 1)),
    "DataContainers/Volume/_SIMPL_GEOMETRY/SPACING": np.float32(SPACING),
}
DREAM_8 = (
    {"DataStructure/Image/Cell Data/FeatureIds": CELL.T[..., None]},
    {("DataStructure/Image", "_SPACING"): SPACING},
)
IMAGEJ = {"imagej": True, "resolution": (2, 4), "metadata": {"axes": "ZYX", "spacing": 2.0, "unit": "um"}}
OME = {"axes": "ZYX", "PhysicalSizeX": 0.5, "PhysicalSizeY": 0.25, "PhysicalSizeZ": 2.0}
OME_UNITS = {"PhysicalSizeY": 250, "PhysicalSizeYUnit": "nm", "PhysicalSizeZ": 0.002, "PhysicalSizeZUnit": "mm"}
IMAGEJ_UNITS = {"axes": "ZYX", "spacing": 2000, "unit": "\\u00B5m", "zunit": "nm"}
# The image's x, y and z run along the world's z, x and y, which are in mm, um and nm.
TURNED = [[0, 0, 0.0005], [-0.25, 0, 0], [0, 2000, 0]]

# File name: how to write it, the spacing that it holds, and the options that it needs.
FORMATS = {
    "a.npy": (lambda p: np.save(p, CELL), UNIT, {}),
    "fortran.npy": (lambda p: np.save(p, np.asfortranarray(CELL.astype(">u2"))), UNIT, {}),
    "a.npz": (lambda p: np.savez_compressed(p, cell=CELL, spacing=SPACING, seed=3), SPACING, {}),
    "a.raw": (lambda p: p.write_bytes(CELL.tobytes("F")), UNIT, RAW),
    "big.RAW": (lambda p: p.write_bytes(CELL.astype(">u2").tobytes("F")), UNIT, RAW | {"dtype": ">u2"}),
    "a.raw.gz": (lambda p: p.write_bytes(gzip.compress(CELL.tobytes("F"))), UNIT, RAW),
    "a.tif": (lambda p: tifffile.imwrite(p, CELL.T), UNIT, {}),
    "plain.tif": (lambda p: tifffile.imwrite(p, CELL.T, metadata=None, compression="zlib"), UNIT, {}),
    "imagej.tif": (lambda p: tifffile.imwrite(p, CELL.T, **IMAGEJ), SPACING, {}),
    "a.ome.tiff": (lambda p: tifffile.imwrite(p, CELL.T, metadata=OME), SPACING, {}),
    "pages.tif": (pages, UNIT, {}),
    "lzw.tif": (lzw, UNIT, {}),
    "tiffs": (lambda p: folder(p, ".tif"), UNIT, {}),
    "pngs": (lambda p: folder(p, ".png"), UNIT, {}),
    "fans.h5": (lambda p: hdf5_file(p, {"cell/ms": CELL.T}), UNIT, {}),
    "xyz.h5": (lambda p: hdf5_file(p, {"ms": CELL}, {("ms", "permute_order"): "xyz"}), UNIT, {}),
    "7.dream3d": (lambda p: hdf5_file(p, DREAM_7), SPACING, {}),
    "8.dream3d": (lambda p: hdf5_file(p, *DREAM_8), SPACING, {}),
    "fans.json": (fans_input, SPACING, {}),
    "cells.vti": (lambda p: vtk_file(p, vtkXMLImageDataWriter), SPACING, {}),
    "points.vti": (lambda p: vtk_file(p, vtkXMLImageDataWriter, on="Point", DataMode=0), SPACING, {}),
    "appended.vti": (lambda p: vtk_file(p, vtkXMLImageDataWriter, EncodeAppendedData=0, CompressorType=0), SPACING, {}),
    "ascii.vtk": (lambda p: vtk_file(p, vtkStructuredPointsWriter), SPACING, {}),
    "points.vtk": (lambda p: vtk_file(p, vtkStructuredPointsWriter, on="Point", FileType=2), SPACING, {}),
    "amitex.vtk": (amitex, SPACING, {}),
    "a.mhd": (lambda p: vtk_file(p, vtkMetaImageWriter, on="Point", Compression=False), SPACING, {}),
    "zipped.mha": (lambda p: vtk_file(p, vtkMetaImageWriter, on="Point", Compression=True), SPACING, {}),
    "big.mhd": (big_endian_mhd, SPACING, {}),
    "utf16.mhd": (lambda p: big_endian_mhd(p, "utf-16"), SPACING, {}),
    "a.nrrd": (lambda p: nrrd.write(str(p), CELL, {"space directions": np.diag(SPACING)}), SPACING, {}),
    "a.nhdr": (lambda p: nrrd.write(str(p), CELL, {"spacings": SPACING, "encoding": "raw"}), SPACING, {}),
    "a.mat": (lambda p: scipy.io.savemat(p, {"A": CELL, "scale": 2.0, "note": "text"}), UNIT, {}),
    "hdf5.mat": (matlab_73, UNIT, {}),
    "units.ome.tif": (lambda p: tifffile.imwrite(p, CELL.T, metadata=OME | OME_UNITS), SPACING, {}),
    "second.ome.tif": (second_ome_series, SPACING, {}),
    "units.tif": (lambda p: tifffile.imwrite(p, CELL.T, **IMAGEJ | {"metadata": IMAGEJ_UNITS}), SPACING, {}),
    "tags.tif": (pages_with_other_tags, UNIT, {}),
    "channels": (lambda p: folder(p, "_ch00.tif"), UNIT, {}),
    "fiji.h5": (lambda p: hdf5_file(p, {"c": CELL.T}, {("c", "element_size_um"): SPACING[::-1]}), SPACING, {}),
    "blosc.h5": (blosc, UNIT, {}),
    "named.mhd": (lambda p: zipped_mhd(p, "a.raw.gz"), SPACING, {}),
    "found.mhd": (lambda p: zipped_mhd(p, "a.raw"), SPACING, {}),
    "units.nrrd": (nrrd_file(spacings=[0.5, 250, 0.002], units=["um", "nm", "mm"]), SPACING, {}),
    "world.nrrd": (nrrd_file(space_directions=TURNED, space_units=["um", "nm", "mm"]), SPACING, {}),
    "ends.nrrd": (nrrd_file(axis_mins=[1, 0, -4], axis_maxs=[3.5, 1.75, 20], encoding="bzip2"), SPACING, {}),
    "nodes.nrrd": (nrrd_file(axis_mins=[0, 0, 0], axis_maxs=[2, 1.5, 22], centerings=["node"] * 3), SPACING, {}),
    "a.nii": (lambda p: nifti_file(p, CELL, SPACING), SPACING, {}),
    "2.nii.gz": (lambda p: nifti_file(p, CELL, SPACING, kind=nibabel.Nifti2Image, order=">"), SPACING, {}),
    "pair.hdr": (lambda p: nifti_file(p, CELL[..., None], SPACING, kind=nibabel.Nifti1Pair), SPACING, {}),
    "a.mrc": (lambda p: mrc_file(p, CELL, SPACING), SPACING, {}),
    "zxy.map.gz": (lambda p: mrc_file(p, CELL, SPACING, axes=(3, 1, 2), compression="gzip"), SPACING, {}),
    "dicom": (lambda p: dicom_series(p, CELL, SPACING), SPACING, {}),
    "rle": (lambda p: dicom_series(p, CELL, SPACING, name="{}.dcm", syntax=pydicom.uid.RLELossless), SPACING, {}),
    "frames.dcm": (dicom_frames, SPACING, {}),
    "a.tesr": (lambda p: tesr_file(p, CELL, SPACING, encoding="binary16"), SPACING, {}),
    "2.0.tesr": (
        lambda p: tesr_file(p, CELL, SPACING, encoding="binary16_big", version="2.0", detached=True),
        SPACING,
        {},
    ),
}


def written(name, folder):
    write, spacing, options = FORMATS[name]
    write(folder / name)
    return folder / name, spacing, options
