"""An expansion is right, or says that it is not."""

import warnings

import chaospy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

from jaxhom import uq
from jaxhom.uq.inputs import joint
from jaxhom.uq.rules import MAX_NODES, choose_rule, make_rule, node_counts

pytestmark = pytest.mark.filterwarnings("error::jaxhom.uq.AccuracyWarning")

RULES = ["gauss", "sparse", "regression"]
NORMAL = {"a": stats.norm()}
UNIFORMS = {"a": chaospy.Uniform(1, 2), "b": chaospy.Uniform(1, 2)}
TIED = {("a", "b"): 0.5}


def exact_moments(function, distribution):
    levels = special.ndtr(scores := np.linspace(-7, 7, 2001))
    values, weights = function(distribution.ppf(levels)), stats.norm.pdf(scores)
    return np.average(values, weights=weights), np.sqrt(np.cov(values, aweights=weights, ddof=0))


@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize(
    ("function", "distribution", "order"),
    [
        (lambda E: 1 / (0.5 / E + 0.5), stats.lognorm(0.5), 4),
        (lambda E: 1 / (0.5 / E + 0.5), stats.lognorm(0.5), 6),
        (lambda E: 1 / E, stats.lognorm(1), 9),
        (np.log, stats.lognorm(2), 2),
        (np.log, stats.gamma(2), 4),
        (np.sqrt, stats.weibull_min(0.8), 6),
        (lambda x: x, stats.lognorm(0.8), 1),
    ],
)
def test_skewed_inputs_converge(function, distribution, order, rule):
    pce = uq.expand(lambda p: function(p["E"]), {"E": distribution}, order, rule=rule, jit=False)
    mean, std = exact_moments(function, distribution)
    np.testing.assert_allclose([pce.mean, pce.std], [mean, std], atol=3e-3 * std)


def test_the_lower_tail_of_a_lognormal_interphase():
    def series(E):
        return 1 / (0.1 / E + 0.9 / 10)

    modulus = stats.lognorm(np.sqrt(np.log(1.36)), scale=3)
    pce = uq.expand(lambda p: series(p["E"]), {"E": modulus}, jit=False)
    assert pce.cdf(series(modulus.ppf(0.01))) == pytest.approx(0.01, rel=0.05)


@settings(max_examples=12)
@given(st.floats(-2.5, 2.5), st.floats(0.05, 3), st.integers(2, 9), st.sampled_from(RULES))
def test_the_error_at_a_kink_is_never_below_half_the_true_one(place, slope, order, rule):
    def kinked(a):
        return a + slope * np.abs(a - place)

    with warnings.catch_warnings(action="ignore"):
        pce = uq.expand(lambda p: kinked(p["a"]), NORMAL, order, rule=rule, jit=False)
    scale = np.sqrt(special.factorial(np.arange(order + 1)))
    polynomial = np.polynomial.HermiteE(np.asarray(pce._series.coefficients[:, 0]) / scale)
    true = np.hypot(*exact_moments(lambda a: polynomial(a) - kinked(a), NORMAL["a"])) / pce.std
    assert 0.6 * true < pce.error < 3 * true


@pytest.mark.parametrize(
    ("function", "order", "message"),
    [
        (np.abs, 9, r"off by (1[7-9]|2[0-4])%"),
        (lambda a: a + 30 * max(a - 3, 0), 4, "off by"),
        (lambda a: float(a > 3), 4, "misses a change between its nodes"),
        (lambda a: a + np.polynomial.HermiteE.basis(5)(a), 4, "off by"),
    ],
    ids=["a kink", "a kink beyond the nodes", "a step beyond the nodes", "zero at the nodes"],
)
def test_what_the_nodes_cannot_see_is_warned_about(function, order, message):
    with pytest.warns(uq.AccuracyWarning, match=message):
        uq.expand(lambda p: function(p["a"]), NORMAL, order, jit=False)


