import tomllib
from pathlib import Path

import pytest

import jaxhom as jh


@pytest.mark.slow
def test_the_carbon_ply_agrees_with_monte_carlo_on_the_solver():
    study = tomllib.loads((Path(__file__).parents[2] / "examples" / "carbon_ply.toml").read_text())
    summary = jh.study.run(study).summary
    sample = jh.study.run(study | {"uq": {"rule": "random", "samples": 400}, "solver": {"grid_check": False}}).summary
    assert len(summary["inputs"]) == 14 and {"E2", "k2", "alpha2"} < set(summary["outputs"])
    for name, figures in sample["outputs"].items():
        for key in "mean", "std":
            assert summary["outputs"][name][key] == pytest.approx(
                figures[key], abs=3 * figures[f"sampling_error_of_{key}"]
            )
