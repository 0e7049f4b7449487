import inspect

import jax
import numpy as np
import pytest

from jaxhom.geometry import GENERATORS

KEY = jax.random.key(0)


def cell_of(name, shape, fraction, **options):
    parameters = inspect.signature(GENERATORS[name]).parameters
    made = GENERATORS[name](*[KEY] * ("key" in parameters), shape, 5 if name == "voronoi" else fraction, **options)
    return getattr(made, "cell", made)


@pytest.mark.parametrize("name", GENERATORS)
@pytest.mark.parametrize("side", [2000, 100_000, 10**400])
def test_absurd_shapes_are_refused(name, side):
    with pytest.raises(ValueError, match="Use fewer voxels"):
        cell_of(name, (side,) * 3, 0.2)


@pytest.mark.parametrize("name", GENERATORS)
def test_strict_promotion_is_no_obstacle(name):
    def labels(fraction):
        return cell_of(name, (15, 15, 26), fraction)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(labels, 0.2).shape == (15, 15, 26)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in GENERATORS if name != "voronoi"])
def test_smooth_cells_have_their_fraction_and_slope_and_refine_to_one_shape(name):
    def mean(fraction):
        cell = cell_of(name, (30, 30, 52), fraction, smooth=True)
        return cell.mean(), cell

    with jax.enable_x64(), jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        (value, coarse), slope = jax.jit(jax.value_and_grad(mean, has_aux=True))(0.2)
        np.testing.assert_allclose([value, slope], [0.2, 1], rtol=1e-7)
    fine = np.asarray(cell_of(name, (60, 60, 104), 0.2)).reshape(30, 2, 30, 2, 52, 2).mean(axis=(1, 3, 5))
    assert np.abs(np.asarray(coarse) - fine).mean() < 0.03
