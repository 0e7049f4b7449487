"""Outputs beyond the stiffness, on layers that do not contract sideways, where every one has a closed form."""

import numpy as np
import pytest

import jaxhom as jh

SHARES = np.array([0.25, 0.25, 0.5])


def between(lower, upper):
    return {"dist": "uniform", "lower": lower, "upper": upper}


@pytest.fixture
def thermal(layers):
    phases = {
        3: {"E": between(2, 4), "nu": 0, "conductivity": between(0.1, 0.3), "expansion": 6e-5},
        87: {"E": 70, "nu": 0, "conductivity": [8, 2], "alpha1": between(-1e-6, 1e-6), "alpha2": 1e-5},
        182: {"name": "steel", "E": 20, "nu": 0, "k1": 5, "k2": 4, "k3": 3, "CTE": 2e-5},
    }
    return layers | {"phase": phases, "uq": {"order": 3}}


@pytest.mark.parametrize("reduced_basis", [True, False])
def test_conductivity_expansion_and_stress_at_every_node(thermal, reduced_basis, tmp_path):
    tables = {"load": {"stress": {"xx": 10}}, "solver": {"reduced_basis": reduced_basis}}
    limits = {"k1": {"above": 4.5625}, "phase": {"3": {"von_mises_p99": {"above": 30 / 28.25}}}}
    result = jh.study.run(thermal | tables | {"limits": limits}, tmp_path / "out" if reduced_basis else None)
    E, k, alpha = (result.points[name] for name in ("phase.3.E", "phase.3.conductivity", "phase.87.alpha1"))
    stiffness = (E + 70 + 2 * 20) / 4
    conductivities = (k + 8 + 2 * 5) / 4, (k + 2 + 2 * 4) / 4, 4 / (1 / k + 1 / 2 + 2 / 3)
    expansions = [(6e-5 * E + 70 * a + 40 * 2e-5) / 4 / stiffness for a in (alpha, 1e-5)] + [0 * E + 2.75e-5]
    np.testing.assert_allclose(np.diagonal(result.conductivity[0], 0, 1, 2).T, conductivities, rtol=1e-3)
    np.testing.assert_allclose(result.expansion[0, :, :3].T, expansions, rtol=1e-3)
    found, outputs = result.parametric(result.points), result.summary["outputs"]
    for label, modulus in (3, E), (87, 70), (182, 20):
        for measure in "mean", "p99":
            np.testing.assert_allclose(found[f"phase.{label}.von_mises_{measure}"], 10 * modulus / stiffness, rtol=2e-3)
    assert outputs["k1"]["sobol_total"]["phase.3.conductivity"] == pytest.approx(1, abs=1e-3)
    assert outputs["k1"]["probability_above"] == pytest.approx(0.25, abs=0.005)
    assert outputs["phase.3.von_mises_p99"]["probability_above"] == pytest.approx(0.5, abs=0.005)
    assert {figures["grid_error"] for figures in outputs.values()} == {0}
    assert (result.summary["solves"] < 64) == reduced_basis
    for path in (path for path in result.files if path.suffix in (".csv", ".html")):
        assert all(name in path.read_text(encoding="utf-8") for name in outputs)


def test_an_expansion_across_a_gap_is_left_out(thermal):
    study = thermal | {"phase": thermal["phase"] | {182: "void"}, "solver": {"reduced_basis": False}}
    summary = jh.study.run(study).summary
    assert summary["outputs"]["k3"]["mean"] == 0 and summary["outputs"]["k1"]["mean"] == pytest.approx(
        8.2 / 4, rel=1e-4
    )
    assert "alpha1" in summary["outputs"] and "alpha3" not in summary["outputs"]
    assert any(warning.startswith("alpha3 is left out") for warning in summary["warnings"])
    with pytest.raises(ValueError, match="carries no load"):
        jh.study.run(study | {"load": {"stress": [0, 0, 1, 0, 0, 0]}})


def test_a_prescribed_strain_may_be_uncertain(thermal):
    load = {"strain": [between(0.01, 0.03), "free", "free", "free", "free", "free"]}
    study = thermal | {"load": load, "solver": {"reduced_basis": False}, "uq": {"order": 1}}
    figures = jh.study.run(study).summary["outputs"]["phase.87.von_mises_mean"]
    assert (figures["mean"], figures["std"]) == pytest.approx((70 * 0.02, 70 * 0.02 / 12**0.5), rel=1e-3)


def test_with_many_inputs_the_study_says_which_rule_it_took(layers):
    def phase(low):
        return {name: between(low, 2 * low) for name in ("k1", "k2", "k3")}

    result = jh.study.run(layers | {"phase": {3: phase(1), 87: phase(2), 182: phase(3)}})
    assert result.stiffness is None and list(result.summary["outputs"]) == ["k1", "k2", "k3"]
    assert "The sparse rule was chosen to fit 9 inputs" in repr(result)
    lows = np.array([1, 2, 3])
    expected = 1.5 * SHARES @ lows, np.linalg.norm(SHARES * lows) / 12**0.5
    assert (result.total.mean["k2"], result.total.std["k2"]) == pytest.approx(expected, rel=1e-3)
