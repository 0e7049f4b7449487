"""Stacks that are put together from parts: which parts, in which order, and what if one is missing."""

import h5py
import imagecodecs
import nibabel
import numpy as np
import pytest
import tifffile
from image_files import dicom_file, dicom_series, mrc_file
from PIL import Image as Picture

import jaxhom as jh

CELL = np.random.default_rng(0).integers(0, 3, (4, 6, 5)).astype(np.uint8)
SPACING = (0.5, 0.25, 2.0)


def save_slices(folder, names, cell=CELL):
    for name, layer in zip(names, cell.T, strict=False):
        Picture.fromarray(layer.copy()).save(folder / name)


@pytest.mark.parametrize(
    "pattern", ["scan_z{z:03}_ch00.tif", "s{z}_1.5um.png", "{z}_of_12.bmp", "t{time}_z{z}.tif", "{time}_{z}.png"]
)
def test_the_number_that_counts_is_z(pattern, tmp_path):
    save_slices(tmp_path, [pattern.format(z=z + 8, time=z * z % 11 + 20 * z % 7) for z in range(5)])
    save_slices(tmp_path, ["preview1.jpg"])
    np.testing.assert_array_equal(jh.io.read(tmp_path).cell, CELL)


def test_two_channels_in_one_folder_are_two_stacks(tmp_path):
    for channel in 0, 1:
        save_slices(tmp_path, [f"scan_z{z}_ch{channel}.tif" for z in range(5)], CELL + channel)
    with pytest.raises(ValueError, match=r"scan_z#_ch0.tif, scan_z#_ch1.tif"):
        jh.io.read(tmp_path)
    np.testing.assert_array_equal(jh.io.read(tmp_path, dataset="scan_z#_ch1.tif").cell, CELL + 1)


@pytest.mark.parametrize("suffix", ["png", "bmp", "tif", "pages"])
@pytest.mark.parametrize(
    ("colors", "labels"),
    [([(0, 0, 0), (90, 90, 90), (255, 255, 255)], [0, 90, 255]), ([(200, 0, 0), (0, 0, 9), (0, 70, 0)], [2, 0, 1])],
)
def test_slices_with_differing_palettes_are_stacked_by_their_colors(colors, labels, suffix, tmp_path):
    pictures = []
    for z, layer in enumerate(CELL.T):
        pictures.append(Picture.fromarray((layer + z) % 3))
        pictures[-1].putpalette(np.roll(np.uint8(colors), z, axis=0).tobytes())
        pictures[-1].copy().save(tmp_path / f"s{z}.{suffix.replace('pages', 'tif')}")
    pictures[0].save(tmp_path / "stack.tif", save_all=True, append_images=pictures[1:])
    image = jh.io.read(tmp_path / "stack.tif" if suffix == "pages" else tmp_path)
    np.testing.assert_array_equal(image.cell, np.take(labels, CELL))


def test_slices_with_one_palette_keep_their_indices(tmp_path):
    for z, layer in enumerate(CELL.T):
        picture = Picture.fromarray(layer.copy())
        picture.putpalette([200, 0, 0, 0, 0, 9, 0, 70, 0] + [z] * 3)
        picture.save(tmp_path / f"s{z}.png")
    np.testing.assert_array_equal(jh.io.read(tmp_path).cell, CELL)


def test_slices_that_an_optimizer_saved_in_different_depths(tmp_path):
    for z, layer in enumerate(CELL.T):
        Picture.fromarray(layer > 0).convert(("1", "L", "RGB", "P", "1")[z]).save(tmp_path / f"s{z}.png")
    np.testing.assert_array_equal(jh.io.read(tmp_path).cell, 255 * (CELL > 0))


