"""A study along a load path."""

import numpy as np
import pytest

import jaxhom as jh

# Both layers are one metal, whose curve in tension is two straight lines.
METAL = {"E": "70 GPa", "nu": 0.3, "yield_stress": {"mean": 100, "std": 5}, "hardening": {"mean": 2000, "std": 400}}


@pytest.fixture
def study(tmp_path):
    np.save(tmp_path / "cell.npy", np.zeros((2, 2, 2), np.uint8))
    tables = {"unit": "MPa", "cell": {"file": str(tmp_path / "cell.npy")}, "phase": {0: METAL}}
    return tables | {"load": {"strain": {"22": 0.01}, "steps": 10}, "uq": {"order": 2}}


def test_the_band_and_the_yield_strength_with_its_sobol_indices(study, tmp_path):
    summary = jh.study.run(study | {"limits": {"yield_strength": 104}}, tmp_path / "out").summary
    strength, variance = summary["outputs"]["yield_strength"], 5**2 + 0.8**2
    assert (strength["mean"], strength["std"]) == pytest.approx((104, variance**0.5), 1e-3)
    assert strength["sobol_first"]["phase.0.hardening"] == pytest.approx(0.8**2 / variance, 2e-2)
    assert strength["probability_below"] == pytest.approx(0.5, abs=0.01)

    rng = np.random.default_rng(0)
    yielding, hardening = rng.normal(100, 5, 10**6), rng.normal(2000, 400, 10**6)
    last = (yielding + 0.01 * hardening) / (1 + hardening / 70e3)
    curve = summary["curve"]
    assert curve["component"] == "22"
    np.testing.assert_allclose(curve["strain"]["mean"], 1e-3 * np.arange(1, 11), 1e-5)
    np.testing.assert_allclose(
        [curve["stress"][key][-1] for key in ("0.05", "0.95")], np.quantile(last, [0.05, 0.95]), 2e-3
    )
    assert curve["stress"]["mean"][0] == pytest.approx(70, 1e-4)
    assert len((tmp_path / "out" / "curve.csv").read_text().splitlines()) == 11
    assert (tmp_path / "out" / "report.html").read_text("utf-8").count("<img") == 3


def test_a_path_that_ends_too_soon_has_no_yield_strength(study):
    summary = jh.study.run(study | {"load": {"strain": {"22": 0.002}, "steps": 5, "path": [1, -1]}}).summary
    assert "yield_strength" not in summary["outputs"]
    assert any("before 0.2 % of plastic strain" in warning for warning in summary["warnings"])
    assert summary["curve"]["strain"]["mean"][-1] == pytest.approx(-0.002)


def test_a_law_that_is_incomplete_is_named_before_any_solve(study, planned):
    with pytest.raises(ValueError, match=r"phase\.0: The constants \(hardening\) do not define a law"):
        planned(study | {"phase": {0: {name: value for name, value in METAL.items() if name != "yield_stress"}}})
