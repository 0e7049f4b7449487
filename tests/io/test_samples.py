"""Other tools' own sample files, against the figures that those tools give for them."""

import h5py
import numpy as np
import pytest

import jaxhom as jh


@pytest.mark.parametrize(
    ("name", "options", "shape", "spacing", "label", "percent"),
    [
        ("ggg40_100.raw", {"shape": (100, 100, 100)}, (100, 100, 100), 1, 87, 11.3944),
        ("sphere32.h5", {}, (32, 32, 32), 1, 1, 26.6846),
        ("test_LinearElastic.json", {}, (32, 32, 32), 1 / 32, 1, 26.6846),
        ("2phase_irregularGrid_v7.dream3d", {"dataset": "Phases"}, (13, 8, 10), 0.8, 1, 67.3077),
    ],
)
def test_segmented_images(name, options, shape, spacing, label, percent, shared_files):
    image = jh.io.read(shared_files / name, **options)
    assert (image.cell.shape, image.spacing) == (shape, (spacing,) * 3)
    assert 100 * np.mean(image.cell == label) == pytest.approx(percent, abs=5e-5)


def test_damask_grid_and_materials(shared_files):
    image = jh.io.read(shared_files / "20grains16x16x16.vti")
    assert (image.cell.shape, image.spacing) == ((16, 16, 16), (0.0625,) * 3)
    materials = jh.io.read_materials(shared_files / "material.yaml")
    assert np.unique(image.cell).tolist() == list(materials) == list(range(20))
    np.testing.assert_allclose(materials[0], jh.cubic(C11=106.75e9, C12=60.41e9, C44=28.34e9).stiffness, rtol=1e-6)


def test_amitex_grid(shared_files):
    image = jh.io.read(shared_files / "n10-id1_scaled.vtk")
    assert (image.cell.shape, image.cell.min(), image.cell.max()) == ((5, 6, 7), 1, 10)
    assert image.spacing == pytest.approx((0.2, 1 / 3, 3 / 7))


def test_fiberform_scan(shared_files):
    image = jh.io.read(shared_files / "100_fiberform.tif").threshold(90)
    assert (image.cell.shape, len(set(image.spacing))) == ((100, 100, 100), 1)
    assert 100 * image.cell.mean() == pytest.approx(16.714, abs=5e-4)


def test_bone_scan(shared_files):
    image = jh.io.read(shared_files / "Trabecular-Bone-Test.mhd")
    assert (image.cell.shape, image.spacing) == ((100, 100, 100), (0.056,) * 3)
    assert (image.cell.min(), image.cell.max()) == (3794, 35535)


def test_folder_of_slices(shared_files):
    layers = [jh.io.read(shared_files / "slices" / f"slice_{z:02}.tif").cell for z in range(10)]
    np.testing.assert_array_equal(jh.io.read(shared_files / "slices").cell, np.concatenate(layers, axis=2))


def test_pages_whose_photometric_tag_alternates(shared_files):
    cell = jh.io.read(shared_files / "100_cylinder_r40.tif").cell
    assert (cell.shape, set(cell[0, 0]), set(cell[50, 50])) == ((100, 100, 100), {30}, {252})


def test_neper_raster(shared_files):
    image = jh.io.read(shared_files / "ref.tesr")
    assert (image.cell.shape, image.spacing, image.phases) == ((20, 20, 20), (0.05,) * 3, {1: 1, 2: 1})
    axis = np.array([0.441042954395, 0.731096527047, -0.307369633254])
    np.testing.assert_allclose(image.orientations[2] @ axis, axis)


@pytest.mark.parametrize(
    ("name", "count", "removed"),
    [
        ("measured_v8.dream3d", 621, ["EulerAngles"]),
        ("2phase_irregularGrid_v7.dream3d", 18, ["EulerAngles"]),
        ("2phase_irregularGrid_v7.dream3d", 18, ["Grain Data"]),
    ],
)
def test_dream3d_means_the_same_by_its_angles_and_its_quaternions(name, count, removed, shared_files, tmp_path):
    image = jh.io.read(shared_files / name)
    (tmp_path / name).write_bytes((shared_files / name).read_bytes())
    with h5py.File(tmp_path / name, "r+") as file:
        paths = []
        file.visit(paths.append)
        for path in [path for path in paths if path.rpartition("/")[2] in removed]:
            del file[path]
    other = jh.io.read(tmp_path / name)
    assert (len(image.orientations), image.phases) == (count, other.phases)
    np.testing.assert_allclose(list(image.orientations.values()), list(other.orientations.values()), atol=1e-4)
