"""Inputs and models as people have them."""

import math
import subprocess
import sys

import chaospy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxhom import uq
from jaxhom.uq.distributions import Truncated
from jaxhom.uq.marginal import tabulate

pytestmark = pytest.mark.filterwarnings("error::jaxhom.uq.AccuracyWarning")

SPREAD = np.sqrt(np.log(1.04))
CENTER = np.log(5000) - SPREAD**2 / 2
DIE = chaospy.DiscreteUniform(1, 4)
NORMAL = {"x": stats.norm(3, 0.5)}


def within(distribution, lower, upper):
    def moment(function):
        return distribution.expect(function, lb=lower, ub=upper, conditional=True)

    mean = moment(lambda x: x)
    return mean, moment(lambda x: (x - mean) ** 2) ** 0.5


def moments(distribution):
    return distribution.mean(), distribution.std()


@pytest.mark.parametrize(
    ("given", "exact"),
    [
        (
            lambda: chaospy.Trunc(chaospy.LogNormal(CENTER, SPREAD), 4500, 5500),
            lambda: within(stats.lognorm(SPREAD, scale=np.exp(CENTER)), 4500, 5500),
        ),
        (lambda: 1 - 2 * chaospy.Trunc(chaospy.Normal(), 1, 2), lambda: moments(stats.truncnorm(-2, -1, 1, 2))),
        (
            lambda: chaospy.Trunc(chaospy.Trunc(chaospy.Normal(), -1, 3), 0, 2),
            lambda: moments(stats.truncnorm(0, 2)),
        ),
        (lambda: chaospy.Normal() ** 2, lambda: (1, 2**0.5)),
        (lambda: 2 ** chaospy.Normal(), lambda: moments(stats.lognorm(np.log(2)))),
        (lambda: Truncated(stats.gamma(3), 1, 4), lambda: within(stats.gamma(3), 1, 4)),
        (lambda: Truncated(stats.weibull_min(2), lower=0), lambda: moments(stats.weibull_min(2))),
        (lambda: stats.weibull_min(8, scale=3), lambda: moments(stats.weibull_min(8, scale=3))),
        (lambda: stats.rv_histogram(([1, 3], [0, 1, 2])), lambda: (1.25, (3 / 16 + 1 / 12) ** 0.5)),
        (lambda: stats.poisson(400, loc=0.5), lambda: (400.5, 20)),
        (lambda: stats.geom(0.01), lambda: moments(stats.geom(0.01))),
    ],
)
def test_moments_of_any_distribution(given, exact):
    pce = uq.expand(lambda p: p["x"], {"x": given()}, 3, jit=False)
    np.testing.assert_allclose([pce.mean, pce.std], exact(), rtol=1e-4)


@pytest.mark.skipif(not hasattr(stats, "Binomial"), reason="SciPy is older than its new discrete distributions")
def test_scipys_new_distributions():
    mixture = stats.Mixture([stats.Normal(mu=-1), stats.Normal(mu=1)], weights=[0.5, 0.5])
    for distribution in 2 * stats.Uniform(a=1, b=2), stats.truncate(stats.Normal(), -1, 2), mixture:
        marginal = tabulate("x", distribution)
        expected = [distribution.mean(), distribution.standard_deviation()]
        np.testing.assert_allclose([marginal.mean, marginal.std], expected, atol=1e-7)
    counts = tabulate("x", stats.Binomial(n=3, p=0.5))
    np.testing.assert_allclose([counts.values, counts.weights * 8], [[0, 1, 2, 3], [1, 3, 3, 1]])


@pytest.mark.parametrize(
    ("distribution", "values", "masses"),
    [
        (1000 * DIE, [1000, 2000, 3000, 4000], [1, 1, 1, 1]),
        (0.5 - DIE / 10, [0.1, 0.2, 0.3, 0.4], [1, 1, 1, 1]),
        ((DIE - 2) ** 2, [0, 1, 4], [1, 2, 1]),
        (chaospy.Trunc(DIE, 2, 3), [2, 3], [1, 1]),
        (10 * chaospy.Binomial(2, 0.5), [0, 10, 20], [1, 2, 1]),
        (stats.rv_discrete(values=([0.1, 2.5], [0.25, 0.75]))(loc=1), [1.1, 3.5], [1, 3]),
        ([3, 1, 3, 2], [1, 2, 3], [1, 1, 2]),
    ],
)
def test_discrete_inputs_keep_their_values(distribution, values, masses):
    seen = []
    pce = uq.expand(lambda p: seen.append(p["k"]) or np.exp(p["k"] / values[-1]), {"k": distribution}, jit=False)
    np.testing.assert_allclose(seen, values, atol=1e-15)
    assert pce.mean == pytest.approx(np.average(np.exp(np.divide(values, values[-1])), weights=masses), rel=1e-6)
    assert pce.error == 0


@given(st.lists(st.integers(-1000, 1000), min_size=3, max_size=40, unique=True), st.sampled_from([1e-9, 1, 1e9]))
def test_measurements_keep_their_mean_and_deviation(numbers, unit):
    measured = unit * np.array(numbers)
    pce = uq.expand(lambda p: p["m"] * p["c"], {"c": 2, "m": measured}, 2, jit=False)
    np.testing.assert_allclose([pce.mean, pce.std], [2 * measured.mean(), 2 * measured.std()], atol=1e-3 * unit)