def test_gray_saved_as_rgb_keeps_all_16_bits(tmp_path):
    gray = CELL.astype(np.uint16) * 20_001
    rgb = np.ascontiguousarray(gray.T[..., None].repeat(3, -1))
    (tmp_path / "a.png").write_bytes(imagecodecs.png_encode(rgb[0]))
    tifffile.imwrite(tmp_path / "a.tif", rgb, photometric="rgb", compression="lzw")
    np.testing.assert_array_equal(jh.io.read(tmp_path / "a.png").cell, gray[..., :1])
    np.testing.assert_array_equal(jh.io.read(tmp_path / "a.tif").cell, gray)


def test_a_shape_drawn_in_transparency_is_warned_of(tmp_path):
    Picture.fromarray(np.stack([0 * CELL[0], 100 * CELL[0]], -1)).save(tmp_path / "a.png")
    with pytest.warns(UserWarning, match="transparent"):
        jh.io.read(tmp_path / "a.png")


def test_an_ome_set_is_one_stack_and_needs_every_file(tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{z}" IFD="0" PlaneCount="1"><UUID FileName="z{z}.ome.tif">urn:uuid:{z}</UUID></TiffData>'
        for z in range(5)
    )
    for z, layer in enumerate(CELL.T):
        description = (
            f'<?xml version="1.0"?><OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{z}">'
            '<Image ID="Image:0"><Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="4" SizeY="6" '
            f'SizeZ="5" SizeC="1" SizeT="1"><Channel ID="Channel:0:0"/>{planes}</Pixels></Image></OME>'
        )
        tifffile.imwrite(tmp_path / f"z{z}.ome.tif", layer, description=description, metadata=None)
    for path in tmp_path, tmp_path / "z0.ome.tif":
        np.testing.assert_array_equal(jh.io.read(path).cell, CELL)
    (tmp_path / "z4.ome.tif").unlink()
    for path in tmp_path, tmp_path / "z0.ome.tif":
        with pytest.raises(ValueError, match=r"lacks some of its voxels.*z4\.ome\.tif"):
            jh.io.read(path)


@pytest.mark.parametrize(
    ("place", "odd", "is_preview"),
    [(0, CELL[:2, :2, 0], True), (5, CELL[:2, :2, 0], True), (2, CELL[:2, :2, 0], False), (5, CELL.T[0] / 2, False)],
)
def test_an_odd_page_is_left_out_only_as_a_preview(place, odd, is_preview, tmp_path):
    with tifffile.TiffWriter(tmp_path / "a.tif") as file:
        for page in [*CELL.T[:place], odd, *CELL.T[place:]]:
            file.write(page, metadata=None)
    if not is_preview:
        with pytest.raises(ValueError, match="mixes pages"):
            jh.io.read(tmp_path / "a.tif")
    np.testing.assert_array_equal(jh.io.read(tmp_path / "a.tif", dataset=None if is_preview else "0").cell, CELL)


def test_a_tile_that_was_never_written_is_refused(tmp_path):
    tiles = iter([np.ones((16, 16), np.uint8), None])
    tifffile.imwrite(tmp_path / "a.tif", tiles, shape=(16, 32), dtype="u1", tile=(16, 16))
    with pytest.raises(ValueError, match="never written"):
        jh.io.read(tmp_path / "a.tif")


@pytest.mark.parametrize(("kind", "count"), [("Cell", 4), ("Point", 12)])
def test_the_pieces_of_a_vti_must_fill_it(kind, count, tmp_path):
    def read(*starts):
        pieces = "".join(
            f'<Piece Extent="0 2 0 1 {z} {z + 2}"><{kind}Data><DataArray type="UInt8" Name="m" format="ascii">'
            f"{'7 ' * (count + 6 * (kind == 'Point'))}</DataArray></{kind}Data></Piece>"
            for z in starts
        )
        (tmp_path / "a.vti").write_text(
            f'<VTKFile type="ImageData"><ImageData WholeExtent="0 2 0 1 0 4">{pieces}</ImageData></VTKFile>'
        )
        return jh.io.read(tmp_path / "a.vti").cell

    assert (read(0, 2) == 7).all()
    for starts in (0,), (0, 0), (0, 1), ():
        with pytest.raises(ValueError, match=r"lacks some of its voxels|holds no array"):
            read(*starts)


