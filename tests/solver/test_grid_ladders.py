"""Ladders and their extrapolation, without a solve."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxhom.solver.grids import Grid, Ladder, extrapolate, extrapolate_tensor, ladder
from jaxhom.solver.grids.resampling import averaged, smooth_shares

seeds = st.integers(0, 2**32 - 1)
sides = st.lists(st.integers(9, 20), min_size=2, max_size=3).map(tuple)


def depth(shape):
    centers = np.ix_(*((np.arange(side) + 0.5) / side - 0.48 for side in shape))
    return 0.35 - np.sqrt(sum(x**2 for x, side in zip(centers, shape, strict=True) if side > 1))


def ball(shape):
    return (depth(shape) > 0).astype(int)


def smooth_ball(shape):
    return np.clip(0.5 + depth(shape) * max(shape), 0, 1)


def of_steps(*steps, orders=(1, 1)):
    return Ladder((Grid(np.zeros((2, 2)), 1, None),) * len(steps), steps, orders)


@given(st.floats(1, 2), st.sampled_from([(1, 2 / 3, 1 / 2), (1, 1 / 4, 1 / 8), (1, 2, 4 / 3), (1, 2, 2, 3)]))
def test_a_power_of_the_step_is_removed(order, steps):
    values = [7, -2] + np.array(steps)[:, None] ** order * [0.7, 0.1]
    found = extrapolate(of_steps(*steps, orders=(1, 2)), values)
    assert found.steady
    np.testing.assert_allclose(found.limit, [7, -2], atol=0.04)
    np.testing.assert_allclose(found.error, [0.7 / 7.7, 0.1 / 1.9], rtol=0.06)
    np.testing.assert_allclose(found.weights @ values, found.limit)


@pytest.mark.parametrize("values", [(1.2, 1.0, 1.1), (1.2, 1.3, 1.1), (1.0, 1.2, 1.0), (2, 1 + 1.5**-0.2, 1 + 2**-0.2)])
def test_a_zigzag_or_a_crawl_is_not_steady(values):
    assert not extrapolate(of_steps(1, 2 / 3, 1 / 2, orders=(1, 2)), values).steady


def test_a_zigzag_within_the_solvers_error_is_steady():
    assert extrapolate(of_steps(1, 2 / 3, 1 / 2), (1.0, 1.02, 1.0), noise=0.01).steady


def test_a_modulus_stays_positive():
    limit = extrapolate(of_steps(1, 2), [[1, 1, 1, 0], [1.2, 9, 9, 1]], positive=[True, True, False, True]).limit
    assert limit[0] == pytest.approx(0.8) and 0 < limit[1] < 0.5 and limit[2] == -7 and limit[3] == 0


@given(seeds, st.integers(0, 5))
def test_the_limit_of_any_tensors_is_a_stiffness_without_new_paths_of_load(seed, free):
    roots = np.random.default_rng(seed).normal(size=(3, 4, 6, 6))
    roots[0, :, free] = 0
    found = extrapolate_tensor(of_steps(1, 2, 3), roots @ roots.mT)
    assert found.error.shape == (4,) and not found.steady
    assert not found.limit[:, free].any()
    np.testing.assert_allclose(found.limit, found.limit.mT, atol=1e-12)
    assert (np.linalg.eigvalsh(found.limit)[:, 1] > 0).all()


def test_a_tensors_error_is_measured_as_tol_is():
    limit, slope = np.array([[4e9, 1e9], [1e9, 1e9]]), np.array([[0.04e9, 0.1e9], [0.1e9, 0.02e9]])
    found = extrapolate_tensor(of_steps(1, 2, 3), [limit + step * slope for step in (1, 2, 3)])
    np.testing.assert_allclose(found.limit, limit)
    assert found.steady and found.error == pytest.approx(0.1 / 2)


@given(sides, st.sampled_from([ball, smooth_ball]), st.sampled_from([None, 0.3, 1, 4]), st.sampled_from([None, "hex8"]))
def test_an_arrays_grids_fill_the_same_box_with_the_same_volume(shape, draw, budget, scheme):
    cell, spacing = draw(shape), np.array([1.0, 2.0, 0.5])
    rungs = ladder(cell, spacing=spacing, budget=budget, scheme=scheme)
    assert len(rungs.grids) > 1 and rungs.grids[0].cell is cell and not rungs.doubt
    assert budget is None or rungs.cost <= 1.5 * budget
    for grid in rungs.grids:
        assert grid.cell.dtype == cell.dtype
        np.testing.assert_allclose(grid.spacing[: len(shape)] * grid.cell.shape, spacing[: len(shape)] * shape)
    if budget is None and scheme is None:
        halved = [grid.cell.mean() for grid, step in zip(*rungs[:2], strict=True) if 1 < step <= 2]
        assert np.mean(halved) == pytest.approx(cell.mean())


@given(seeds, sides)
def test_averaging_keeps_the_volume_and_the_range(seed, shape):
    shares = np.random.default_rng(seed).random(shape).round(1)
    coarse = averaged(shares, tuple(side // 2 for side in shape))
    assert coarse.mean() == pytest.approx(shares.mean()) and 0 <= coarse.min() <= coarse.max() <= 1


@pytest.mark.parametrize("periodic", [False, True])
def test_smoothing_nears_the_sampled_shape_and_keeps_what_is_one_voxel_thin(periodic):
    labels, exact = ball((24, 24, 24)), smooth_ball((24, 24, 24))
    shares = smooth_shares(labels == 1, periodic)
    assert abs(shares - exact).sum() < abs(labels - exact).sum() / 2
    assert shares.mean() == pytest.approx(labels.mean(), rel=5e-3)
    thin = np.zeros((16, 16, 16), bool)
    thin[:, 3, 3] = thin[:, :, 11] = True
    for solid in thin, ~thin:
        np.testing.assert_allclose(smooth_shares(solid, periodic)[thin], solid[thin], atol=0.05)


def test_rotations_travel_with_their_voxels():
    turns = np.array([np.eye(3), np.eye(3)[[1, 2, 0]]])
    labelled = ladder(ball((13, 12, 11)))
    turned = ladder(np.zeros((13, 12, 11), int), rotations=turns[ball((13, 12, 11))])
    for one, other in zip(labelled.grids, turned.grids, strict=True):
        np.testing.assert_array_equal(turns[one.cell], other.rotations)


def test_boxes_are_split_and_noise_is_doubted():
    square = np.zeros((16, 1, 16), int)
    square[3:11, :, 4:12] = 1
    rungs = ladder(square)
    assert rungs.shapes == ((16, 1, 16), (32, 1, 32), (48, 1, 48))
    np.testing.assert_array_equal(rungs.grids[2].cell[1::3, :, 1::3], square)
    assert "only a voxel thick" in ladder(np.random.default_rng(0).integers(3, size=(12, 12, 12))).doubt


@pytest.mark.parametrize(("voxels", "doubt"), [(1.3, "a layer between two phases is under two voxels thick"), (3, "")])
def test_a_thin_coating_is_doubted(voxels, doubt):
    assert ladder(np.digitize(32 * depth((32, 32, 32)), [0, voxels])).doubt == doubt


def test_flat_layers_need_no_other_grid_unless_their_faces_are_held():
    layers = np.broadcast_to([3, 87, 182, 182], (2, 3, 4))
    assert len(ladder(layers).grids) == len(ladder(layers, boundary="mirror").grids) == 1
    assert len(ladder(layers, boundary="affine").grids) > 1
    found = extrapolate(ladder(layers), [[2.0, 0.0]])
    assert found.steady and not found.error.any()


@pytest.mark.parametrize("shape", [(16, 16, 16), (1, 30, 52), (12, 8, 20), (15, 9), (7, 9, 11)])
@pytest.mark.parametrize(("budget", "extra"), [(None, None), (0.6, None), (9, 1)])
def test_a_generator_is_drawn_in_its_own_proportions(shape, budget, extra):
    rungs = ladder(ball, shape, budget=budget, extra=extra)
    assert 2 <= len(set(rungs.shapes)) == len(rungs.grids) <= 1 + (extra or 2)
    assert budget is None or rungs.cost <= budget or shape == (7, 9, 11)
    for grid, step in zip(rungs.grids, rungs.steps, strict=True):
        np.testing.assert_array_equal(grid.cell, ball(grid.cell.shape))
        np.testing.assert_allclose([n * step if n > 1 else 1 for n in grid.cell.shape], shape)
