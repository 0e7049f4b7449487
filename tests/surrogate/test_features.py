"""The fixed parts of the network, against closed forms and plain loops."""

import jax
import numpy as np
import pytest
from scipy.linalg import sqrtm
from scipy.ndimage import correlate

import jaxhom as jh
from jaxhom.materials.voigt import MANDEL
from jaxhom.surrogate.networks import stencils
from jaxhom.surrogate.networks.description import LAGS, LINES, describe
from jaxhom.surrogate.networks.estimate import square_root, willis_estimate
from jaxhom.surrogate.networks.layers import periodic_convolution
from jaxhom.surrogate.networks.symmetry import groups, tensor_basis

SHAPE = 5, 6, 11
MODULI = np.float32([[5, 1], [60, 45]])
measure = jax.jit(describe)


def test_statistics_match_shifted_copies_on_an_uneven_grid():
    cell = np.random.default_rng(0).random(SHAPE, np.float32)
    statistics, _ = measure(cell)

    def at(offset):
        return np.roll(cell, -np.array(offset), (0, 1, 2))

    variogram = [[((cell - at(lag * line)) ** 2).mean() / 2 / cell.var() for line in LINES] for lag in LAGS]
    np.testing.assert_allclose(statistics.variogram, variogram, atol=1e-5)
    gaps = [(at(line) * at(-line) * (1 - cell)).mean() for line in LINES]
    np.testing.assert_allclose(statistics.contacts[: 1 + len(gaps)], [cell.mean(), *gaps], rtol=1e-5)


def test_two_voxels_that_share_an_edge_are_counted_in_that_direction():
    cell = np.zeros(SHAPE, np.float32)
    cell[4, 2, 0] = cell[0, 2, 10] = 1
    counts = measure(cell)[0].contacts[groups(stencils.LAYOUT) == 6] * cell.size
    np.testing.assert_allclose(counts, 2 * (LINES[3:9] == (1, 0, -1)).all(1), atol=1e-5)


def test_curvature_counts_particles_less_holes():
    cell = np.zeros(SHAPE, np.float32)
    cell[1:3, 1:4, 2:6] = 1
    # The box shows as one particle in each of its 2 + 3 + 4 sections.
    assert measure(cell)[0].curvature * cell.size == pytest.approx(9)
    assert measure(1 - cell)[0].curvature * cell.size == pytest.approx(-9)


def test_the_estimate_is_exact_for_a_laminate():
    cell = np.broadcast_to(np.float32([1, 0, 0, 1, 0])[:, None, None], SHAPE)
    statistics, _ = measure(cell)
    C = willis_estimate(statistics.fraction, statistics.moments, MODULI) / MANDEL
    shares, (K, G) = np.array([0.6, 0.4]), MODULI.T
    expected = 1 / (shares @ (1 / (K + 4 * G / 3))), shares @ G, 1 / (shares @ (1 / G))
    assert (C[0, 0], C[3, 3], C[5, 5]) == pytest.approx(expected, rel=1e-5)


def test_without_direction_the_estimate_is_the_lower_bound():
    moments = measure(np.zeros(SHAPE, np.float32))[0].moments
    lower, _ = jh.hashin_shtrikman_bounds([jh.isotropic(K=K, G=G) for K, G in MODULI], [0.7, 0.3])
    expected = getattr(lower, "stiffness", lower)
    np.testing.assert_allclose(willis_estimate(0.3, moments, MODULI) / MANDEL, expected, rtol=1e-5, atol=1e-5)


def test_square_root_of_a_nearly_incompressible_tensor():
    tensor = np.asarray(jh.isotropic(E=1.0, nu=0.499).stiffness * MANDEL, np.float32)
    np.testing.assert_allclose(square_root(tensor), sqrtm(tensor.astype(float)), atol=2e-4)


def test_the_output_tensors_span_all_symmetric_ones():
    assert np.linalg.matrix_rank(tensor_basis()[1].reshape(-1, 36)) == 21


@pytest.mark.parametrize(
    ("grid", "inputs", "outputs"), [((3, 4, 5), 2, 3), ((3, 4, 5), 3, 2), ((1, 2, 5), 3, 2), ((1, 1, 1), 2, 3)]
)
def test_convolution_matches_scipy(grid, inputs, outputs):
    rng = np.random.default_rng(1)
    image, kernel = rng.normal(size=(*grid, inputs)), rng.normal(size=(3, 3, 3, inputs, outputs))
    expected = [
        sum(correlate(image[..., i], kernel[..., i, o], mode="wrap") for i in range(inputs)) for o in range(outputs)
    ]
    found = jax.jit(periodic_convolution)(image[None], kernel.reshape(27, inputs, outputs))
    np.testing.assert_allclose(found[0], np.stack(expected, -1), atol=1e-4)
