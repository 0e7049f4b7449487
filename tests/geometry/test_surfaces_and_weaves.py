import jax
import numpy as np
import pytest
from numpy import cos, sin

import jaxhom as jh
from jaxhom.geometry import minimal_surface, plain_weave

SHAPE = (24, 20, 28)
FORMULAS = {
    "gyroid": lambda x, y, z: sin(x) * cos(y) + sin(y) * cos(z) + sin(z) * cos(x),
    "Schwarz P": lambda x, y, z: cos(x) + cos(y) + cos(z),
    "diamond": lambda x, y, z: sin(x) * cos(y - z) + cos(x) * sin(y + z),
    "I-WP": lambda x, y, z: (
        2 * (cos(x) * cos(y) + cos(y) * cos(z) + cos(z) * cos(x)) - cos(2 * x) - cos(2 * y) - cos(2 * z)
    ),
    "neovius": lambda x, y, z: 3 * (cos(x) + cos(y) + cos(z)) + 4 * cos(x) * cos(y) * cos(z),
    "F-RD": lambda x, y, z: (
        4 * cos(x) * cos(y) * cos(z) - cos(2 * x) * cos(2 * y) - cos(2 * y) * cos(2 * z) - cos(2 * z) * cos(2 * x)
    ),
    "Fischer-Koch S": lambda x, y, z: (
        cos(2 * x) * sin(y) * cos(z) + cos(x) * cos(2 * y) * sin(z) + sin(x) * cos(y) * cos(2 * z)
    ),
}


def sampled(surface, refinement):
    return FORMULAS[surface](*np.ix_(*(2 * np.pi * (np.arange(n) + 0.5) / n for n in np.multiply(SHAPE, refinement))))


@pytest.mark.parametrize(("surface", "sheet"), [(name, i % 2 == 0) for i, name in enumerate(FORMULAS)])
def test_labels_are_a_level_set_of_the_formula(surface, sheet):
    height = np.abs(sampled(surface, 1)) if sheet else sampled(surface, 1)
    cell = np.asarray(minimal_surface(SHAPE, 0.3, surface, sheet=sheet))
    assert height[cell == 1].max() < height[cell == 0].min()
    assert cell.mean() == pytest.approx(0.3, abs=5e-3)
    assert (np.asarray(minimal_surface(SHAPE, 1.0, surface, sheet=sheet)) == 1).all()


@pytest.mark.parametrize("surface", [pytest.param(s, marks=[pytest.mark.slow] * (s != "diamond")) for s in FORMULAS])
def test_a_sheet_thinner_than_a_voxel_has_the_shares_of_a_finer_grid(surface):
    height = np.abs(sampled(surface, 5))
    for fraction in (0.0, 0.08, 0.5, 1.0):
        fine = (height < np.quantile(height, fraction)).reshape(24, 5, 20, 5, 28, 5).mean(axis=(1, 3, 5))
        cell = np.asarray(minimal_surface(SHAPE, fraction, surface, sheet=True, smooth=True))
        assert cell.mean(dtype=float) == pytest.approx(fraction, abs=1e-6)
        assert np.abs(cell - fine).mean() < 0.04


def test_yarns_pass_over_and_under_and_their_directions_follow_them():
    cell, rotations = map(np.asarray, plain_weave((64, 48, 32), 0.3))
    assert cell.mean() == pytest.approx(0.3, abs=2e-3)
    np.testing.assert_allclose(np.linalg.det(rotations), 1, atol=1e-5)
    assert np.abs(rotations.swapaxes(-1, -2) @ rotations - np.eye(3)).max() < 1e-5
    assert (rotations[cell == 0] == np.eye(3)).all()

    direction = rotations[..., 0]
    warp, weft = (cell * (np.abs(direction[..., axis]) > 0.5) for axis in (0, 1))
    np.testing.assert_array_equal(warp[16::32, 12::24, 24], [[1, 0], [0, 1]])
    np.testing.assert_array_equal(weft[16::32, 12::24, 24], [[0, 1], [1, 0]])
    # The slope of the line through the centroids of one yarn's sections.
    for yarn, along, axis in [(warp[:, :24], direction[:, :24], 0), (weft[32:], direction[32:], 1)]:
        voxels = yarn.sum(axis=(1 - axis, 2))
        height = (yarn * np.arange(32)).sum(axis=(1 - axis, 2)) / voxels
        mean = (yarn[..., None] * along).sum(axis=(1 - axis, 2))
        np.testing.assert_allclose(
            mean[:, 2] / mean[:, axis], (np.roll(height, -2) - np.roll(height, 2)) / 4, atol=0.08
        )


def test_smooth_weave_has_its_fraction_and_the_shape_of_its_labels():
    def mean(fraction):
        cell = plain_weave((64, 48, 32), fraction, smooth=True).cell
        return cell.mean(), cell

    both = jax.jit(jax.value_and_grad(mean, has_aux=True))
    for fraction in (0.0, 0.3, 0.8, 1.0):
        (value, cell), slope = both(fraction)
        np.testing.assert_allclose([value, slope], [fraction, 1], atol=1e-4)
        assert np.mean((np.asarray(cell) > 0.5) != plain_weave((64, 48, 32), fraction).cell) < 0.01


@pytest.mark.slow
def test_the_solver_turns_the_yarn_both_ways():
    yarn = jh.transversely_isotropic(E1=140.0, E2=10.0, G12=5.0, nu12=0.3, nu23=0.4)
    cell, rotations = plain_weave((32, 32, 8), 0.6)
    C = np.diag(jh.homogenize(cell, [jh.isotropic(E=3.0, nu=0.35), yarn], rotations=rotations).stiffness)
    assert C[0] == pytest.approx(C[1], rel=1e-3)
    # Straight yarns would give about 0.3 * 140 more than the thickness has. Crimp takes a part of that.
    assert 0.3 * 0.3 * 140 < C[0] - C[2] < 0.3 * 140
