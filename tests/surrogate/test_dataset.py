"""Datasets: their labels, and what happens to them between runs."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from jaxhom.surrogate import Family, Ranges, generate, load_dataset
from jaxhom.surrogate.data.dataset import fingerprint

FIBERS = Family("fiber", shape=(4, 32, 32), fraction=(0.1, 0.9))


def labels(folder):
    return np.concatenate([sample.stiffness for sample in load_dataset(folder).samples])


def interrupt_at(count):
    def progress(done, total):
        if done >= count:
            raise KeyboardInterrupt

    return progress


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fibers")
    assert generate(folder, FIBERS, 60) == 60
    return folder


def test_labels_meet_the_mean_shear_bounds_and_hill_s_connection(folder):
    for sample in load_dataset(folder).samples:
        f, C, (K, G) = sample.cell.mean(dtype=float), sample.stiffness[0].astype(float), sample.moduli[0].T
        shares = np.array([1 - f, f])
        assert 1 / (shares @ (1 / G)) < C[5, 5] < shares @ G
        # Hill (1964): the axial modulus of any two-phase fiber composite follows from its transverse bulk modulus.
        k, lam = (K + G / 3).astype(float), (K - 2 * G / 3).astype(float)
        slope = np.diff(lam)[0] / np.diff(k)[0]
        expected = shares @ (lam + 2 * G) + slope**2 * ((C[1, 1] + C[1, 2]) / 2 - shares @ k)
        assert C[0, 0] == pytest.approx(expected, rel=2e-3)


def test_an_interrupted_run_resumes_and_a_longer_one_extends(folder, tmp_path):
    with pytest.raises(KeyboardInterrupt):
        generate(tmp_path, FIBERS, 30, progress=interrupt_at(25))
    (tmp_path / ".partial-left-by-a-kill.npz").write_bytes(b"PK")
    assert generate(tmp_path, FIBERS, 30) == 5
    generate(tmp_path, FIBERS, 60)
    assert generate(tmp_path, FIBERS, 60) == generate(tmp_path, FIBERS, 30) == 0
    np.testing.assert_array_equal(labels(tmp_path), labels(folder))


def test_merging_doubles_nothing(folder, tmp_path):
    shutil.copytree(folder, tmp_path, dirs_exist_ok=True)
    generate(tmp_path, FIBERS, 5, seed=1)
    merged = labels([folder, tmp_path])
    assert len(merged) == len(np.unique(merged, axis=0)) == 65


def test_no_geometry_is_on_both_sides_of_a_split(folder):
    data = load_dataset(folder)
    rest, held = data.split(0.3)
    assert len({sample.cell.tobytes() for sample in data.samples}) < 60
    assert not {sample.cell.tobytes() for sample in rest.samples} & {sample.cell.tobytes() for sample in held.samples}
    assert 0 < len(held.samples) == 60 - len(rest.samples) == len(data.without(rest).samples) < 40


@given(st.integers(0, 1000), st.permutations(range(3)), st.integers(0, 2), st.integers(0, 7))
def test_a_moved_cell_is_the_same_geometry(seed, axes, mirror, shift):
    cell = np.random.default_rng(seed).random((4, 5, 6)) < 0.4
    assert fingerprint(np.roll(np.flip(cell.transpose(axes), mirror), shift, 1)) == fingerprint(cell)
    assert fingerprint(~cell) != fingerprint(cell)


def test_materials_fill_their_ranges_uniformly():
    K, G = Ranges.paper().draw(np.random.default_rng(0), 20_000).transpose(2, 1, 0)
    E, nu = 231_000 * 9 * K * G / (3 * K + G), (3 * K - 2 * G) / (6 * K + 2 * G)
    np.testing.assert_allclose(np.quantile(E[0], [0, 0.25, 0.5, 1]), [1000, 3250, 5500, 10_000], rtol=0.02)
    np.testing.assert_allclose(np.quantile(nu[0], [0, 0.5, 1]), [0.1, 0.29, 0.48], rtol=0.02)
    np.testing.assert_allclose([E[1] / 231_000, nu[1] / 0.1], 1)


def test_a_solve_that_fails_is_counted_and_left_out(tmp_path):
    generate(tmp_path, FIBERS, 1, tol=1e-12)
    data = load_dataset(tmp_path)
    assert (len(data.samples), data.failed) == (0, 1)


def test_a_version_1_dataset_opens():
    (sample,) = load_dataset(Path(__file__).parents[1] / "data" / "dataset_v1").samples
    assert (sample.family, sample.shape, sample.cell.ravel().tolist()) == ("layers", (4, 3, 2), [0, 1, 1, 1])
    np.testing.assert_allclose(sample.stiffness[:, 3, 3], sample.moduli[:, :, 1] @ [0.25, 0.75], rtol=1e-5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda path: generate(path, Family("cubes"), 1), "Choose from spheres"),
        (lambda path: generate(path, Family("fiber", radius=(0.1,)), 1), "has no radius"),
        (lambda path: generate(path, Family("fiber", fraction=(0.5, 0.2)), 1), "fraction needs"),
        (lambda path: generate(path, Family("spheres", fraction=(0, 0.7)), 1), "at most 0.5"),
        (lambda path: generate(path, FIBERS, 0), "at least 1"),
        (lambda path: generate(path, [np.full((2, 2, 2), 2)]), "two phases"),
        (lambda path: Ranges(matrix_nu=(0.1, 0.5)), "matrix_nu needs"),
        (load_dataset, "holds no dataset"),
    ],
)
def test_bad_input_is_named(tmp_path, call, message):
    with pytest.raises((ValueError, OSError), match=message):
        call(tmp_path)
    assert not list(tmp_path.iterdir())


@pytest.mark.slow
def test_workers_change_nothing(folder, tmp_path):
    generate(tmp_path, FIBERS, 60, workers=2)
    np.testing.assert_array_equal(labels(tmp_path), labels(folder))
