"""STL surfaces as voxels, against closed forms and VTK."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from image_files import box_triangles, stl_file
from scipy.spatial import ConvexHull
from vtkmodules.vtkFiltersCore import vtkMassProperties
from vtkmodules.vtkFiltersSources import vtkSphereSource
from vtkmodules.vtkIOGeometry import vtkSTLWriter

import jaxhom as jh
from jaxhom.io import voxelize

BOX = [(0, 5), (0, 3.5), (0, 24)]
BRICK = box_triangles((1, 0.5, 4), (4, 2, 10))


@pytest.fixture
def read(tmp_path):
    def read(triangles, **options):
        stl_file(tmp_path / "a.stl", triangles)
        return jh.io.read(tmp_path / "a.stl", **options)

    return read


def centers(shape, box):
    axes = (low + (np.arange(n) + 0.5) * (high - low) / n for n, (low, high) in zip(shape, box, strict=True))
    return np.stack(np.meshgrid(*axes, indexing="ij"), -1)


@pytest.mark.parametrize("options", [{"shape": (5, 7, 12)}, {"spacing": (1, 0.5, 2)}])
@pytest.mark.parametrize("smooth", [False, True])
def test_a_brick_fills_its_voxels(options, smooth, read):
    image, expected = read(BRICK, box=BOX, smooth=smooth, **options), np.zeros((5, 7, 12))
    expected[1:4, 1:4, 2:5] = 1
    np.testing.assert_array_equal(image.cell, expected)
    assert image.spacing == (1, 0.5, 2)


def test_the_cell_is_the_extent_of_the_surface_or_centered_on_it(read):
    assert (read(BRICK).cell.shape, read(BRICK, shape=8).cell.shape) == ((32, 16, 64), (4, 2, 8))
    assert read(BRICK, spacing=0.7).spacing == (0.75, 0.75, 6 / 9)
    np.testing.assert_array_equal(read(BRICK, shape=(4, 3, 6), spacing=1.5).cell, np.pad(np.ones((2, 1, 4)), 1))


@pytest.mark.parametrize("file_type", [1, 2], ids=["ascii", "binary"])
def test_a_sphere_that_vtk_wrote_has_the_volume_that_vtk_finds(file_type, tmp_path, monkeypatch):
    sphere, writer, mass = vtkSphereSource(), vtkSTLWriter(), vtkMassProperties()
    sphere.SetThetaResolution(40), sphere.SetPhiResolution(30), sphere.SetCenter(0.1, -0.2, 0.3)
    for consumer in writer, mass:
        consumer.SetInputConnection(sphere.GetOutputPort())
    writer.SetFileName(str(tmp_path / "a.stl")), writer.SetFileType(file_type), writer.Write()
    monkeypatch.setattr(voxelize, "_SLAB", 2000)
    box = [(-0.5, 0.7), (-0.8, 0.5), (-0.3, 1.0)]
    labels, smooth = (jh.io.read(tmp_path / "a.stl", shape=(17, 22, 29), box=box, smooth=s) for s in (False, True))
    assert smooth.cell.sum() * np.prod(smooth.spacing) == pytest.approx(mass.GetVolume(), rel=1e-3)
    radius = np.linalg.norm(centers((17, 22, 29), box) - [0.1, -0.2, 0.3], axis=-1)
    assert labels.cell[radius < 0.495].all()
    assert not labels.cell[radius > 0.5].any()
    assert np.all((smooth.cell[abs(radius - 0.5) < 0.01] > 0.2) & (smooth.cell[abs(radius - 0.5) < 0.01] < 0.8))


@given(st.integers(0, 10**6))
def test_rays_through_edges_and_corners_are_counted_once(seed):
    """A hull of points on the rays, with its triangles facing either way."""
    points = np.random.default_rng(seed).integers(-1, 8, (12, 3)) + 0.5
    hull = ConvexHull(points)
    corners = points[hull.simplices]
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    outward = np.where((np.sum(normals * hull.equations[:, :3], 1) > 0)[:, None, None], corners, corners[:, ::-1])
    depth = (centers((5, 6, 7), [(0, 5), (0, 6), (0, 7)]) @ hull.equations[:, :3].T + hull.equations[:, 3]).max(-1)
    for triangles, oriented in (outward, True), (outward[:, ::-1], True), (corners, False):
        cell = voxelize.voxelize(triangles, (5, 6, 7), smooth=False, oriented=oriented)
        np.testing.assert_array_equal(cell[abs(depth) > 1e-9], depth[abs(depth) > 1e-9] < 0)


@pytest.mark.parametrize("smooth", [False, True])
def test_shells_that_overlap_are_one_solid_and_an_inner_one_is_a_cavity(smooth, read):
    shells = (
        box_triangles((0, 0, 0), (4, 4, 4)),
        box_triangles((3, 3, 3), (6, 5, 7)),
        box_triangles((1, 1, 1), (2, 2, 3)),
    )
    cell = read(np.concatenate([*shells[:2], shells[2][:, ::-1]]), spacing=1, smooth=smooth).cell
    assert (cell.sum(), cell.max(), cell[1, 1, 1]) == (64 + 24 - 1 - 2, 1, 0)


def test_round_off_between_neighbors_and_a_flipped_triangle_are_no_hole(read):
    triangles = BRICK + np.random.default_rng(0).uniform(-2e-6, 2e-6, BRICK.shape)
    triangles[3] = triangles[3, ::-1]
    assert read(triangles, box=BOX, shape=(5, 7, 12)).cell.sum() == 27


@pytest.mark.parametrize(
    ("triangles", "options", "message"),
    [
        (BRICK[1:], {}, "not a closed surface: 3 edges"),
        (BRICK[:0], {}, "no triangles"),
        (BRICK * [1, 1, 0], {}, "flat"),
        (BRICK * np.nan, {}, "not finite"),
        (BRICK, {"shape": (4, 4)}, "one or three whole numbers"),
        (BRICK, {"spacing": 0}, "positive lengths"),
        (BRICK, {"spacing": 1e-9}, "over the limit"),
        (BRICK, {"box": [(1, 0)] * 3}, "larger stop"),
        (BRICK, {"box": [(-2, -1)] * 3}, "encloses no voxel"),
        (BRICK, {"box": BOX, "shape": 4, "spacing": 1}, "two of"),
    ],
)
def test_mistakes_are_named(triangles, options, message, read):
    with pytest.raises(ValueError, match=message):
        read(triangles, **options)


def test_an_image_takes_no_options_of_a_surface(tmp_path):
    np.save(tmp_path / "a.npy", np.eye(3))
    with pytest.raises(ValueError, match="for STL surfaces"):
        jh.io.read(tmp_path / "a.npy", smooth=True)
