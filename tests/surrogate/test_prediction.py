"""The shipped model: what holds by construction, its accuracy against the solver, and when it is trusted."""

import dataclasses
import os
import shutil
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxhom as jh
from jaxhom.surrogate import load, predict
from jaxhom.surrogate.evaluation import stress_error
from jaxhom.surrogate.networks.symmetry import ROTATIONS

MATRIX, FIBER = jh.isotropic(E=3101.0, nu=0.41), jh.isotropic(E=231000.0, nu=0.1)
PHASES = [MATRIX, FIBER]
CUBE, SLICE = (32, 32, 32), (1, 32, 32)


def balls(radius, count, seed=0):
    """Spheres that keep apart, placed here so that no generator has to compile."""
    rng, centers = np.random.default_rng(seed), np.zeros((0, 3))
    while len(centers) < count:
        new = rng.uniform(0, 32, 3)
        if (np.linalg.norm((centers - new + 16) % 32 - 16, axis=1) > 2 * radius).all():
            centers = np.vstack([centers, new])
    x, y, z = (((np.arange(32) - centers[..., None] + 16) % 32 - 16) ** 2).swapaxes(0, 1)
    return (x[:, :, None, None] + y[:, None, :, None] + z[:, None, None] < radius**2).any(0).astype(np.float32)


SPHERES = balls(3.2, 50)


def disc(fraction, smooth=False):
    return np.asarray(jh.geometry.fiber(SLICE, fraction, smooth=smooth), np.float32)


@pytest.fixture(scope="module")
def net():
    return load()


def test_the_shipped_model_is_small():
    assert Path(jh.surrogate.__file__).with_name("model.npz").stat().st_size < 5e6


def test_fibers_are_within_half_a_percent_of_the_solver(net):
    rng, errors = np.random.default_rng(5), []
    for fraction, E, nu in rng.uniform([0, 1e3, 0.1], [1, 1e4, 0.48], (40, 3)):
        cell, phases = disc(fraction), [jh.isotropic(E=E, nu=nu), FIBER]
        guess = predict(net, cell, phases)
        errors.append(stress_error(guess.stiffness, jh.homogenize(cell, phases).stiffness))
        assert guess.trusted
    assert np.mean(errors) < 0.005


@pytest.mark.slow
def test_spheres_are_within_one_and_a_half_percent_of_the_solver(net):
    rng, errors, trusted = np.random.default_rng(6), [], []
    for seed, (fraction, E, nu) in enumerate(rng.uniform([0, 1e3, 0.1], [0.4, 1e4, 0.48], (40, 3))):
        cell, phases = jh.geometry.spheres(jax.random.key(seed), CUBE, fraction), [jh.isotropic(E=E, nu=nu), FIBER]
        guess = predict(net, cell, phases)
        errors.append(stress_error(guess.stiffness, jh.homogenize(cell, phases).stiffness))
        trusted.append(guess.trusted)
    assert np.mean(errors) < 0.015
    assert np.mean(trusted) >= 0.9


@given(st.integers(0, 2**31), st.floats(-4, 4), st.floats(-0.5, 0.499), st.floats(-0.5, 0.499))
def test_any_input_gives_a_symmetric_positive_definite_tensor(seed, decades, matrix_nu, inclusion_nu):
    cell = np.random.default_rng(seed).random(SLICE, np.float32) ** (1 + seed % 7)
    phases = [jh.isotropic(E=1.0, nu=matrix_nu), jh.isotropic(E=10**decades, nu=inclusion_nu)]
    stiffness = np.asarray(predict(load(), cell, phases).stiffness, float)
    np.testing.assert_array_equal(stiffness, stiffness.T)
    assert np.linalg.eigvalsh(stiffness).min() > 0


@pytest.mark.parametrize(("value", "phase"), [(0, MATRIX), (1, FIBER)])
def test_a_single_phase_is_exact(net, value, phase):
    guess = predict(net, np.full((2, 3, 4), value, np.float32), PHASES)
    np.testing.assert_allclose(guess.stiffness, phase.stiffness, rtol=1e-5, atol=1e-6 * phase.K)
    assert guess.trusted


def test_equal_phases_are_exact(net):
    np.testing.assert_allclose(predict(net, SPHERES, [FIBER, FIBER]).stiffness, FIBER.stiffness, rtol=1e-5, atol=0.5)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
