import numpy as np
import pytest
import scipy.ndimage
from hypothesis import given
from hypothesis import strategies as st
from oracles import radius

from jaxhom.solver.scans import load_paths, mismatched_faces


def field(seed, shape=(40, 40, 40)):
    return scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), 2.5, mode="wrap") > 0


@given(seed=st.integers(0, 2**31))
def test_only_the_axes_that_were_cropped_are_named(seed):
    assert mismatched_faces(field(seed)) == []
    assert [seam.axis for seam in mismatched_faces(field(seed)[:25, :, :28])] == ["x", "z"]


def test_regular_cells_are_periodic():
    layers = np.broadcast_to(np.array([1, 1, 0.6, 0, 0]), (3, 1, 5))
    assert [mismatched_faces(cell) for cell in (layers, radius(12) < 0.4, np.pad(np.ones((4, 4), int), (0, 4)))] == [
        []
    ] * 3


@pytest.mark.parametrize(
    ("boundary", "loose", "cut"), [("periodic", 12 / 21, "yz"), ("mirror", 3 / 21, "z"), ("affine", 1 / 21, "z")]
)
def test_pieces_that_carry_no_load(boundary, loose, cut):
    solid = np.zeros((8, 7, 9), bool)
    solid[:, 1, 1] = True  # A rod, and a voxel that hangs on it by an edge.
    solid[3, 2, 2] = True
    solid[1, :4, 5] = solid[1:4, 3, 5] = solid[3, 3:, 5] = True  # A jogged rod of 9, whose ends miss each other.
    solid[6, 4, 7] = True
    solid[5, 0, 3:5] = True  # A chip on a face.
    assert load_paths(solid, boundary) == (pytest.approx(loose), pytest.approx(1 / 21), cut)


def test_a_path_may_wind_through_several_copies():
    i, j = np.indices((8, 8))
    assert load_paths((i + j) % 8 < 2) == (0, 0, "")
    assert load_paths(np.roll(radius(10) < 0.3, 5, (0, 1, 2))) == (1, 0, "xyz")