@pytest.mark.parametrize("rule", RULES)
def test_correlated_inputs_at_their_bounds(rule):
    inputs = UNIFORMS | {"c": stats.norm()}
    pce = uq.expand(lambda p: (p["a"] + p["b"]) * (1 + p["c"]), inputs, 3, rule=rule, correlation=TIED, jit=False)
    variance = (1 + 6 / np.pi * np.arcsin(0.25)) / 6
    total = 2 * variance + 9
    np.testing.assert_allclose([pce.mean, pce.std**2, pce.covariance], [3, total, total], rtol=1e-5)
    np.testing.assert_allclose([pce.sobol_first["c"], pce.sobol_total["c"]], [9 / total, 1 - variance / total], 1e-5)
    assert pce({"a": 1, "b": 2, "c": 0}) == pytest.approx(3, rel=1e-5)


def test_a_fit_on_a_grid_that_includes_the_bounds():
    a, b = np.reshape(np.meshgrid(*[np.linspace(1, 2, 7)] * 2), (2, -1))
    assert uq.fit({"a": a, "b": b}, a + b, UNIFORMS, correlation=TIED).std == pytest.approx(0.4971, abs=1e-4)


def test_a_skewed_input_at_its_bound():
    pce = uq.expand(lambda p: np.exp(-p["t"] / 4), {"t": stats.expon()}, 6, jit=False)
    assert pce({"t": 0.0}) == pytest.approx(1, abs=0.01)


def test_the_weights_of_a_rule_give_the_mean_under_the_copula():
    rule = make_rule(joint(UNIFORMS, TIED), "gauss", 2, None, 0, MAX_NODES)
    expected = 2.25 + np.arcsin(0.25) / 2 / np.pi
    assert rule.weights @ (rule.points["a"] * rule.points["b"]) == pytest.approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore::jaxhom.uq.AccuracyWarning")
@pytest.mark.parametrize("order", [2, 3, 4])
def test_sobol_indices_do_not_depend_on_units(order):
    inputs = {"E": chaospy.Uniform(180e9, 220e9), "nu": chaospy.Uniform(0.2, 0.4)}
    pce = uq.expand(lambda p: np.array([(p["E"] / 200e9 - 1) ** 2 + 0.01 * p["nu"], p["E"]]), inputs, order, jit=False)
    assert pce.sobol_total["E"][0] == pytest.approx(80 / 83, rel=1e-4)


def test_round_off_is_not_warned_about_but_a_small_rough_output_is():
    def model(p, rough):
        x = np.float32(p["a"])
        return np.array(
            [2e11 * x, 2e11 * (x * np.float32(1.1) / np.float32(1.1) - x + x**2 / x - x), rough * (x > 1.3)]
        )

    pce = uq.expand(lambda p: model(p, 0), UNIFORMS, 5, jit=False)
    assert pce.std[1] > 0 and pce.error[1] == 0 and np.isnan(pce.sobol_total["a"][1])
    with pytest.warns(uq.AccuracyWarning, match=r"output\[2\]"):
        uq.expand(lambda p: model(p, 1), UNIFORMS, 5, jit=False)


@pytest.mark.slow
def test_the_whole_tensor_of_a_sphere_raises_no_warning():
    import jaxhom as jh

    cell = (((np.indices((8, 8, 8)) - 3.5) ** 2).sum(axis=0) < 10).astype(int)

    def model(p):
        return jh.homogenize(cell, [jh.isotropic(**p), jh.isotropic(E=72000.0, nu=0.2)]).stiffness

    pce = uq.expand(model, {"E": stats.norm(3100, 110), "nu": stats.uniform(0.3, 0.1)}, 3)
    assert pce.error.max() < 0.01 and np.isnan(pce.sobol_total["E"][0, 3])


def test_tails_beyond_the_draws_warn():
    pce = uq.expand(lambda p: (p["a"], 1.0), NORMAL, 1, jit=False)
    assert pce.cdf(stats.norm.ppf(1e-3)) == pytest.approx((1e-3, 0), rel=0.02)
    assert pce.resolves(np.array([-4.3, 0, 4.3]))[0].tolist() == [False, True, False]
    assert pce.resolves_quantiles([1e-6, 0.5])[0].tolist() == [False, True]
    sample = uq.monte_carlo(lambda p: p["a"], NORMAL, 500, jit=False)
    for call in (lambda **o: pce.cdf(-4.26, **o), lambda **o: pce.quantile(1e-6, **o), lambda **o: sample.cdf(3, **o)):
        call(warn=False)
        with pytest.warns(uq.AccuracyWarning, match="draws resolve no probability.*jh.uq.probability"):
            call()
    with pytest.raises(ValueError, match="between 0 and 1"):
        pce.quantile(5)


