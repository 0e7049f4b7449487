import numpy as np
import pytest
from scipy import stats

import jaxhom as jh

NORMAL = {3: (10, 1), 87: (30, 2), 182: (20, 1.5)}
ALONG = stats.norm(20, np.linalg.norm([1, 2, 2 * 1.5]) / 4)


@pytest.fixture
def normal_layers(layers):
    """Along the layers, G12 is the sum `ALONG`."""
    return layers | {"phase": {n: {"K": 10, "G": {"mean": mean, "std": std}} for n, (mean, std) in NORMAL.items()}}


def test_a_rare_probability_is_sampled_on_the_solver(normal_layers):
    limits = {"G12": {"below": ALONG.ppf(1e-6), "above": ALONG.isf(1e-2)}}
    result = jh.study.run(normal_layers | {"limits": limits})
    figures, (rare, common) = result.summary["outputs"]["G12"], result.summary["limits"]
    assert (rare["method"], common["method"]) == ("sampling", "nodes") and rare["solves"] < rare["evaluations"] / 5
    assert figures["probability_below"] == pytest.approx(1e-6, rel=0.2)
    assert abs(figures["probability_below"] - 1e-6) < 4 * figures["probability_below_error"] < 0.4e-6
    assert figures["probability_above"] == pytest.approx(1e-2, rel=0.03)
    assert "rare-event sampling" in repr(result) and not result.summary["warnings"]


def test_without_sampling_a_rare_probability_draws_a_warning(normal_layers):
    study = normal_layers | {"limits": {"G12": ALONG.ppf(1e-6)}, "uq": {"rare_samples": 0}}
    (warning,) = jh.study.run(study).summary["warnings"]
    assert "probability of G12 below" in warning and "rare_samples" in warning


def test_a_small_sample_warns_of_its_outer_quantiles(normal_layers):
    (warning,) = jh.study.run(normal_layers | {"uq": {"rule": "random", "samples": 400}}).summary["warnings"]
    assert "quantiles at 1% and 99%" in warning


@pytest.mark.parametrize("uq", [{}, {"rule": "regression", "order": 4}, {"rule": "regression", "order": 6}])
def test_a_soft_layer_of_wide_scatter(layers, uq):
    """Across the layers the modulus follows the soft one, so its quantiles are those of the lognormal."""
    soft = stats.lognorm(np.sqrt(np.log(1.36)), scale=1 / np.sqrt(1.36))

    def across(modulus):
        return 4 / (1 / modulus + 3 / 5)

    phases = {3: {"K": 10, "G": {"dist": "lognormal", "mean": 1, "std": 0.6}}} | {
        n: {"K": 10, "G": 5} for n in (87, 182)
    }
    result = jh.study.run(layers | {"phase": phases, "uq": uq, "limits": {"G13": across(soft.ppf(0.01))}})
    figures, mean = result.summary["outputs"]["G13"], soft.expect(across)
    assert figures["probability_below"] == pytest.approx(0.01, rel=0.2)
    assert figures["std"] == pytest.approx(np.sqrt(soft.expect(lambda x: (across(x) - mean) ** 2)), rel=0.02)
    sample = soft.ppf((np.arange(4000) + 0.5) / 4000)
    misfit = result.parametric({"phase.3.G": sample})["G13"] - across(sample)
    assert figures["expansion_error"] > 0.5 * np.sqrt(np.mean(misfit**2)) / figures["std"]


@pytest.mark.slow
@pytest.mark.parametrize("side", ["below", "above"])
def test_the_tail_of_an_uncertain_fraction_beyond_the_nodes(side):
    """Along smooth fibers the conductivity is 1 + 9 times the fraction, in any packing."""
    cell = {"kind": "fibers", "shape": [1, 16, 16], "radius": 0.2, "smooth": True, "packings": 2}
    study = {
        "cell": cell | {"fraction": {"mean": 0.3, "std": 0.02}},
        "phase": {0: {"conductivity": 1}, 1: {"conductivity": 10}},
        "solver": {"grid_check": False},
        "limits": {"k1": {side: 3.7 + 0.18 * (4.5 if side == "above" else -4.5)}},
    }
    figures = jh.study.run(study).summary["outputs"]["k1"]
    assert figures[f"probability_{side}"] == pytest.approx(stats.norm.sf(4.5), rel=0.25)
