import jax
import numpy as np
import pytest
from scipy import stats
from scipy.spatial import KDTree

from jaxhom.geometry import random_rotations, voronoi
from jaxhom.geometry.grains import nearest_seed

KEY = jax.random.key(0)


@pytest.mark.parametrize(("grains", "reach"), [(5, 30.0), (2000, 3.0), (40, 3.0)], ids=["few", "many", "out of reach"])
def test_each_voxel_takes_the_periodically_nearest_seed(grains, reach):
    grid = (20, 18, 15)
    seeds = (np.random.default_rng(0).random((grains, 3)) * grid).astype(np.float32)
    _, expected = KDTree(seeds, boxsize=grid).query(np.indices(grid).transpose(1, 2, 3, 0) + 0.5)
    np.testing.assert_array_equal(jax.jit(nearest_seed, static_argnums=(1, 2))(seeds, grid, reach), expected)


def test_a_key_stands_for_the_same_grains_on_any_grid():
    coarse = voronoi(KEY, (1, 24, 16), 12)[0]
    fine = np.asarray(voronoi(KEY, (72, 48), 12))
    np.testing.assert_array_equal(fine[1::3, 1::3], coarse)
    np.testing.assert_array_equal(np.unique(fine), np.arange(12))


def test_rotations_are_proper_and_uniform():
    rotations = np.asarray(random_rotations(KEY, 4000), float)
    assert np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max() < 1e-5
    np.testing.assert_allclose(np.linalg.det(rotations), 1, atol=1e-5)
    # Each entry is a coordinate of a uniform point on the sphere, which is uniform (Archimedes).
    for entry in rotations.reshape(-1, 9).T:
        assert stats.kstest(entry, stats.uniform(-1, 2).cdf).pvalue > 1e-3
