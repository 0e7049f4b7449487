"""What comes back from an image of each format."""

import locale

import h5py
import numpy as np
import pytest
import tifffile
from image_formats import CELL, FORMATS, SPACING, hdf5_file, vtk_file, written
from PIL import Image as Picture
from vtkmodules.vtkIOXML import vtkXMLImageDataWriter

import jaxhom as jh


@pytest.mark.parametrize("name", FORMATS)
def test_labels_axes_and_spacing_come_back(name, tmp_path):
    path, spacing, options = written(name, tmp_path)
    image = jh.io.read(path, **options)
    np.testing.assert_array_equal(image.cell, CELL, strict=True)
    assert image.spacing == pytest.approx(spacing)


def test_reading_leaves_the_locale_of_the_process_alone(tmp_path):
    path, before = written("amitex.vtk", tmp_path)[0], locale.setlocale(locale.LC_CTYPE)
    chosen = locale.setlocale(locale.LC_CTYPE, "")
    try:
        jh.io.read(path)
        assert locale.setlocale(locale.LC_CTYPE) == chosen
    finally:
        locale.setlocale(locale.LC_CTYPE, before)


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


def test_whole_floats_and_booleans_are_labels_and_fractions_stay(tmp_path):
    for values, kind in (([[2.0, 7.0]], "i"), ([[True, False]], "u"), ([[0.25, 1.0]], "f")):
        np.save(tmp_path / "a.npy", values)
        cell = jh.io.read(tmp_path / "a.npy").cell
        assert (cell.dtype.kind, cell.shape, cell[..., 0].tolist()) == (kind, (1, 2, 1), values)


@pytest.mark.parametrize("name", ["/sphere/ms", "sphere/ms", "ms", "MS", "link"])
def test_a_dataset_is_found_with_or_without_its_leading_slash(name, tmp_path):
    hdf5_file(tmp_path / "a.h5", {"sphere/ms": CELL.T, "sphere/other": 0 * CELL.T, "link": h5py.SoftLink("/sphere/ms")})
    np.testing.assert_array_equal(jh.io.read(tmp_path / "a.h5", dataset=name).cell, CELL)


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


def test_three_slices_that_tifffile_stored_as_color_planes(tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", CELL[:, :, :3].T, photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(jh.io.read(tmp_path / "a.tif").cell, CELL[:, :, :3])


@pytest.mark.parametrize(("unit", "depth"), [("inch", 0.01), ("micron", 1.0)])
def test_an_imagej_stack_without_a_depth(unit, depth, tmp_path):
    tifffile.imwrite(tmp_path / "a.tif", CELL.T, imagej=True, resolution=(100, 100), metadata={"unit": unit})
    assert jh.io.read(tmp_path / "a.tif").spacing == pytest.approx((0.01, 0.01, depth))
