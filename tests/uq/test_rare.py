import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxhom import uq
from jaxhom.uq.inputs import joint
from jaxhom.uq.rare import estimate

NORMAL = stats.norm()
TEN = {f"x{i}": NORMAL for i in range(10)}
TWO = {"a": NORMAL, "b": NORMAL}


def assert_close(risk, exact):
    assert risk.probability == pytest.approx(exact, rel=0.2)
    assert abs(risk.probability - exact) < 4 * risk.error < 0.4 * exact
    assert risk.evaluations <= 5000


@pytest.mark.parametrize("xp", [jnp, np], ids=["gradients", "differences"])
def test_two_regions_in_ten_inputs_whatever_their_scales(xp):
    def margin(p):
        x = xp.asarray(list(p.values()))
        return xp.minimum(5.3 - x[:5].sum() / 5**0.5, 100 * (5.3 + x[5:].sum() / 5**0.5))

    assert_close(uq.probability(margin, TEN, below=0), 2 * NORMAL.sf(5.3))


def test_both_limits_of_a_ratio_of_correlated_lognormals():
    inputs = {"load": stats.lognorm(0.3, scale=2e8), "factor": 0.5, "strength": stats.lognorm(0.2, scale=4e8)}
    ratio = stats.lognorm((0.09 + 0.04 - 2 * 0.4 * 0.06) ** 0.5, scale=0.25)
    limits = {"below": ratio.ppf(1e-5), "above": ratio.isf(2e-5), "correlation": {("load", "strength"): 0.4}}
    assert_close(uq.probability(lambda p: {"use": p["factor"] * p["load"] / p["strength"]}, inputs, **limits), 3e-5)


@pytest.mark.parametrize(
    ("distribution", "function", "limit", "exact"),
    [
        (NORMAL, lambda total: total, 0.0, 0.5),
        (NORMAL, lambda total: total, -8.0, NORMAL.sf(-4)),
        (NORMAL, lambda total: total, 6.18, NORMAL.sf(3.09)),
        (NORMAL, lambda total: 1.0 * (abs(total) > 9), 0.0, 2 * NORMAL.sf(4.5)),
        (stats.uniform(), lambda total: total, 3.95, 0.05**4 / 24),
        (stats.poisson(2), lambda total: total, 22.0, stats.poisson.sf(22, 8)),
    ],
    ids=["even", "certain", "1e-3", "yes or no", "bounded", "counts"],
)
def test_a_batch_function_without_gradients(distribution, function, limit, exact):
    sizes = []

    def batch(points):
        sizes.append(len(points["a"]))
        return function(sum(points.values()))

    risk = estimate(batch, joint(dict.fromkeys("abcd", distribution), None), above=limit)
    assert_close(risk, exact)
    assert risk.evaluations == sum(sizes)


def test_a_loop_that_has_no_gradient_gets_differences():
    def model(p):
        return jax.lax.while_loop(lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + p["a"]), (0, p["b"]))[1]

    assert_close(uq.probability(model, TWO, above=4 * 5**0.5), NORMAL.sf(4))


def test_a_model_may_fail_far_out_but_not_where_it_matters():
    def model(p, edge):
        if p["b"] > edge:
            raise ArithmeticError
        return p["a"]

    assert_close(uq.probability(lambda p: model(p, 5.5), TWO, below=-3.5), NORMAL.cdf(-3.5))
    with pytest.raises(ValueError, match=r"no finite value with a probability of about 0\.00\d, as at a=.*b=[23]"):
        uq.probability(lambda p: model(p, 2.6), TWO, below=-3.5, max_evaluations=1500)


def test_an_event_that_is_not_found_or_not_settled_warns():
    with pytest.warns(uq.AccuracyWarning, match="No failure was found"):
        risk = uq.probability(lambda p: np.tanh(p["a"]), TWO, above=2, max_evaluations=500)
    assert risk.probability == 0 and risk.evaluations <= 500
    with pytest.warns(uq.AccuracyWarning, match="standard error of"):
        uq.probability(lambda p: np.sum(np.square(list(p.values()))), TEN, above=47, max_evaluations=500)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda p: p["a"], {}, "below= or as above="),
        (lambda p: p["a"], {"below": np.nan}, "one finite number"),
        (lambda p: p["a"], {"below": 2, "above": 1}, "outside them"),
        (lambda p: p["a"], {"below": 0, "max_evaluations": 10}, "at least 500"),
        (lambda p: p["a"], {"below": 0, "chunk": 0}, "chunk"),
        (lambda p: (p["a"], p["b"]), {"below": 0}, "one number, not 2"),
        (lambda p: np.nan, {"below": 0}, "not finite"),
    ],
)
def test_bad_requests_are_refused(model, options, message):
    with pytest.raises(ValueError, match=message), warnings.catch_warnings(action="error"):
        uq.probability(model, TWO, jit=False, **options)


def test_it_says_that_it_has_no_derivative():
    with pytest.raises(ValueError, match="cannot run under"):
        jax.grad(lambda s: uq.probability(lambda p: s * p["a"], TWO, below=-3).probability)(1.0)
