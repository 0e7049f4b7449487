"""Images that are damaged, too large or ambiguous are refused with their cause."""

import gzip
import sys
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.io
from image_formats import CELL, FORMATS, RAW, SPACING, folder, hdf5_file, nrrd_file, vtk_file, written
from PIL import Image as Picture
from vtkmodules.vtkIOLegacy import vtkStructuredPointsWriter
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

import jaxhom as jh


def test_units_that_cannot_be_compared_need_a_spacing(tmp_path):
    nrrd_file(spacings=SPACING, units=["mm", "mm", "slices"])(tmp_path / "a.nrrd")
    with pytest.raises(ValueError, match=r"'slices'.*--spacing"):
        jh.io.read(tmp_path / "a.nrrd")
    assert jh.io.read(tmp_path / "a.nrrd", spacing=(1, 1, 2)).spacing == (1, 1, 2)


@pytest.mark.parametrize("name", FORMATS)
def test_an_image_over_the_limit_is_refused(name, tmp_path):
    path, _, options = written(name, tmp_path)
    with pytest.raises(ValueError, match=r"840 bytes, over the limit of 839.*--max-bytes"):
        jh.io.read(path, max_bytes=CELL.nbytes - 1, **options)


@pytest.mark.parametrize("kept", [0.02, 0.3, 0.6, 0.9])
@pytest.mark.parametrize("name", FORMATS)
def test_a_truncated_file_is_refused_in_one_message(name, tmp_path, kept, capfd):
    path, _, options = written(name, tmp_path)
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


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.bmp", "a.jpg"])
def test_a_color_picture_is_refused(name, tmp_path):
    Picture.new("RGB", (5, 7), "red").save(tmp_path / name)
    with pytest.raises(ValueError, match="color picture"):
        jh.io.read(tmp_path / name)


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
