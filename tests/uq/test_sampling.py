import chaospy
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxhom import uq

INPUTS = {
    "fraction": chaospy.TruncNormal(0, 1, 0.6335, 0.0264),
    "E": chaospy.TruncNormal(0, np.inf, 3101, 111),
    "nu": chaospy.TruncNormal(0, 0.5, 0.41, 0.044),
}


def layered_modulus(p):
    return 1 / (p["fraction"] / 231000 + (1 - p["fraction"]) * (1 + p["nu"]) * (1.02 - 2 * p["nu"]) / p["E"])


@pytest.mark.filterwarnings("ignore::jaxhom.uq.AccuracyWarning")
@pytest.mark.parametrize("rule", ["random", "sobol"])
def test_order_9_agrees_with_ten_thousand_samples(rule):
    pce = uq.expand(layered_modulus, INPUTS, order=9)
    sample = uq.monte_carlo(layered_modulus, INPUTS, 10_000, rule=rule)
    assert abs(pce.mean - sample.mean) < 3 * sample.mean_error
    assert abs(pce.std - sample.std) < 3 * sample.std_error
    assert pce.cdf(sample.quantile(0.3)) == pytest.approx(0.3, abs=3 * np.sqrt(0.3 * 0.7 / 10_000))


def test_standard_errors_match_the_closed_form_and_sobol_points_beat_it():
    inputs = {"x": chaospy.Normal(5, 2)}
    plain, quasi = (uq.monte_carlo(lambda p: p["x"], inputs, 4096, rule=rule) for rule in ("random", "sobol"))
    np.testing.assert_allclose([plain.mean_error, plain.std_error], [2 / 64, 2 / 64 / np.sqrt(2)], rtol=0.1)
    assert abs(quasi.mean - 5) < 4 * quasi.mean_error < plain.mean_error


def test_copula_and_discrete_inputs():
    inputs = {"a": chaospy.Uniform(0, 1), "b": chaospy.Exponential(), "die": chaospy.DiscreteUniform(1, 6)}
    sample = uq.monte_carlo(lambda p: jnp.stack(list(p.values())), inputs, 4096, correlation={("a", "b"): 0.7})
    assert stats.spearmanr(sample.points["a"], sample.points["b"])[0] == pytest.approx(
        6 / np.pi * np.arcsin(0.35), 0.03
    )
    assert stats.kstest(sample.points["b"], stats.expon.cdf).pvalue > 0.01
    assert stats.chisquare(np.bincount(sample.points["die"].astype(int))[1:]).pvalue > 0.01
    np.testing.assert_allclose(sample.covariance, np.cov(sample.outputs.T), atol=1e-4)


def test_a_failed_sample_names_its_inputs():
    with pytest.raises(ValueError, match=r"not finite at \d+ of 64 points, first at x=-"):
        uq.monte_carlo(lambda p: jnp.log(p["x"]), {"x": chaospy.Normal()}, 64)