def test_units_do_not_matter(net, unit):
    scaled = predict(net, SPHERES, [jh.isotropic(K=phase.K * unit, G=phase.G * unit) for phase in PHASES])
    assert stress_error(np.asarray(scaled.stiffness, float) / unit, predict(net, SPHERES, PHASES).stiffness) < 1e-5
    assert scaled.trusted


@given(st.sampled_from(range(48)))
def test_the_tensor_turns_with_the_cell(index):
    rotation = ROTATIONS[index]
    turned = np.flip(SPHERES.transpose(abs(rotation).argmax(1)), np.flatnonzero(rotation.sum(1) < 0))
    expected = jh.rotate(predict(load(), SPHERES, PHASES).stiffness, rotation.astype(float)).stiffness
    assert stress_error(predict(load(), turned, PHASES).stiffness, expected) < 2e-5


def test_a_slice_is_its_extrusion_and_labels_are_fractions(net):
    cell = disc(0.6)
    expected = predict(net, cell, PHASES).stiffness
    # Traced, the extrusion cannot be cut down to its slice.
    extruded = jax.jit(predict)(net, np.broadcast_to(87 + 95 * cell.astype(int), CUBE), {87: MATRIX, 182: FIBER})
    assert stress_error(extruded.stiffness, expected) < 1e-4
    assert extruded.trusted


@pytest.mark.slow
def test_the_gradient_through_a_smooth_cell_matches_differences(net):
    def modulus(fraction, E):
        cell = jh.geometry.fiber(SLICE, fraction, smooth=True)
        return predict(net, cell, [jh.isotropic(E=E, nu=0.41), FIBER]).stiffness[1, 1]

    def single(fraction, E):
        return float(predict(net, disc(fraction, True), [jh.isotropic(E=E, nu=0.41), FIBER]).stiffness[1, 1])

    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(modulus, (0, 1))))(
        jnp.array([0.3, 0.6]), jnp.array([3e3, 4e3])
    )
    assert values.tolist() == pytest.approx([single(0.3, 3e3), single(0.6, 4e3)], rel=1e-4)
    assert slopes[0][1] == pytest.approx((single(0.601, 4e3) - single(0.599, 4e3)) / 0.002, rel=0.02)
    assert slopes[1][1] == pytest.approx((single(0.6, 4050.0) - single(0.6, 3950.0)) / 100, rel=0.01)


def test_vmap_over_cells_and_grad_in_a_modulus(net):
    def modulus(E, cell):
        return predict(net, cell, [jh.isotropic(E=E, nu=0.41), FIBER]).stiffness[1, 1]

    cells = np.stack([disc(0.3), disc(0.6)])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(modulus), (None, 0)))(4e3, cells)
    assert values.tolist() == pytest.approx([float(modulus(4e3, cell)) for cell in cells], rel=1e-4)
    assert slopes[1] == pytest.approx(float(modulus(4050.0, cells[1]) - modulus(3950.0, cells[1])) / 100, rel=0.01)


def test_stress_is_the_tensor_times_the_strain(net):
    guess, strain = predict(net, SPHERES, PHASES), np.array([1, -2, 3, 4, 5, -6]) * 1e-3
    np.testing.assert_allclose(guess.stress(strain), np.asarray(guess.stiffness) @ strain, rtol=1e-5)
    with pytest.raises(ValueError, match="6 components"):
        guess.stress(np.eye(3))


@pytest.mark.parametrize(
    ("matrix", "inclusion", "trusted"),
    [
        ((1, 0.1), (2, 0.1), True),
        ((1, 0.499), (250, 0.35), True),
        ((1, 0.3), (1.5, 0.2), False),
        ((1, 0.3), (300, 0.2), False),
        ((1, 0.05), (50, 0.2), False),
        ((1, 0.4995), (50, 0.2), False),
        ((1, 0.3), (50, 0.4), False),
        ((50, 0.2), (1, 0.3), False),
        ((1, 0.3), (0, 0.3), False),
    ],
)
def test_trust_ends_at_the_ranges_of_the_materials(net, matrix, inclusion, trusted):
    # Without its error bar, which at the far corner is above 10 %.
    net = dataclasses.replace(net, calibration=None, witness=None)
    guess = predict(net, SPHERES, [jh.isotropic(E=float(E), nu=nu) for E, nu in (matrix, inclusion)])
    assert bool(guess.trusted) == trusted
    assert np.isfinite(guess.stiffness).all()


