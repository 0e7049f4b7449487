import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from jaxhom.study.distributions import distribution
from jaxhom.study.spec.tables import check
from jaxhom.study.spec.values import Quantity
from jaxhom.uq.marginal import tabulate


def moments(name, table):
    marginal = tabulate(name, distribution(name, check(Quantity, table)))
    return marginal.mean, marginal.std


def of(exact):
    return exact.mean(), exact.std()


@pytest.mark.parametrize(
    ("name", "table", "exact"),
    [
        ("phase.0.nu", {"mean": 0.41, "std": 0.044}, of(stats.truncnorm(-0.41 / 0.044, 0.09 / 0.044, 0.41, 0.044))),
        ("phase.0.nu", {"mean": -0.1, "std": 0.2}, of(stats.truncnorm(-4.5, 3, -0.1, 0.2))),
        ("phase.0.E", {"mean": 2, "std": 1}, of(stats.truncnorm(-2, math.inf, 2, 1))),
        ("phase.0.k2", {"mean": 2, "std": 1}, of(stats.truncnorm(-2, math.inf, 2, 1))),
        ("coating", {"mean": 2, "std": 1}, of(stats.truncnorm(-2, math.inf, 2, 1))),
        ("phase.0.alpha1", {"mean": 2, "std": 1}, (2, 1)),
        ("phase.0.C12", {"mean": 2, "std": 1, "upper": 3}, of(stats.truncnorm(-math.inf, 1, 2, 1))),
        ("phase.0.G", {"dist": "beta", "alpha": 2, "beta": 5, "lower": 1, "upper": 3}, (11 / 7, math.sqrt(5) / 7)),
        ("phase.0.E", {"dist": "Weibull", "shape": 2, "scale": 2}, (math.sqrt(math.pi), math.sqrt(4 - math.pi))),
        ("phase.0.E", {"dist": "gamma", "shape": 4, "scale": 3, "location": 1}, (13, 6)),
        ("phase.0.E", {"dist": "triangular", "min": 1, "mode": 1, "max": 4}, (2, math.sqrt(0.5))),
        ("phase.0.E", {"values": [1, 2, 2, 7]}, (3, math.sqrt(5.5))),
    ],
)
def test_distributions_are_truncated_to_the_physical_range(name, table, exact):
    np.testing.assert_allclose(moments(name, table), exact, rtol=1e-5)


@given(st.sampled_from(["lognormal", "beta", "weibull", "gamma"]), st.floats(1, 1e11), st.floats(0.01, 0.4))
def test_mean_and_std_are_those_of_the_quantity_itself(dist, mean, share):
    bounds = {"lower": 0, "upper": 3 * mean} if dist == "beta" else {}
    table = {"dist": dist, "mean": mean, "std": share * mean} | bounds
    np.testing.assert_allclose(moments("phase.0.E", table), [mean, share * mean], rtol=1e-5)


@pytest.mark.parametrize(
    ("name", "mean", "lower", "upper"), [("phase.0.nu", 0.4, 0, 0.5), ("phase.0.E", 5000, 4500, 5500)]
)
def test_a_truncated_lognormal(name, mean, lower, upper):
    whole = stats.lognorm(math.sqrt(math.log(1.04)), scale=mean / math.sqrt(1.04))
    first, second = (whole.expect(lambda x, n=n: x**n, lb=lower, ub=upper, conditional=True) for n in (1, 2))
    table = {"dist": "lognormal", "mean": mean, "std": mean / 5} | ({"lower": lower, "upper": upper} if lower else {})
    assert moments(name, table) == pytest.approx((first, math.sqrt(second - first**2)), rel=1e-5)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"dist": "weibull", "shape": 2}, "takes shape, scale; or mean, std"),
        ({"dist": "triangular", "lower": 1, "mode": 5, "upper": 3}, "The mode 5 lies outside 1 to 3"),
        ({"values": [3, -1]}, "The value -1 lies outside 0 to inf"),
        ({"values": [3, 3]}, "two different values"),
        ({"mean": "3 GPa", "std": "200 MPa"}, "Use one unit"),
    ],
)
def test_an_impossible_distribution_is_named(table, message):
    with pytest.raises(ValueError, match=message):
        moments("phase.0.E", table)


@pytest.mark.parametrize(
    ("top", "fiber", "unit", "factor"), [("", "72", "GPa", 1), ('unit = "MPa"', '"72 GPa"', "MPa", 1e3)]
)
def test_a_column_of_measurements_brings_its_unit(planned, study_text, tmp_path, top, fiber, unit, factor):
    (tmp_path / "tests.csv").write_text("Specimen;E (GPa);Vf\na;3,1;29 %\nb;3,3;31 %\nc;2,9;33 %\n", "utf-16")
    text = study_text.replace("{ mean = 5000, std = 500 }", '{ file = "tests.csv", column = "E" }')
    text = text.replace("{ mean = 0.3, std = 0.02 }", '{ file = "tests.csv", column = "Vf" }')
    plan = planned(top + text.replace("72000", fiber))
    assert plan.problem.units == {"moduli": unit}
    assert plan.weights @ plan.nodes.points["phase.0.E"] == pytest.approx(3.1 * factor)
    assert plan.weights @ plan.nodes.points["fraction"] == pytest.approx(0.31)
    assert plan.problem.quantities["phase.1.E"].mean == pytest.approx(72 * factor)