def test_measurements_may_be_correlated():
    a, b = np.random.default_rng(0).uniform(size=(2, 300))
    inputs, correlation = {"a": a, "b": b}, {("a", "b"): 0.8}
    pce = uq.expand(lambda p: p["a"] - p["b"], inputs, 2, correlation=correlation, jit=False)
    z = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.8], [0.8, 1]], 200_000).T
    first, second = (np.quantile(x, stats.norm.cdf(s), method="inverted_cdf") for x, s in zip((a, b), z, strict=True))
    assert pce.std == pytest.approx(np.std(first - second), rel=0.01)


def test_constants_reach_the_model_in_their_place():
    def mean(f):
        inputs = {"f": f, "x": NORMAL["x"], "n": 2}
        return uq.expand(lambda p: list(p.values())[0] * sum(p["x"] for _ in range(p["n"])), inputs, 1).mean  # noqa: RUF015

    assert jax.jit(jax.value_and_grad(mean))(0.5) == pytest.approx((3, 6), rel=1e-5)
    points = {"x": np.linspace(2, 4, 9), "f": 0.6}
    pce = uq.fit(points, list(0.6 * points["x"]), NORMAL | {"f": 0.6}, {"x": 1, "f": 1})
    assert pce({"x": 2, "f": 0.6}) == pce({"x": 2}) == pytest.approx(1.2, rel=1e-5)
    with pytest.raises(ValueError, match=r"'f' is the constant 0\.6"):
        pce({"x": 2, "f": 0.7})


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ("normal", "not a chaospy distribution, a SciPy"),
        (stats.multivariate_normal([0, 0]), "of one variable"),
        (stats.gamma, "lacks its parameters"),
        (stats.norm([0, 1]), r"shape \(2,\)"),
        (stats.norm(0, -1), "no spread"),
        (stats.zipf(1.2), "a tail of more than"),
        ((210, 10), "a mean and a deviation"),
        ([1.0, np.nan, 2.0], "nan at index 1"),
        (np.ma.array([1.0, 2.0, 3.0], mask=[0, 0, 1]), "at index 2"),
        (["1", "a", "2"], "real numbers"),
        (np.ones((3, 2)), "one column"),
        ([], "one column"),
        (np.inf, "must be finite"),
        (Truncated(stats.uniform(), 2, 3), "no probability between"),
    ],
)
def test_bad_inputs_are_named(given, message):
    with pytest.raises(ValueError, match=f"Input 'E' .*{message}"):
        uq.monte_carlo(lambda p: p["E"], NORMAL | {"E": given}, 4)


def branching(p):
    return {"y": np.interp(p["x"], [-9, 9], [-18, 18]) if p["x"] < 99 else 0.0, "n": np.arange(2)}


def through_text(p):
    # On a tracer this raises nothing: it finds no number, and carries on.
    text = f"{p['x']}"
    return {"y": (2 * float(text) if text[0].isdigit() else 0.0) + 0 * p["z"]}


@pytest.mark.parametrize("model", [branching, through_text, lambda p: {"y": through_text(p | {"z": 0})["y"]}])
def test_models_that_jax_cannot_trace(model):
    inputs = NORMAL | {"z": stats.uniform()}
    pce, sample = uq.expand(model, inputs, 1), uq.monte_carlo(model, inputs, 16)
    assert (pce.mean["y"], pce.std["y"]) == pytest.approx((6, 1), rel=1e-5)
    np.testing.assert_allclose(sample.outputs["y"], 2 * sample.points["x"])


def test_a_model_that_calls_another_program():
    def model(p):
        return float(subprocess.check_output([sys.executable, "-S", "-c", f"print(2 * {p['x']!r})"]))

    pce = uq.expand(model, NORMAL, 1, checks=2)
    assert (pce.mean, pce.std, pce.evaluations, pce.checks) == pytest.approx((6, 1, 2, 2), rel=1e-5)


def test_a_numpy_model_keeps_its_double_precision():
    assert uq.expand(lambda p: 1e9 + float(p["x"]), NORMAL).std == pytest.approx(0.5, rel=1e-5)


def test_a_fault_of_the_model_names_the_point():
    with pytest.raises(KeyError, match=r"raised this at x=2\.5"):
        uq.expand(lambda p: p["y"], NORMAL, 1)
    with pytest.raises(jax.errors.TracerArrayConversionError):
        uq.expand(lambda p: np.asarray(p["x"]), NORMAL, 1, jit=True)
    for model in (lambda p: None, lambda p: np.ones(int(p["x"])), lambda p: str(p["x"])):
        with pytest.raises(ValueError, match=r"must return numbers|must be real arrays"):
            uq.expand(model, NORMAL, 1)


def test_a_check_point_may_fail_and_does_not_reach_the_gradient():
    def mean(scale):
        return uq.expand(lambda p: jnp.sqrt(scale * p["x"]), {"x": stats.norm(3.6, 1)}, 3).mean

    value, slope = jax.jit(jax.value_and_grad(mean))(1.0)
    assert slope == pytest.approx(float(value) / 2, rel=1e-4)
    assert uq.expand(lambda p: math.sqrt(p["x"]), {"x": stats.norm(3.6, 1)}, 3).unchecked > 0
    with pytest.warns(uq.AccuracyWarning, match=r"fails at check points .* about [23](\.\d)?%"):
        uq.expand(lambda p: p["x"] if p["x"] > 2 else 1 / 0, NORMAL, 1)


def test_a_jax_model_is_traced_once_and_never_called_point_by_point():
    calls = []
    uq.expand(lambda p: calls.append(p["x"]) or 2 * p["x"], NORMAL, 1)
    assert len(calls) == 1