def test_other_geometries_are_not_trusted(net):
    x, y, z = np.ix_(*[np.arange(32) * np.pi / 16] * 3)
    cells = {
        "swapped": 1 - SPHERES,
        "large": balls(6.4, 6),
        "small": balls(1.6, 300),
        "gyroid": np.sin(x) * np.cos(y) + np.sin(y) * np.cos(z) + np.sin(z) * np.cos(x) > 0.6,
        "noise": np.random.default_rng(0).random(CUBE) < 0.2,
        "hole": 1 - disc(0.5),
    }
    assert [name for name, cell in cells.items() if predict(net, cell.astype(np.float32), PHASES).trusted] == []


def test_stretched_voxels_are_not_trusted(net):
    assert predict(net, SPHERES, PHASES, spacing=(0.5, 0.5, 0.5)).trusted
    assert not predict(net, SPHERES, PHASES, spacing=(1, 1, 2)).trusted


def test_a_third_or_anisotropic_phase_is_not_trusted(net):
    cell, plain = disc(0.5).astype(int), [MATRIX.stiffness, FIBER.stiffness, FIBER.stiffness]
    halved = cell * (1 + (np.arange(32) < 16))
    assert predict(net, cell, plain).trusted
    assert not predict(net, halved, plain).trusted
    np.testing.assert_allclose(predict(net, halved, plain).stiffness, predict(net, cell, plain).stiffness, atol=1)
    assert not predict(net, cell, [plain[0], jh.cubic(C11=2e5, C12=5e4, C44=1e5).stiffness, plain[2]]).trusted


def test_bad_input_raises_or_under_jit_gives_nan(net):
    with pytest.raises(ValueError, match="label 2 without a material"):
        predict(net, 2 * disc(0.5).astype(int), PHASES)
    with pytest.raises(ValueError, match="outside"):
        predict(net, 2 * disc(0.5), PHASES)
    with pytest.raises(ValueError, match=r"surrogate\.load"):
        predict("model.npz", SPHERES, PHASES)
    guess = jax.jit(predict)(net, np.zeros(CUBE, int), {87: MATRIX, 182: FIBER})
    assert np.isnan(guess.stiffness).all()
    assert not guess.trusted


@pytest.mark.slow
def test_a_tiled_cell_of_256_cubed_gives_the_tile_s_tensor(net):
    guess = predict(net, np.tile(SPHERES.astype(np.uint8), (8, 8, 8)), PHASES)
    assert stress_error(guess.stiffness, predict(net, SPHERES, PHASES).stiffness) < 1e-3
    assert guess.trusted


@pytest.mark.slow
def test_an_odd_grid_in_float64_is_as_good(net, x64):
    cell = jh.geometry.spheres(jax.random.key(0), (31, 34, 37), 0.2, radius=3.2 / 37)
    guess = predict(net, cell, PHASES)
    assert guess.stiffness.dtype == np.float64
    assert guess.trusted
    assert stress_error(guess.stiffness, jh.homogenize(cell, PHASES).stiffness) < 0.03


@pytest.mark.slow
def test_a_model_saved_to_a_relative_path_and_moved_loads_on_more_devices(net, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    net.save("first/model.npz")
    shutil.move("first", "second")
    np.save("cell.npy", disc(0.5))
    script = (
        "import jax, numpy, jaxhom as jh; assert jax.device_count() == 3;"
        "phases = [jh.isotropic(E=3101.0, nu=0.41), jh.isotropic(E=231000.0, nu=0.1)];"
        "print(jh.surrogate.predict(jh.surrogate.load('second'), numpy.load('cell.npy'), phases).stiffness[1, 1])"
    )
    environment = os.environ | {"JAX_NUM_CPU_DEVICES": "3", "JAX_PLATFORMS": "cpu"}
    printed = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, check=True).stdout
    assert float(printed) == pytest.approx(float(predict(net, disc(0.5), PHASES).stiffness[1, 1]), rel=1e-5)
