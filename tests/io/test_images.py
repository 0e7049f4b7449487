"""Every format, written by that format's own library or layout, on an image with three unequal sides."""

import gzip
import json
import sys
import tracemalloc

import h5py
import hdf5plugin
import nibabel
import nrrd
import numpy as np
import pydicom
import pytest
import scipy.io
import tifffile
from image_files import dicom_file, dicom_series, mrc_file, nifti_file, tesr_file
from PIL import Image as Picture
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonDataModel import vtkImageData
from vtkmodules.vtkIOImage import vtkMetaImageWriter
from vtkmodules.vtkIOLegacy import vtkStructuredPointsWriter
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

import jaxhom as jh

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


@pytest.fixture(params=FORMATS)
def sample(request, tmp_path):
    write, spacing, options = FORMATS[request.param]
    write(tmp_path / request.param)
    return tmp_path / request.param, spacing, options


def test_labels_axes_and_spacing_come_back(sample):
    path, spacing, options = sample
    image = jh.io.read(path, **options)
    np.testing.assert_array_equal(image.cell, CELL, strict=True)
    assert image.spacing == pytest.approx(spacing)


@pytest.mark.parametrize(
    ("unit", "names"),
    [
        ("um", "imagej.tif units.tif a.ome.tiff units.ome.tif fiji.h5 units.nrrd world.nrrd a.nii"),
        ("mm", "dicom frames.dcm"),
        ("angstrom", "a.mrc"),
        (None, "a.tif a.nrrd a.mhd a.tesr"),
    ],
)
def test_the_unit_of_the_spacing_is_kept(unit, names, tmp_path):
    for name in names.split():
        FORMATS[name][0](tmp_path / name)
        assert jh.io.read(tmp_path / name).crop([(0, 2)] * 3).threshold("otsu").mirror().unit == unit
        assert jh.io.read(tmp_path / name, spacing=3).unit is None


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_micrometers_in_a_header_that_was_typed(encoding, tmp_path):
    (tmp_path / "a.raw").write_bytes(CELL.tobytes("F"))
    (tmp_path / "a.nhdr").write_text(
        "NRRD0004\r\ntype: ushort\r\ndimension: 3\r\nsizes: 5 7 12\r\nendian: little\r\nencoding: raw\r\n"
        'spacings: 0.5 250 2\r\nunits: "\u00b5m" "nm" "\u00b5m"\r\ndata file: a.raw\r\n',
        encoding,
    )
    image = jh.io.read(tmp_path / "a.nhdr")
    assert (image.spacing, image.unit, image.cell.tolist()) == (SPACING, "um", CELL.tolist())


def test_units_that_cannot_be_compared_need_a_spacing(tmp_path):
    nrrd_file(spacings=SPACING, units=["mm", "mm", "slices"])(tmp_path / "a.nrrd")
    with pytest.raises(ValueError, match=r"'slices'.*--spacing"):
        jh.io.read(tmp_path / "a.nrrd")
    assert jh.io.read(tmp_path / "a.nrrd", spacing=(1, 1, 2)).spacing == (1, 1, 2)


def test_an_image_over_the_limit_is_refused(sample):
    path, _, options = sample
    with pytest.raises(ValueError, match=r"840 bytes, over the limit of 839.*--max-bytes"):
        jh.io.read(path, max_bytes=CELL.nbytes - 1, **options)


@pytest.mark.parametrize("kept", [0.02, 0.3, 0.6, 0.9])
def test_a_truncated_file_is_refused_in_one_message(sample, kept, capfd):
    path, _, options = sample
    largest = max((file for file in path.parent.rglob("*") if file.is_file()), key=lambda file: file.stat().st_size)
    data = largest.read_bytes()
    largest.write_bytes(data[: int(kept * len(data))])
    with pytest.raises(ValueError, match=r"truncated|STRUCTURED_POINTS"):
        jh.io.read(path, **options)
    assert capfd.readouterr() == ("", "")


def huge_npy(path):
    with path.open("wb") as stream:
        np.lib.format.write_array_header_1_0(stream, {"descr": "|u1", "fortran_order": False, "shape": (1000,) * 3})


