import jax
import numpy as np
import pytest

import jaxhom as jh
from jaxhom.geometry import hexagonal

ROOT = np.sqrt(3)


def inside(voxels, sides, fraction):
    """Whether the voxels' centers lie in a disc about the middle or a corner."""
    x, y = np.ix_(*((np.arange(n) + 0.5) / n * side for n, side in zip(voxels, sides, strict=True)))
    distance = np.min([np.hypot(x - p * sides[0], y - q * sides[1]) for p, q in [(0.5, 0.5), *np.ndindex(2, 2)]], 0)
    return distance < np.sqrt(fraction * np.prod(sides) / (2 * np.pi))


def test_labels_are_the_centers_inside_the_fibers():
    np.testing.assert_array_equal(hexagonal((52, 2, 30), 0.7, axis=1)[:, 1], inside((52, 30), (52, 30), 0.7))


def test_shares_are_areas_also_of_oblong_voxels_and_have_a_derivative():
    both = jax.jit(
        lambda f: jax.jvp(lambda f: hexagonal((1, 15, 16), f, smooth=True, spacing=(1, 16, 15 * ROOT)), (f,), (1.0,))
    )
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        for fraction in (0.0, 0.4, np.pi / (2 * ROOT)):
            cell, slope = map(np.asarray, both(float(fraction)))
            sampled = inside((1500, 1600), (1, ROOT), fraction).reshape(15, 100, 16, 100).mean(axis=(1, 3))
            np.testing.assert_allclose(cell[0], sampled, atol=3e-3)
            np.testing.assert_allclose([cell.mean(), slope.mean()], [fraction, 1], atol=1e-5)
        assert np.isnan(both(0.91)[0]).all()


@pytest.mark.slow
def test_the_array_is_isotropic_in_its_plane():
    phases = [jh.isotropic(E=3.0, nu=0.35), jh.isotropic(E=70.0, nu=0.2)]
    C = np.asarray(jh.homogenize(hexagonal((1, 56, 97), 0.6, smooth=True), phases).stiffness)
    np.testing.assert_allclose([C[2, 2], C[3, 3]], [C[1, 1], (C[1, 1] - C[1, 2]) / 2], rtol=0.01)
