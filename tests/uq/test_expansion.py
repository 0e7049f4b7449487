import warnings
from typing import NamedTuple

import chaospy
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from jaxhom import uq

inaccurate = pytest.mark.filterwarnings("ignore::jaxhom.uq.AccuracyWarning")

ANGLES = {name: chaospy.Uniform(-np.pi, np.pi) for name in "xyz"}
NORMALS = {"a": chaospy.Normal(1, 2), "b": chaospy.Normal(-3, 0.5)}


class Pair(NamedTuple):
    first: jax.Array
    second: jax.Array


def ishigami(p):
    return jnp.sin(p["x"]) + 7 * jnp.sin(p["y"]) ** 2 + 0.1 * p["z"] ** 4 * jnp.sin(p["x"])


def mixed_outputs(p):
    return {"pair": Pair(p["a"] + 2 * p["b"], p["a"] ** 2), "list": [jnp.outer(jnp.arange(2), jnp.ones(3)) * p["b"]]}


@pytest.fixture(scope="module")
def mixed():
    with warnings.catch_warnings(action="error", category=uq.AccuracyWarning):
        return uq.expand(mixed_outputs, NORMALS, order=3)


@pytest.mark.parametrize(
    "options",
    [
        {"order": {"x": 9, "y": 13, "z": 5}},
        {"order": 13, "rule": "sparse"},
        {"order": 12, "rule": "regression", "samples": 1024},
    ],
)
def test_ishigami_sobol_indices(options):
    # The closed form of Sobol and Levitan (1999).
    x, y, xz = (1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * (1 / 18 - 1 / 50)
    variance = x + y + xz
    pce = uq.expand(ishigami, ANGLES, **options)
    np.testing.assert_allclose([pce.mean, pce.std**2], [3.5, variance], rtol=1e-3)
    np.testing.assert_allclose(list(pce.sobol_first.values()), np.array([x, y, 0]) / variance, atol=1e-3)
    np.testing.assert_allclose(list(pce.sobol_total.values()), np.array([x + xz, y, xz]) / variance, atol=1e-3)


def test_statistics_keep_the_structure_of_the_outputs(mixed):
    np.testing.assert_allclose(mixed.mean["pair"], (-5, 5), rtol=1e-5)
    np.testing.assert_allclose(mixed.std["pair"], (5**0.5, 48**0.5), rtol=1e-5)
    np.testing.assert_allclose(mixed.std["list"][0], [[0] * 3, [0.5] * 3], rtol=1e-5)
    assert mixed.sobol_first["a"]["pair"].first == pytest.approx(0.8, rel=1e-5)
    assert mixed.covariance["pair"].first["pair"].second == pytest.approx(8, rel=1e-5)
    np.testing.assert_allclose(mixed.covariance["list"][0]["pair"].first, [[0] * 3, [0.5] * 3], atol=1e-5)
    assert mixed.evaluations == 16


def test_the_polynomial_and_its_samples(mixed):
    point = {"a": jnp.array([[0.0], [2.5]]), "b": jnp.array([-3.0, -2.0, -4.0])}
    np.testing.assert_allclose(jax.jit(mixed)(point)["pair"].first, point["a"] + 2 * point["b"], atol=1e-4)
    assert mixed({"a": 3, "b": 0})["pair"].second == pytest.approx(9, rel=1e-5)
    drawn = jax.jit(lambda key: mixed.sample(key, 4000))(jax.random.key(0))
    assert drawn["list"][0].shape == (4000, 2, 3)
    assert stats.kstest(drawn["pair"].first, stats.norm(-5, 5**0.5).cdf).pvalue > 0.01
    with pytest.raises(ValueError, match="exactly the inputs"):
        mixed({"a": 1.0})


@inaccurate
def test_distribution_functions_match_closed_forms(mixed):
    normal, square = stats.norm(-5, 5**0.5), stats.ncx2(1, 0.25, scale=4)
    levels, grid = np.array([0.01, 0.5, 0.95]), np.array([-8.0, -5.0, -1.0, 4.0])
    np.testing.assert_allclose(mixed.quantile(levels)["pair"], (normal.ppf(levels), square.ppf(levels)), atol=0.02)
    np.testing.assert_allclose(mixed.cdf(grid[:, None, None])["pair"].first.ravel(), normal.cdf(grid), atol=1e-3)
    np.testing.assert_allclose(mixed.pdf(grid[:, None, None])["pair"].first.ravel(), normal.pdf(grid), atol=2e-3)
    np.testing.assert_allclose(mixed.skewness["pair"], (0, square.stats("s")), atol=0.03)
    below = mixed.cdf({"pair": Pair(-5.0, 1.0), "list": [-3.0]})
    np.testing.assert_allclose(below["pair"], (0.5, square.cdf(1)), atol=1e-3)
    np.testing.assert_allclose(below["list"][0], [[0] * 3, [0.5] * 3], atol=1e-3)


@pytest.mark.parametrize("unit", [1e-30, 1.0, 1e6, 1e25])
def test_a_narrow_truncated_normal_in_float32_in_any_unit(unit):
    mean, spread = 188e3 * unit, 3760 * unit
    exact = stats.truncnorm(-1, 3, loc=mean, scale=spread)
    pce = uq.expand(lambda p: p["E"], {"E": chaospy.TruncNormal(mean - spread, mean + 3 * spread, mean, spread)}, 12)
    np.testing.assert_allclose([pce.mean, pce.std], [exact.mean(), exact.std()], rtol=1e-5)


@inaccurate
@pytest.mark.parametrize("rule", ["gauss", "sparse"])
def test_round_off_gets_no_sobol_index_but_a_small_signal_does(rule):
    def model(p):
        x, y = p["x"], p["y"]
        one = jnp.sin(x) ** 2 + jnp.cos(x) ** 2
        return {
            "exact": 3.0,
            "last digits": 5e4 * one,
            "left over": jnp.exp(x + y) / jnp.exp(y) - jnp.exp(x),
            "small": 1e-12 * x,
        }

    pce = uq.expand(model, {"x": chaospy.Uniform(0, 1), "y": chaospy.Uniform(0, 1)}, 6, rule=rule)
    for indices in (pce.sobol_first["x"], pce.sobol_total["x"]):
        assert indices.pop("small") == pytest.approx(1, abs=1e-5)
        assert np.isnan(list(indices.values())).all()
    assert pce.std["exact"] == pce.error["exact"] == 0


@inaccurate
@pytest.mark.parametrize("rule", ["gauss", "sparse", "regression"])
def test_the_error_estimate_has_the_size_of_the_true_error(rule):
    def model(p):
        x, y = p["x"] / np.pi, p["y"] / np.pi
        return jnp.stack([1 / (1.5 + 0.6 * x + 0.5 * y), jnp.cos(4 * x), jnp.abs(x - 0.2) + y], axis=-1)

    pce = uq.expand(model, {name: ANGLES[name] for name in "xy"}, 7, rule=rule)
    points = dict(zip("xy", np.random.default_rng(0).uniform(-np.pi, np.pi, (2, 4000)), strict=True))
    true = np.sqrt(np.mean((pce(points) - model(points)) ** 2, axis=0)) / pce.std
    assert np.all(pce.error > true / 3)
    assert np.all(pce.error < true * 20)


def test_a_step_is_warned_about():
    with pytest.warns(uq.AccuracyWarning, match=r"output\['step'\] may be off by"):
        uq.expand(lambda p: {"line": p["x"], "step": p["x"] > 0.4}, {"x": ANGLES["x"]}, 9)


@pytest.mark.parametrize("rule", ["sparse", "regression"])
def test_ten_inputs(rule):
    inputs = {f"x{i}": chaospy.Uniform(0, 1) for i in range(10)}
    slopes = 0.5 / np.arange(1, 11)
    pce = uq.expand(lambda p: jnp.exp(jnp.stack(list(p.values())) @ slopes), inputs, 3, rule=rule, chunk=512)
    first, second = np.expm1(slopes) / slopes, np.expm1(2 * slopes) / (2 * slopes)
    ratios = second / first**2
    np.testing.assert_allclose([pce.mean, pce.std], first.prod() * np.array([1, (ratios.prod() - 1) ** 0.5]), rtol=1e-3)
    np.testing.assert_allclose(list(pce.sobol_first.values()), (ratios - 1) / (ratios.prod() - 1), atol=1e-3)
    assert pce.evaluations < 2000


@settings(max_examples=4)
@given(st.lists(st.floats(0.5, 3), min_size=4, max_size=4), st.sampled_from(["gauss", "sparse", "regression"]))
def test_every_rule_reproduces_a_polynomial(c, rule):
    def model(p):
        return c[0] + c[1] * p["u"] + c[2] * p["u"] * p["v"] + c[3] * p["v"] ** 2

    with jax.enable_x64(), warnings.catch_warnings(action="ignore"):
        pce = uq.expand(model, {"u": chaospy.Beta(2, 5), "v": chaospy.Gamma(3)}, {"u": 2, "v": 3}, rule=rule)
        assert pce({"u": 0.3, "v": 2.0}) == pytest.approx(model({"u": 0.3, "v": 2.0}), rel=1e-9)
        assert pce.mean == pytest.approx(c[0] + c[1] * 2 / 7 + c[2] * 6 / 7 + c[3] * 12, rel=1e-8)


def test_correlated_inputs_have_no_sobol_index():
    inputs = {"a": chaospy.LogNormal(0, 0.2), "c": chaospy.Uniform(0, 1), "b": chaospy.LogNormal(0, 0.3)}
    pce = uq.expand(lambda p: p["a"] * p["b"] + p["c"], inputs, 5, correlation={("b", "a"): -0.6})
    product = stats.lognorm(np.sqrt(0.04 + 0.09 - 2 * 0.6 * 0.06))
    variance = product.var() + 1 / 12
    np.testing.assert_allclose([pce.mean, pce.std**2], [product.mean() + 0.5, variance], rtol=1e-4)
    assert pce.sobol_first == pce.sobol_total.fromkeys(["c"], pytest.approx(1 / 12 / variance, rel=1e-4))
    assert list(pce.sobol_total) == ["c"]
    assert pce({"a": 1.2, "b": 0.8, "c": 0.1}) == pytest.approx(1.06, rel=1e-4)


def test_fit_to_a_given_sample():
    rng = np.random.default_rng(1)
    points = {"a": rng.uniform(-4, 6, 200), "b": rng.uniform(-5, -1, 200)}
    noise = 0.02 * rng.standard_normal(200)
    pce = uq.fit(points, {"y": points["a"] * points["b"] + noise}, NORMALS, order=2)
    np.testing.assert_allclose([pce.mean["y"], pce.std["y"] ** 2], [-3, 5 * 9.25 - 9], rtol=2e-3)
    assert pce.error["y"] * pce.std["y"] == pytest.approx(0.02, rel=0.2)
    with pytest.raises(ValueError, match="does not spread"):
        uq.fit({"a": points["a"], "b": -3.0}, noise, NORMALS, order=2)
    with pytest.raises(ValueError, match="one entry for each of the 200 points"):
        uq.fit(points, noise[:-1], NORMALS, order=2)


@pytest.mark.parametrize("method", [uq.expand, lambda *given: uq.monte_carlo(*given, 4096, rule="sobol", chunk=1024)])
def test_moments_are_differentiable_in_a_design_parameter(method):
    def moments(design):
        result = method(lambda p: (design**2 * p["a"] + design, 1.0), NORMALS)
        return jnp.stack([result.mean[0], result.std[0] + result.std[1]])

    np.testing.assert_allclose(jax.jit(jax.jacrev(moments))(3.0), [7, 12], rtol=5e-3)


def test_a_failed_node_is_never_averaged_in():
    def mean(shift):
        return uq.expand(lambda p: {"root": jnp.sqrt(p["a"] + shift)}, {"a": NORMALS["a"]}, 1).mean["root"]

    for call in (mean, jax.grad(mean)):
        with pytest.raises(ValueError, match=r"output\['root'\] is not finite at 1 of 2 points, first at a=-1\b"):
            call(0.0)
    assert np.isnan(jax.jit(mean)(0.0))


def test_save_and_load(tmp_path, mixed):
    mixed.save(tmp_path / "pce.npz")
    loaded = uq.load(tmp_path / "pce.npz")
    assert loaded.mean["pair"].second == mixed.mean["pair"].second
    key = jax.random.key(3)
    for got, expected in zip(*(jax.tree.leaves(pce.sample(key, 5)) for pce in (loaded, mixed)), strict=True):
        np.testing.assert_array_equal(got, expected)
    with pytest.raises(FileExistsError):
        mixed.save(tmp_path / "pce.npz")


@pytest.mark.parametrize(
    ("inputs", "options", "message"),
    [
        ({f"x{i}": ANGLES["x"] for i in range(10)}, {}, r'9,765,625 nodes for 10 inputs.*rule="sparse" \(10,626 nodes'),
        ({f"x{i}": ANGLES["x"] for i in range(60)}, {"rule": "sparse", "order": 9}, "or Monte Carlo"),
        ({}, {}, "dict of chaospy distributions"),
        ({"E": 3.0}, {}, "not a chaospy distribution"),
        ({"E": chaospy.J(*NORMALS.values())}, {}, "joint or conditional"),
        ({"E": chaospy.Cauchy()}, {}, "too heavy"),
        (NORMALS, {"order": 0}, "at least 1"),
        (NORMALS, {"order": {"a": 2}}, "exactly the inputs"),
        (NORMALS, {"rule": "smolyak"}, '"sparse"'),
        (NORMALS, {"samples": 10}, "no meaning"),
        (NORMALS, {"rule": "regression", "samples": 10}, "15 terms but the sample has 10"),
        (NORMALS, {"correlation": {("a", "c"): 0.1}}, "not a pair of the inputs"),
        (NORMALS, {"correlation": {("a", "b"): 1.0}}, "strictly between"),
        (ANGLES, {"correlation": {("x", "y"): 0.9, ("y", "z"): 0.9, ("x", "z"): -0.9}}, "contradict"),
        (NORMALS, {"chunk": 0}, "chunk"),
    ],
)
def test_bad_requests_are_refused(inputs, options, message):
    with pytest.raises(ValueError, match=message):
        uq.expand(lambda p: 0.0, inputs, **options)
