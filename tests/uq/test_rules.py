import chaospy
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxhom.uq.inputs import joint
from jaxhom.uq.rules import MAX_NODES, make_rule


def rule_for(inputs, order, rule="gauss"):
    return make_rule(joint(inputs, None), rule, order, None, 0, MAX_NODES)


@pytest.mark.parametrize("unit", [1.0, 1e6])
@pytest.mark.parametrize("bounds", [(-50.0, np.inf), (-2.0, 1.0)])
def test_narrow_truncated_normal_at_every_order(unit, bounds):
    mean, spread = 188e3 * unit, 3760 * unit
    lower, upper = mean + spread * np.array(bounds)
    for order in range(1, 13):
        rule = rule_for({"E": chaospy.TruncNormal(lower, upper, mean, spread)}, order)
        nodes = rule.points["E"]
        assert lower < nodes.min() and nodes.max() < upper
        for power in range(min(2 * order + 1, 4) + 1):
            expected = stats.truncnorm(*bounds).moment(power)
            assert rule.weights @ ((nodes - mean) / spread) ** power == pytest.approx(expected, abs=1e-8)


def test_nodes_are_those_of_legendre_and_hermite():
    rule = rule_for({"u": chaospy.Uniform(-1, 1), "n": chaospy.Normal()}, {"u": 9, "n": 6})
    (u, u_weights), (n, n_weights) = np.polynomial.legendre.leggauss(10), np.polynomial.hermite_e.hermegauss(7)
    np.testing.assert_allclose(rule.points["u"], np.repeat(u, 7), atol=1e-10)
    np.testing.assert_allclose(rule.points["n"], np.tile(n, 10), atol=1e-6)
    np.testing.assert_allclose(rule.weights, np.kron(u_weights / 2, n_weights / np.sqrt(2 * np.pi)), rtol=1e-5)


@pytest.mark.parametrize(
    ("distribution", "exact"),
    [
        (chaospy.LogNormal(8, 0.4), stats.lognorm(0.4, scale=np.exp(8))),
        (chaospy.Beta(0.5, 3, 2, 5), stats.beta(0.5, 3, 2, 3)),
        (chaospy.Weibull(5, 200), stats.weibull_min(5, scale=200)),
        (chaospy.Triangle(0, 1, 4), stats.triang(0.25, 0, 4)),
        (chaospy.Exponential(2), stats.expon(scale=2)),
        (chaospy.StudentT(12), stats.t(12)),
        (chaospy.Trunc(chaospy.Exponential(1), upper=2), stats.truncexpon(2)),
        (chaospy.Gamma(2, 3) + 1, stats.gamma(2, 1, 3)),
        (chaospy.Binomial(20, 0.3), stats.binom(20, 0.3)),
        (chaospy.DiscreteUniform(1, 3), stats.randint(1, 4)),
    ],
    ids=lambda case: type(case).__name__,
)
def test_moments_of_other_distributions(distribution, exact):
    rule = rule_for({"x": distribution}, 9)
    moments = [rule.weights @ rule.points["x"] ** power for power in (1, 2, 3)]
    np.testing.assert_allclose(moments, [exact.moment(power) for power in (1, 2, 3)], rtol=1e-4, atol=1e-4)


@given(st.lists(st.integers(1, 4), min_size=1, max_size=4))
def test_sparse_weights_integrate_every_term_of_the_basis(orders):
    kinds = [chaospy.Uniform(0, 1), chaospy.TruncNormal(0, 0.5, 0.41, 0.044), chaospy.Normal(), chaospy.Gamma(4)]
    names = "abcd"[: len(orders)]
    rule = rule_for(dict(zip(names, kinds, strict=False)), dict(zip(names, orders, strict=True)), "sparse")
    integrals = rule.basis(rule.basis.inputs.germs_of(rule.points)) @ rule.weights
    np.testing.assert_allclose(integrals, np.eye(len(integrals))[0], atol=1e-6)