def test_a_tail_that_the_polynomial_misses_warns():
    pce = uq.expand(lambda p: max(p["a"], -2.7 + 0.2 * (p["a"] + 2.7)), NORMAL, 3, jit=False)
    assert pce.error < 0.05 and pce.cdf(1.0) == pytest.approx(stats.norm.cdf(1), abs=1e-3)
    for call in (lambda: pce.cdf(-3.0), lambda: pce.quantile(5e-4)):
        with pytest.warns(uq.AccuracyWarning, match="polynomial's error"):
            call()


@pytest.mark.parametrize("method", [uq.expand, lambda *given: uq.monte_carlo(*given, 2**14, rule="sobol", chunk=2**14)])
def test_quantile_and_cdf_have_the_derivatives_of_the_distribution(method):
    # y = t a + b is normal with the deviation s = sqrt(1 + t^2); its second output does not vary.
    def both(t, level, limit):
        result = method(lambda p: jnp.stack([t * p["a"] + p["b"] + 100, 1.0]), dict.fromkeys("ab", stats.norm()))
        return jnp.stack([result.quantile(level).sum(), result.cdf(limit).sum()])

    z, s, density = stats.norm.ppf(0.05), 5**0.5, stats.norm.pdf(stats.norm.ppf(0.05))
    at = 2.0, 0.05, 100 + z * s
    slopes, values = jax.jit(jax.jacrev(lambda *x: (both(*x),) * 2, (0, 1, 2), has_aux=True))(*at)
    np.testing.assert_allclose(values, [101 + z * s, 1.05], rtol=1e-3)
    expected = [[2 * z / s, -density * z * 2 / s**2], [s / density, 0], [0, density / s]]
    np.testing.assert_allclose(slopes, expected, rtol=0.03)


@pytest.mark.slow
def test_the_gradient_of_a_skewed_quantile_and_its_warning():
    def quantile(power, level):
        return uq.expand(lambda p: p["E"] ** power, {"E": stats.lognorm(0.4)}).quantile(level)

    z = 0.4 * stats.norm.ppf(0.99)
    for transform in (jax.jit, lambda f: f):
        found = transform(jax.value_and_grad(lambda power: quantile(power, 0.99)))(-0.5)
        assert found == pytest.approx((np.exp(z / 2), -z * np.exp(z / 2)), rel=0.01)
    with pytest.warns(uq.AccuracyWarning, match="not resolved"):
        jax.grad(quantile)(-0.5, 1e-6)


@pytest.mark.parametrize("method", [uq.expand, uq.monte_carlo])
def test_statistics_under_strict_promotion(method):
    def total(scale):
        inputs = {"E": stats.lognorm(0.3), "k": [1, 2, 3]}
        result = method(lambda p: (scale * p["E"] * jnp.ones(2), p["k"] > 1), inputs, correlation={("E", "k"): 0.2})
        figures = result.std, result.covariance, result.quantile(0.1), result.cdf(jnp.ones((3, 1)))
        return sum(leaf.sum() for leaf in jax.tree.leaves(figures))

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        assert jax.eval_shape(jax.grad(total), 1.0).shape == ()


@pytest.mark.parametrize("count", [1, 3, 5, 10, 25, 200])
def test_the_chosen_rule_fits_its_budget(count):
    inputs = joint({f"x{i}": np.arange(9) for i in range(count)}, None)
    rule, order = choose_rule(inputs, 500)
    expected = {1: ("gauss", 4), 3: ("gauss", 4), 5: ("sparse", 3), 10: ("regression", 2), 25: ("regression", 1)}
    assert (rule, order) == expected.get(count, ("sobol", None))
    assert order is None or node_counts(inputs, order)[rule] <= 500
