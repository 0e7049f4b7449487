"""The grid's error, on a square array of conducting fibers."""

import numpy as np
import pytest
from scipy import stats

import jaxhom as jh
from jaxhom.study.report import cautions

STUDY = {
    "cell": {"kind": "fiber", "shape": [1, 12, 12], "fraction": {"dist": "uniform", "lower": 0.5, "upper": 0.68}},
    "phase": {0: {"conductivity": 1}, 1: {"conductivity": {"dist": "lognormal", "mean": 30, "std": 10}}},
}


def rayleigh(f, contrast):
    """The series of Perrins, McKenzie and McPhedran (1979), good to 0.1 % at these fractions."""
    b = (contrast - 1) / (contrast + 1)
    return 1 + 2 * b * f / (1 - b * f - 0.305827 * b**2 * f**4 / (1 - 1.402958 * b**2 * f**8) - 0.013362 * b**2 * f**8)


@pytest.fixture(scope="module")
def truth():
    levels = (np.arange(400) + 0.5) / 400
    contrast = stats.lognorm(np.sqrt(np.log(10 / 9)), scale=30 / np.sqrt(10 / 9)).ppf(levels)
    return rayleigh(0.5 + 0.18 * levels[:, None], contrast)


def test_the_grids_error_is_reported(truth):
    summary = jh.study.run(STUDY).summary
    figures = summary["outputs"]["k2"]
    assert 0.5 < figures["grid_shift"] / (figures["mean"] - truth.mean()) < 2
    assert figures["grid_error"] == pytest.approx(abs(figures["grid_shift"] / figures["mean"]))
    # Beside this scatter the error is small.
    assert not summary["warnings"]


def test_the_grids_error_draws_a_warning_beside_a_small_scatter():
    study = STUDY | {"cell": STUDY["cell"] | {"fraction": {"dist": "uniform", "lower": 0.67, "upper": 0.68}}}
    (warning,) = jh.study.run(study).summary["warnings"]
    assert "k2 and k3" in warning and "too high" in warning and "extrapolate = true" in warning
    summary = jh.study.run(study | {"solver": {"grid_check": False}}).summary
    assert summary["grid"] is summary["outputs"]["k2"]["grid_error"] is None and not summary["warnings"]


def test_labels_that_miss_the_fraction_count_as_an_error_of_the_grid():
    study = STUDY | {"cell": STUDY["cell"] | {"fraction": 0.58}, "solver": {"reduced_basis": False}}
    along = jh.study.run(study).summary["outputs"]["k1"]
    assert (
        along["mean"] - along["grid_shift"] == pytest.approx(0.42 + 0.58 * 30, rel=1e-3) and along["grid_error"] > 0.02
    )


def test_extrapolation_removes_the_grids_error_from_all_statistics(truth):
    """The error grows as the fibers close in, so one factor for all nodes would miss the scatter."""
    result = jh.study.run(STUDY | {"solver": {"extrapolate": True}, "limits": {"k2": {"above": 5}}})
    figures = result.summary["outputs"]["k2"]
    assert figures["mean"] == pytest.approx(truth.mean(), rel=0.005)
    assert figures["std"] == pytest.approx(truth.std(), rel=0.04)
    assert figures["quantiles"]["0.95"] == pytest.approx(np.quantile(truth, 0.95), rel=0.02)
    assert figures["probability_above"] == pytest.approx((truth > 5).mean(), abs=0.015)
    assert result.summary["mean_conductivity"][1][1] == pytest.approx(figures["mean"], rel=1e-5)


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
def test_a_scan_whose_faces_do_not_match_names_the_option(planned, tmp_path, boundary):
    np.save(tmp_path / "wedge.npy", np.tri(12, dtype=np.uint8)[None])
    plan = planned(STUDY | {"cell": {"file": "wedge.npy"}, "solver": {"boundary": boundary}})
    expected = ["along y and z" in text and 'boundary = "mirror"' in text for text in cautions.of_cell(plan, [])]
    assert expected == [True] * (boundary == "periodic")


def test_voxels_at_random_show_no_trend(tmp_path):
    np.save(tmp_path / "noise.npy", np.random.default_rng(0).integers(0, 2, (1, 12, 12), np.uint8))
    warnings = jh.study.run(STUDY | {"cell": {"file": str(tmp_path / "noise.npy")}}).summary["warnings"]
    assert any("no steady trend" in warning for warning in warnings)