def test_hdf5_that_was_not_written_is_refused_unless_it_has_a_fill_value(tmp_path):
    layout = h5py.VirtualLayout((4, 4, 4), "u1")
    layout[:] = h5py.VirtualSource("absent.h5", "ms", (4, 4, 4))
    (tmp_path / "short.raw").write_bytes(bytes(60))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("never", (4, 4, 4), "u1")
        file.create_dataset("half", (4, 4, 4), "u1", chunks=(1, 4, 4))[:2] = 1
        file.create_dataset("filled", (4, 4, 4), "u1", chunks=(1, 4, 4), fillvalue=0)[:2] = 1
        file.create_dataset("external", (4, 4, 4), "u1", external=[(str(tmp_path / "short.raw"), 0, 64)])
        file.create_virtual_dataset("virtual", layout)
    assert jh.io.read(tmp_path / "a.h5", dataset="filled").cell.mean() == 0.5
    for name in "never", "half", "external", "virtual":
        with pytest.raises(ValueError, match="lacks some of its voxels"):
            jh.io.read(tmp_path / "a.h5", dataset=name)


def test_a_dicom_series_is_rescaled_and_needs_every_slice(tmp_path):
    dicom_series(tmp_path, CELL, SPACING, RescaleSlope=2, RescaleIntercept=-1024)
    np.testing.assert_array_equal(jh.io.read(tmp_path).cell, 2 * CELL.astype(int) - 1024)
    (tmp_path / "IM2").unlink()
    with pytest.raises(ValueError, match=r"lacks or repeats a slice.*4 apart, where the others are 2"):
        jh.io.read(tmp_path)


def test_a_dicom_folder_with_several_series(tmp_path):
    dicom_series(tmp_path, CELL, SPACING, SeriesNumber=2)
    dicom_file(tmp_path / "scout", CELL[0], SeriesInstanceUID="1.2.8", SeriesNumber=1)
    np.testing.assert_array_equal(jh.io.read(tmp_path).cell, CELL)
    dicom_series(tmp_path, CELL + 1, SPACING, name="B{}", SeriesInstanceUID="1.2.9", SeriesNumber=3)
    with pytest.raises(ValueError, match=r"--dataset.*3, 2"):
        jh.io.read(tmp_path)
    np.testing.assert_array_equal(jh.io.read(tmp_path, dataset="3").cell, CELL + 1)


def test_a_tilted_gantry_is_warned_of(tmp_path):
    dicom_series(tmp_path, CELL, SPACING, drift=0.5)
    with pytest.warns(UserWarning, match="not at right angles"):
        jh.io.read(tmp_path)


def test_nifti_is_scaled_and_holds_one_volume(tmp_path):
    image = nibabel.Nifti1Image(CELL, np.eye(4))
    image.header.set_slope_inter(0.25, 0.125)
    nibabel.save(image, tmp_path / "a.nii")
    np.testing.assert_array_equal(jh.io.read(tmp_path / "a.nii").cell, 0.25 * CELL + 0.125)
    nibabel.save(nibabel.Nifti1Image(np.stack([CELL] * 2, -1), np.eye(4)), tmp_path / "b.nii")
    with pytest.raises(ValueError, match="several times or channels"):
        jh.io.read(tmp_path / "b.nii")


@pytest.mark.parametrize(("flags", "value"), [(0, 200), (1, -56)])
def test_imod_says_whether_its_bytes_have_a_sign(flags, value, tmp_path):
    mrc_file(tmp_path / "a.rec", np.full((2, 3, 4), -56, np.int8), SPACING)
    with (tmp_path / "a.rec").open("r+b") as stream:
        stream.seek(152)
        stream.write(b"IMOD" + flags.to_bytes(4, "little"))
    assert (jh.io.read(tmp_path / "a.rec").cell == value).all()
