"""Threshold, crop, downsample and mirror."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays

import jaxhom as jh

SHAPES = array_shapes(min_dims=3, max_dims=3, max_side=7)
RAMP = jh.io.Image(np.arange(24).reshape(2, 3, 4), (1, 2, 3))


def test_a_value_at_the_threshold_is_in_the_upper_phase():
    assert RAMP.threshold(5).cell.ravel().tolist() == [0] * 5 + [1] * 19
    assert RAMP.threshold([5, 20.5]).cell.ravel().tolist() == [0] * 5 + [1] * 16 + [2] * 3


@given(arrays(np.int8, SHAPES).filter(lambda gray: gray.min() < gray.max()))
def test_otsu_leaves_the_least_variance_within_the_classes(gray):
    def scatter(upper):
        return sum(part.size * part.var() for part in (gray[upper], gray[~upper]))

    best = min(scatter(gray >= level) for level in np.unique(gray)[1:])
    assert scatter(jh.io.Image(gray).threshold("otsu").cell == 1) == pytest.approx(best)


def test_otsu_separates_noisy_real_values():
    rng = np.random.default_rng(0)
    solid = rng.random((9, 10, 11)) < 0.3
    gray = (1e-3 * solid + 5e-5 * rng.normal(size=solid.shape)).astype(np.float32)
    np.testing.assert_array_equal(jh.io.Image(gray).threshold("otsu").cell, solid)


def test_crop_is_a_slice():
    image = RAMP.crop([(1, None), (None, 2), (1, 3)])
    np.testing.assert_array_equal(image.cell, RAMP.cell[1:, :2, 1:3])
    assert image.spacing == RAMP.spacing


@given(arrays(float, SHAPES, elements=st.floats(0, 1)), st.integers(1, 4))
def test_downsampling_fractions_keeps_their_mean_and_the_volume(fractions, factor):
    image = jh.io.Image(fractions, (1, 2, 3)).downsample(factor)
    assert image.cell.shape == tuple(max(side // factor, 1) for side in fractions.shape)
    assert image.cell.mean() == pytest.approx(fractions.mean())
    assert 0 <= image.cell.min() <= image.cell.max() <= 1
    np.testing.assert_allclose(np.multiply(image.cell.shape, image.spacing), np.multiply(fractions.shape, (1, 2, 3)))


@pytest.mark.parametrize(("offset", "percent"), [(0, 0), (1, 50)])
def test_walls_that_fall_between_the_samples_are_warned_of(offset, percent):
    walls = np.indices((8, 6, 4))[0] % 4 == offset
    with pytest.warns(UserWarning, match=f"label 1 from 25 % to {percent} %"):
        jh.io.Image(walls.astype(int)).downsample(2)
    assert jh.io.Image(walls.astype(float)).downsample(2).cell.mean() == 0.25


@pytest.mark.filterwarnings("error")
def test_downsampling_labels_undoes_a_refinement_and_keeps_a_scattered_phase():
    np.testing.assert_array_equal(
        jh.io.Image(np.kron(RAMP.cell, np.ones((3, 3, 3), int))).downsample(3).cell, RAMP.cell
    )
    specks = (np.random.default_rng(0).random((60, 60, 60)) < 0.1).astype(int)
    assert jh.io.Image(specks).downsample(3).cell.mean() == pytest.approx(0.1, abs=0.01)


def test_mirror_joins_the_image_to_its_reflection():
    cell = RAMP.mirror("xz").cell
    assert cell.shape == (4, 3, 8)
    for copy in (cell, cell[::-1], cell[:, :, ::-1]):
        np.testing.assert_array_equal(copy[:2, :, :4], RAMP.cell)
    assert jh.io.Image(np.eye(3)).mirror().cell.shape == (6, 6, 1)


@pytest.mark.parametrize(
    ("step", "argument", "message"),
    [
        ("threshold", 90, "from 0 to 23"),
        ("threshold", [9, 3], "ascending"),
        ("threshold", "auto", "neither a number"),
        ("crop", [(0, 2), (0, 4), (0, 4)], "0:4 along y"),
        ("crop", [(0, 2)], "each of x, y and z"),
        ("downsample", 0, "whole number"),
        ("mirror", "w", "x, y and z"),
    ],
)
def test_bad_arguments(step, argument, message):
    with pytest.raises(ValueError, match=message):
        getattr(RAMP, step)(argument)
