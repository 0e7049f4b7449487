"""Results of other codes, and closed forms."""

import numpy as np
import pytest
from oracles import benchmark_cell, hooke, layered, radius, tensor_error

import jaxhom as jh

PHASES = [jh.isotropic(E=5000.0, nu=0.3), jh.isotropic(E=231000.0, nu=0.1)]
POROUS = [PHASES[0], jh.isotropic(E=0.0)]
slow = pytest.mark.slow
pytestmark = pytest.mark.optimized

# C11, C12 and C44 from FANS 0.6.2 (HEX8R and HEX8).
FANS = [
    ("rotated", 32, PHASES, (10211.232117, 3589.045627, 2819.308154)),
    ("hex8", 32, PHASES, (10401.397530, 3585.433848, 2856.086776)),
    ("rotated", 32, POROUS, (4233.923310,)),
    ("hex8", 32, POROUS, (4282.829316,)),
    pytest.param("rotated", 64, PHASES, (10042.184968, 3584.022948, 2782.270861), marks=slow),
    pytest.param("rotated", 128, PHASES, (9995.66926, 3584.63406, 2770.65818), marks=slow),
]


@pytest.mark.parametrize(("scheme", "n", "phases", "expected"), FANS)
def test_fans_in_float64(x64, scheme, n, phases, expected):
    C = jh.homogenize(benchmark_cell(n), phases, scheme=scheme, tol=1e-9).stiffness
    np.testing.assert_allclose([C[0, 0], C[0, 1], C[3, 3]][: len(expected)], expected, rtol=1e-8)


@pytest.mark.parametrize(("scheme", "n", "phases", "expected"), FANS)
def test_fans_with_the_defaults(scheme, n, phases, expected):
    C = jh.homogenize(benchmark_cell(n), phases, scheme=scheme).stiffness
    assert C.dtype == np.float32
    np.testing.assert_allclose([C[0, 0], C[0, 1], C[3, 3]][: len(expected)], expected, rtol=1e-4)


def test_ffthompy(x64):
    cell = np.pad(np.ones((3, 3, 3), int), 1)
    phases = [jh.isotropic(K=1.0, G=1.0), jh.isotropic(K=10.0, G=5.0)]
    C = jh.homogenize(cell, phases, scheme="fourier", tol=1e-12).stiffness
    np.testing.assert_allclose([C[0, 0], C[0, 1], C[3, 3]], [3.354064182469, 0.582412698673, 1.317306248874], 1e-10)
    k = jh.conductivity(cell, [1.0, 11.0], scheme="fourier", tol=1e-12).conductivity
    np.testing.assert_allclose(k, 1.64767691165 * np.eye(3), atol=1e-10)


@slow
def test_chfem(shared_files):
    cell = np.fromfile(shared_files / "ggg40_100.raw", np.uint8).reshape(100, 100, 100).T
    phases = {87: jh.isotropic(E=39.7, nu=0.2225), 182: jh.isotropic(E=210.0, nu=0.3)}
    C = jh.homogenize(cell, phases, scheme="hex8", tol=1e-5).stiffness
    np.testing.assert_allclose(C[:3, 1], [94.196018, 233.161368, 92.879138], rtol=2e-5)
    assert C[3, 1] == pytest.approx(-0.777, abs=2e-3)
    k = jh.conductivity(cell, {87: 129.0, 182: 80.4}, scheme="hex8", tol=1e-5).conductivity
    assert k[0, 0] == pytest.approx(85.249267, rel=1e-5)


def test_hashins_neutral_coated_sphere():
    # The set-up is that of fibergen's demo: the matrix has the coated sphere's own bulk modulus.
    phases = [jh.isotropic(lam=lam, G=G) for lam, G in ((3.63867684478, 1.0), (2.0, 3.0), (4.0, 5.0))]
    cell = (radius(48) < 0.4).astype(int) + (radius(48) < 0.2)
    assert jh.isotropic_constants(jh.homogenize(cell, phases).stiffness).K == pytest.approx(4.305343511, rel=3e-4)


def test_obnosovs_square_inclusion():
    exact, cell = np.sqrt((1 + 3 * 10) / (3 + 10)), np.pad(np.ones((64, 64), int), (0, 64))
    assert jh.conductivity(cell, [1.0, 10.0]).conductivity[0, 0] == pytest.approx(exact, rel=1e-3)
    C = jh.homogenize(cell, [jh.isotropic(K=2.0, G=1.0), jh.isotropic(K=7.0, G=10.0)]).stiffness
    assert (C[3, 3], C[4, 4]) == pytest.approx((exact, exact), rel=1e-3)


@pytest.mark.parametrize("scheme", ["rotated", "fourier", "hex8"])
@pytest.mark.parametrize(("n", "axis"), [(7, 0), (8, 2)])
def test_laminates_with_a_one_voxel_layer(x64, scheme, n, axis):
    cell = np.zeros((n, 4, 3), int)
    cell[2] = 1
    expected = layered([hooke(5000, 0.3), hooke(231000, 0.1)], [1 - 1 / n, 1 / n], axis)
    result = jh.homogenize(np.moveaxis(cell, 0, axis), PHASES, scheme=scheme, tol=1e-12)
    assert tensor_error(result.stiffness, expected) < 1e-12


@pytest.mark.parametrize("scheme", ["rotated", "fourier", "hex8"])
def test_a_void_slab_leaves_a_plane_stress_sheet(x64, scheme):
    cell = np.zeros((4, 3, 8), int)
    cell[..., :2] = 1
    result = jh.homogenize(cell, POROUS, scheme=scheme)
    assert result.converged
    np.testing.assert_array_equal(result.stiffness[2:5], 0)
    constants = jh.engineering_constants(result.stiffness)
    assert constants == pytest.approx((3750, 3750, 0, 3750 / 2.6, 0, 0, 0.3, 0, 0), rel=1e-9)