HUGE = {
    "a.npy": huge_npy,
    "a.raw": lambda p: p.write_bytes(b"123"),
    "a.raw.gz": lambda p: p.write_bytes(gzip.compress(b"123")),
    "a.mha": lambda p: p.write_text("DimSize = 1000 1000 1000\nElementType = MET_UCHAR\nElementDataFile = LOCAL\n123"),
    "a.nrrd": lambda p: p.write_text(
        "NRRD0004\ntype: uchar\ndimension: 3\nsizes: 1000 1000 1000\nencoding: raw\n\n123"
    ),
    "a.vtk": lambda p: p.write_text(
        "# vtk DataFile Version 3.0\n\nBINARY\nDATASET STRUCTURED_POINTS\nDIMENSIONS 1000 1000 1000\n"
        "POINT_DATA 1000000000\nSCALARS a char\nLOOKUP_TABLE default\n123"
    ),
}


@pytest.mark.parametrize("name", HUGE)
def test_a_header_without_its_gigabyte_takes_no_memory(name, tmp_path):
    HUGE[name](tmp_path / name)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="truncated"):
            jh.io.read(tmp_path / name, shape=(1000, 1000, 1000))
        assert tracemalloc.get_traced_memory()[1] < 5e7
    finally:
        tracemalloc.stop()


def test_the_default_limit_stops_a_small_file_of_a_huge_array(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("ms", (10**5,) * 3, "u1", chunks=(8, 8, 8))
    with pytest.raises(ValueError, match="over the limit of 4,000,000,000"):
        jh.io.read(tmp_path / "a.h5")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "--shape NX,NY,NZ"),
        ({"shape": CELL.shape}, "--dtype uint16"),
        (RAW | {"shape": (5, 7, 11)}, "840 bytes, but 5x7x11 voxels of uint16 need 770"),
        (RAW | {"shape": (5, -7, -12)}, "two or three axes"),
        (RAW | {"dtype": "word"}, "Try --dtype"),
        (RAW | {"spacing": (1, 0, 1)}, "positive lengths"),
    ],
)
def test_wrong_options_for_a_raw_file(options, message, tmp_path):
    (tmp_path / "a.raw").write_bytes(CELL.tobytes())
    with pytest.raises(ValueError, match=message):
        jh.io.read(tmp_path / "a.raw", **options)


@pytest.mark.parametrize(
    ("values", "options", "message"),
    [
        (np.where(np.arange(8).reshape(2, 2, 2) == 5, np.nan, 0.5), {}, r"1 NaN .* at \(1, 0, 1\)"),
        (np.zeros((2, 3, 4, 5)), {}, "two or three axes"),
        (np.zeros((2, 2), complex), {}, "complex128"),
        (np.array([[None, {}]]), {}, "type object"),
        (CELL, {"shape": (12, 7, 5)}, "5x7x12 voxels, not 12x7x5"),
        (CELL, {"dtype": "uint8"}, "Leave out --dtype"),
    ],
)
def test_arrays_that_are_no_image(values, options, message, tmp_path):
    np.save(tmp_path / "a.npy", values)
    with pytest.raises(ValueError, match=message):
        jh.io.read(tmp_path / "a.npy", **options)


def test_whole_floats_and_booleans_are_labels_and_fractions_stay(tmp_path):
    for values, kind in (([[2.0, 7.0]], "i"), ([[True, False]], "u"), ([[0.25, 1.0]], "f")):
        np.save(tmp_path / "a.npy", values)
        cell = jh.io.read(tmp_path / "a.npy").cell
        assert (cell.dtype.kind, cell.shape, cell[..., 0].tolist()) == (kind, (1, 2, 1), values)


@pytest.mark.parametrize("name", ["/sphere/ms", "sphere/ms", "ms", "MS", "link"])
def test_a_dataset_is_found_with_or_without_its_leading_slash(name, tmp_path):
    hdf5_file(tmp_path / "a.h5", {"sphere/ms": CELL.T, "sphere/other": 0 * CELL.T, "link": h5py.SoftLink("/sphere/ms")})
    np.testing.assert_array_equal(jh.io.read(tmp_path / "a.h5", dataset=name).cell, CELL)


