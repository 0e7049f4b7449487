import tomllib
from pathlib import Path

import numpy as np
import pytest

import jaxhom as jh

pytestmark = [pytest.mark.slow, pytest.mark.timeout(3600)]

EXAMPLES = Path(__file__).parents[2] / "examples"
# The paper's Example 1 from a separate rotated-scheme solver at 512x512, good to about 0.5 %.
MEANS = {"E1": 147630, "E2": 26470, "G12": 5340, "G23": 3507}
DEVIATIONS = {"E1": 6049, "E2": 8486, "G12": 703, "G23": 388}


def example(name, **cell):
    study = tomllib.loads((EXAMPLES / f"{name}.toml").read_text())
    return study | {"cell": study["cell"] | cell, "solver": {"grid_check": False}}


def moments(result, key, names=None):
    outputs = result.summary["outputs"]
    return np.array([outputs[name][key] for name in names or outputs])


def test_the_fiber_on_32_voxels():
    result = jh.study.run(example("fiber", shape=[1, 32, 32]))
    np.testing.assert_allclose(moments(result, "mean", MEANS), list(MEANS.values()), rtol=0.04)


def test_the_fiber_meets_the_grid_converged_table():
    result = jh.study.run(example("fiber"))
    np.testing.assert_allclose(moments(result, "mean", MEANS), list(MEANS.values()), rtol=0.01)
    np.testing.assert_allclose(moments(result, "std", MEANS), list(DEVIATIONS.values()), rtol=0.03)


def test_the_spheres_take_few_solves_and_agree_with_solving_every_node():
    reduced = jh.study.run(example("spheres"))
    full = jh.study.run(example("spheres") | {"solver": {"reduced_basis": False, "grid_check": False}})
    assert reduced.summary["solves"] <= 35 and full.summary["solves"] == 1000
    for key in ("mean", "std"):
        np.testing.assert_allclose(moments(reduced, key), moments(full, key), rtol=1e-3)


def test_the_demo_shows_the_material_and_not_its_grid():
    """At the mean inputs, smooth cells of 32 to 128 voxels a side tend to 7615, and the labelled one gives 8125."""
    result = jh.study.run(EXAMPLES / "spheres.toml")
    assert result.parametric({"fraction": 0.2, "phase.0.E": 5000, "phase.0.nu": 0.3})["E"] == pytest.approx(
        7615, rel=0.015
    )
    assert result.summary["outputs"]["E"]["grid_error"] == pytest.approx(8125 / 7615 - 1, abs=0.015)


def test_the_fiber_expansion_agrees_with_ten_thousand_samples():
    study = example("fiber", shape=[1, 32, 32])
    pce, sample = jh.study.run(study), jh.study.run(study | {"uq": {"rule": "random", "samples": 10_000}})
    for key in ("mean", "std"):
        standard_errors = (moments(pce, key) - moments(sample, key)) / moments(sample, f"sampling_error_of_{key}")
        np.testing.assert_allclose(standard_errors, 0, atol=3)
