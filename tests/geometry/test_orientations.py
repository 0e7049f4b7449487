import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from jaxhom.geometry import short_fibers
from jaxhom.geometry.particles.orientations import as_orientation, matched_directions

jitted = jax.jit(matched_directions, static_argnums=1)


def directions(seed, tensor, amount):
    return np.asarray(jitted(jax.random.key(seed), 640, as_orientation(tensor, (8, 8, 8)), np.float32(amount)), float)


@given(st.integers(0, 1000), st.lists(st.floats(0, 1), min_size=2, max_size=2), st.floats(6, 150))
def test_any_number_of_fibers_meets_any_tensor(seed, cuts, amount):
    turn = Rotation.random(random_state=seed).as_matrix()
    tensor = turn @ np.diag(np.diff([0, *sorted(cuts), 1])) @ turn.T
    p = directions(seed, tensor, amount)
    np.testing.assert_allclose(np.linalg.norm(p, axis=0), 1, atol=1e-6)
    np.testing.assert_allclose(p * np.clip(amount - np.arange(640), 0, 1) @ p.T / amount, tensor, atol=0.02)


def test_fourth_moments_are_those_of_a_stretched_normal_vector_and_many_fibers_are_nested():
    q = np.random.default_rng(0).normal(size=(3, 200_000)) * np.array([[1], [0.4], [0.2]])
    q /= np.linalg.norm(q, axis=0)
    p = directions(0, np.mean(q**2, axis=1), 640)
    np.testing.assert_allclose(p**2 @ (p**2).T / 640, q**2 @ (q**2).T / 200_000, atol=0.01)
    np.testing.assert_array_equal(directions(0, np.mean(q**2, axis=1), 60), p)


@pytest.mark.slow
@pytest.mark.parametrize(
    "tensor", [[[0.6, 0.15, 0.05], [0.15, 0.3, -0.1], [0.05, -0.1, 0.1]], np.diag([0.1, 0.9, 0])], ids=["full", "plane"]
)
def test_the_voxels_show_the_tensor(tensor):
    """Each fiber's direction is the long axis of its voxels, put together across the faces."""
    cell = np.asarray(short_fibers(jax.random.key(1), (96,) * 3, 0.03, 0.02, 0.24, gap=0.025, orientation=tensor))
    labels, _ = ndimage.label(np.pad(cell, 26, "wrap"), np.ones((3, 3, 3)))
    measured = np.zeros((3, 3))
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        voxels = np.argwhere(labels[box] == label) + [side.start for side in box]
        if len(voxels) > 3 and (np.abs(voxels.mean(axis=0) - 73.5) < 48).all():
            axis = np.linalg.eigh(np.cov(voxels.T))[1][:, -1]
            measured += len(voxels) * np.outer(axis, axis) / cell.sum()
    np.testing.assert_allclose(measured, tensor, atol=0.02)


@pytest.mark.slow
def test_too_few_fibers_for_a_tensor_are_refused():
    with pytest.raises(ValueError, match="too few fibers"):
        short_fibers(jax.random.key(0), (32, 32), 0.02, orientation=[0.5, 0.5])