SEVERAL = {
    "a.h5": lambda p, arrays: hdf5_file(p, {name: values.T for name, values in arrays.items()}),
    "a.npz": lambda p, arrays: np.savez(p, **arrays),
    "a.mat": scipy.io.savemat,
    "a.vti": lambda p, arrays: vtk_file(p, vtkXMLImageDataWriter, arrays=arrays),
    "a.vtk": lambda p, arrays: vtk_file(p, vtkStructuredPointsWriter, arrays=arrays),
}


@pytest.mark.parametrize("name", SEVERAL)
def test_several_arrays_or_a_wrong_name_are_answered_with_the_list(name, tmp_path):
    SEVERAL[name](tmp_path / name, {"grains": 0 * CELL, "phases": CELL})
    for dataset in (None, "phase"):
        with pytest.raises(ValueError, match=r"--dataset.*grains, /?phases"):
            jh.io.read(tmp_path / name, dataset=dataset)
    np.testing.assert_array_equal(jh.io.read(tmp_path / name, dataset="phases").cell, CELL)


@pytest.mark.parametrize(
    "others", [{"T": 0 * CELL, "material": CELL}, {"data": CELL, "data_orient": np.ones((5, 7, 12, 3))}]
)
def test_initial_conditions_of_damask_and_orientations_of_puma_need_no_option(others, tmp_path):
    vtk_file(tmp_path / "a.vti", vtkXMLImageDataWriter, arrays=others)
    np.testing.assert_array_equal(jh.io.read(tmp_path / "a.vti").cell, CELL)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.bmp"])
@pytest.mark.parametrize("mode", ["L", "P", "RGB", "RGBA"])
def test_a_gray_or_indexed_picture_is_one_layer(name, mode, tmp_path):
    layer = CELL[:, :, :1].astype(np.uint8)
    Picture.fromarray(layer.T[0].copy()).convert(mode).save(tmp_path / name)
    np.testing.assert_array_equal(jh.io.read(tmp_path / name).cell, layer)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_a_one_bit_picture_has_labels_0_and_1(name, tmp_path):
    layer = CELL[:, :, :1] % 2
    Picture.fromarray(layer.T[0] == 1).save(tmp_path / name)
    np.testing.assert_array_equal(jh.io.read(tmp_path / name).cell, layer)


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.bmp", "a.jpg"])
def test_a_color_picture_is_refused(name, tmp_path):
    Picture.new("RGB", (5, 7), "red").save(tmp_path / name)
    with pytest.raises(ValueError, match="color picture"):
        jh.io.read(tmp_path / name)


def test_three_slices_that_tifffile_stored_as_color_planes(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", CELL[:, :, :3].T, photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(jh.io.read(tmp_path / "a.tif").cell, CELL[:, :, :3])


@pytest.mark.parametrize(("unit", "depth"), [("inch", 0.01), ("micron", 1.0)])
def test_an_imagej_stack_without_a_depth(unit, depth, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", CELL.T, imagej=True, resolution=(100, 100), metadata={"unit": unit})
    assert jh.io.read(tmp_path / "a.tif").spacing == pytest.approx((0.01, 0.01, depth))


def test_a_missing_or_misfitting_slice_is_named(tmp_path):
    folder(tmp_path / "scan", ".png")
    (tmp_path / "scan" / "scan2_10.png").unlink()
    with pytest.raises(ValueError, match=r"between scan2_9\.png and scan2_11\.png"):
        jh.io.read(tmp_path / "scan")
    Picture.new("L", (3, 3)).save(tmp_path / "scan" / "scan2_10.png")
    with pytest.raises(ValueError, match=r"scan2_10\.png is 3x3x1"):
        jh.io.read(tmp_path / "scan")


@pytest.mark.parametrize(
    ("name", "module"),
    [
        ("fans.h5", "h5py"),
        ("a.nrrd", "nrrd"),
        ("cells.vti", "vtkmodules.vtkIOXML"),
        ("a.nii", "nibabel"),
        ("dicom", "pydicom"),
        ("a.mrc", "mrcfile.dtypes"),
    ],
)
def test_a_missing_library_is_named_with_its_install_command(name, module, tmp_path, monkeypatch):
    FORMATS[name][0](tmp_path / name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"{module[:3]}.*pip install.*\[io\]"):
        jh.io.read(tmp_path / name)
