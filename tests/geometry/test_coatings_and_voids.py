import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from jaxhom.geometry import ellipsoids, fiber, fibers, hexagonal, short_fibers, spheres

KEY = jax.random.key(0)
RANGES = {"radius": (0.06, 0.08), "gap": (0.0, 0.07), "coating": (0.0, 0.035), "voids": (0.0, 0.1)}


def ply(fraction=0.25, radius=0.07, gap=0.0, coating=0.02, voids=0.03, side=96):
    options = dict(gap=gap, coating=coating, voids=voids, max_fraction=0.25, ranges=RANGES)
    return fibers(KEY, (1, side, side), fraction, radius, **options)[0]


def counts(cell):
    return np.bincount(np.ravel(cell), minlength=4)


def distance_from(mask):
    """From each voxel's center to the nearest center in the periodic `mask`."""
    middle = tuple(slice(side, 2 * side) for side in mask.shape)
    return ndimage.distance_transform_edt(~np.tile(mask, (3,) * mask.ndim))[middle]


@given(st.floats(0.05, 0.5), st.floats(0.021, 0.08), st.floats(0, 0.1))
def test_phases_of_one_fiber_have_their_areas_to_a_voxel(fraction, coating, voids):
    cell = np.asarray(fiber((48, 48), fraction, coating=coating, voids=voids))
    ring = np.pi * (np.sqrt(fraction / np.pi) + coating) ** 2 - fraction
    assert np.abs(counts(cell)[[1, 3]] - np.array([fraction, voids]) * cell.size).max() < 0.501
    assert counts(cell)[2] == pytest.approx(ring * cell.size, abs=2)
    x = np.arange(48) - 23.5
    radius = np.hypot(x[:, None], x)
    assert radius[cell == 1].max() <= radius[cell == 2].min() <= radius[cell == 2].max() <= radius[cell == 0].min()
    assert (np.hypot(24 - abs(x[:, None]), 24 - abs(x))[cell == 3] < 48 * np.sqrt(voids / np.pi) + 1).all()


def test_voids_take_the_next_label_and_lie_between_three_fibers():
    cell = np.asarray(hexagonal((52, 30), 0.6, voids=0.02))
    np.testing.assert_array_equal(counts(cell), [593, 936, 31, 0])
    assert (cell[[8, 17, 34, 43], [15, 0, 0, 15]] == 2).all()


def test_a_coating_thinner_than_a_voxel_warns_and_keeps_its_volume():
    with pytest.warns(UserWarning, match="thinner than a voxel") as raised:
        cell = fiber((48, 48), 0.4, coating=0.005, voids=0.0)
    assert raised[0].filename == __file__
    assert counts(cell)[2] == pytest.approx(2 * np.sqrt(0.4 * np.pi) * 0.005 * 48**2, abs=2)


def test_voids_beyond_the_matrix_are_refused_or_flagged():
    with pytest.raises(ValueError, match=r"only 0\.4 is matrix"):
        hexagonal((52, 30), 0.6, voids=0.5)
    cells = jax.vmap(lambda voids: hexagonal((52, 30), 0.6, voids=voids))(jnp.array([0.4, 0.5, -0.1]))
    assert (cells[0] > 0).all() and (cells[1:] == -1).all()


def test_separate_coatings_are_rings_of_their_thickness():
    # Twelve whole fibers.
    fraction = 12 * np.pi * 0.07**2
    cell = np.asarray(ply(fraction, gap=0.07, coating=0.03))
    np.testing.assert_allclose(counts(cell)[1:] / 96**2, [fraction, 12 * np.pi * (0.1**2 - 0.07**2), 0.03], atol=3e-4)
    distance = distance_from(cell == 1)
    assert distance[cell == 2].max() < 0.03 * 96 + 1 and distance[cell == 0].min() > 0.03 * 96 - 0.2


def test_more_coating_and_more_voids_leave_the_rest_in_place():
    cell, thicker, holed = (np.asarray(ply(**options)) for options in ({}, {"coating": 0.025}, {"voids": 0.06}))
    np.testing.assert_array_equal(thicker == 1, cell == 1)
    assert (thicker[cell == 2] == 2).all() and np.isin(thicker[cell == 3], (2, 3)).all()
    np.testing.assert_array_equal(holed[cell > 0], cell[cell > 0])


@pytest.mark.parametrize("name", ["radius", "gap"])
def test_a_sweep_over_a_size_moves_little_and_compiles_nothing(name):
    ply()
    with jax.no_tracing():
        cells = np.array([ply(**{name: size}) for size in np.linspace(*RANGES[name], 41)])
    assert {tuple(counts(cell)[[1, 3]]) for cell in cells} == {(2304, 276)}
    # Another packing would differ in 2 * 0.25 * 0.75 of the voxels.
    changed = ((cells[1:] == 1) != (cells[:-1] == 1)).mean(axis=(1, 2))
    assert 0 < np.median(changed) <= changed.max() < 0.03


@pytest.mark.slow
def test_traced_sizes_give_the_same_cell_or_are_flagged():
    cells = jax.jit(jax.vmap(lambda r, c: ply(radius=r, coating=c)))(jnp.array([0.075, 0.09]), jnp.array([0.02, 0.02]))
    np.testing.assert_array_equal(cells[0], ply(radius=0.075))
    assert (cells[1] == -1).all()


@pytest.mark.slow
def test_a_key_stands_for_the_same_ply_on_any_grid_and_in_any_precision():
    coarse = np.asarray(ply())
    with jax.enable_x64():
        assert np.mean(np.asarray(ply(side=288))[1::3, 1::3] != coarse) < 0.005


@pytest.mark.slow
@pytest.mark.parametrize("generator", [spheres, short_fibers, ellipsoids])
def test_particles_in_three_dimensions_are_coated_all_around(generator):
    cell = np.asarray(generator(KEY, (48, 48, 48), 0.15, coating=0.05, voids=0.02))
    np.testing.assert_array_equal(counts(cell)[[1, 3]], np.round(np.array([0.15, 0.02]) * 48**3))
    distance = distance_from(cell == 1)
    assert np.quantile(distance[cell == 2], 0.999) < 2.4 + 1.2
    # The last particle's coating is as incomplete as itself.
    assert np.mean(cell[(distance > 0) & (distance < 2.3)] == 2) > 0.97
