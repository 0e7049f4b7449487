"""Where convergence is slow, the answer is within `tol` or it is flagged."""

import functools

import jax
import numpy as np
import pytest
import scipy.ndimage
from oracles import finite_elements, hooke, radius, tensor_error

import jaxhom as jh

N = 10
SOLID, VOID = (1.0, 0.3), (0.0, 0.0)


def blobs(fraction, seed=0):
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=(N, N, N)), 1.0, mode="wrap")
    return field < np.quantile(field, fraction)


CASES = {
    "few pores": (blobs(0.2), SOLID, VOID),
    "mostly pores": (blobs(0.6, 1), SOLID, VOID),
    "island": ((radius(N) > 0.2) & (radius(N) < 0.42), SOLID, VOID),
    "rigid particles": (blobs(0.12), SOLID, (1e6, 0.2)),
    "rigid skeleton": (blobs(0.5), SOLID, (1e6, 0.2)),
    "soft filling": (blobs(0.7, 2), SOLID, (1e-6, 0.3)),
    "filled rubber": (blobs(0.2), (1.0, 0.4999), (100.0, 0.2)),
    "rubber foam": (blobs(0.2), (1.0, 0.4999), VOID),
    "rubber particles": (blobs(0.2), SOLID, (0.01, 0.4999)),
}


@functools.cache
def exact(name, scheme):
    cell, *constants = CASES[name]
    return finite_elements(np.array([hooke(*pair) for pair in constants])[cell.astype(int)], scheme)[0]


def phases(*constants):
    return [jh.isotropic(E=E, nu=nu) for E, nu in constants]


@pytest.mark.parametrize("scheme", ["rotated", "hex8"])
@pytest.mark.parametrize("name", CASES)
def test_float32_meets_the_tolerance(name, scheme):
    cell, *constants = CASES[name]
    for tol in 1e-2, 1e-3, 1e-4:
        result = jh.homogenize(cell, phases(*constants), scheme=scheme, tol=tol)
        assert tensor_error(result.stiffness, exact(name, scheme)) <= tol


def test_young_modulus_of_rubber_is_resolved_too(x64):
    cell, *constants = CASES["filled rubber"]
    found = jh.engineering_constants(jh.homogenize(cell, phases(*constants)).stiffness)
    np.testing.assert_allclose(found[:6], jh.engineering_constants(exact("filled rubber", "rotated"))[:6], rtol=3e-4)


@pytest.mark.parametrize("cell", [radius(N) > 0.35, radius(N) > -1], ids=["loose particle", "no solid"])
def test_a_cell_that_carries_no_load_has_no_stiffness(cell):
    result = jh.homogenize(cell, phases(SOLID, VOID))
    assert result.converged
    np.testing.assert_array_equal(result.stiffness, 0)


def test_the_fourier_scheme_names_those_that_serve_pores():
    with pytest.raises(jh.ConvergenceError, match=r'voids only in laminates.*"rotated".*"hex8"'):
        jh.homogenize(CASES["mostly pores"][0], phases(SOLID, VOID), scheme="fourier")


def test_float32_names_float64_for_a_tolerance_beyond_it():
    with pytest.raises(jh.ConvergenceError, match=r"round-off in float32.*float64"):
        jh.homogenize(blobs(0.2), phases(SOLID, (10.0, 0.2)), tol=1e-9)


def test_too_few_iterations_are_flagged():
    cell, stiff = blobs(0.2), phases(SOLID, (1e4, 0.2))
    with pytest.raises(jh.ConvergenceError, match=r"max_iter=2.*raise max_iter"):
        jh.homogenize(cell, stiff, max_iter=2)
    estimate = jh.homogenize(cell, stiff, max_iter=2, throw=False)
    assert (estimate.converged, estimate.iterations) == (False, 2)
    assert np.isfinite(estimate.stiffness).all()

    def traced(E, cell):
        return jh.homogenize(cell, phases(SOLID, (E, 0.3)), max_iter=2)

    cells = np.array([cell, cell, cell, 2 * cell])
    batch = jax.jit(jax.vmap(traced))(np.array([1e4, 1.0, -1.0, 1.0]), cells)
    assert batch.converged.tolist() == [False, True, False, False]
    assert np.isnan(batch.stiffness[np.array([0, 2, 3])]).all()
    assert tensor_error(batch.stiffness[1], hooke(*SOLID)) < 1e-6
