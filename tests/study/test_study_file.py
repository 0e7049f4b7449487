import math
import tomllib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import jaxhom as jh
from jaxhom._base.text import read_toml
from jaxhom.study.problem import pose
from jaxhom.study.spec import Spec
from jaxhom.study.tables import check
from jaxhom.study.values import Quantity
from jaxhom.uq.marginal import tabulate


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("radius", "raduis", "study.toml: cell: Unknown key 'raduis'. Did you mean radius"),
        ("[limits]", "[limit]", "Unknown key 'limit'. Did you mean limits"),
        ("std = 500", "sdt = 500", r"phase\.0\.E: Unknown key 'sdt'. Did you mean std"),
        ('"fibers"', '"shperes"', r"cell\.kind: Unknown value 'shperes'. Did you mean spheres"),
        ('"uniform"', '"unifrom"', r"phase\.0\.nu\.dist: .* Did you mean uniform"),
        ("nu = 0.2", "nuu = 0.2", r"phase\.1: 'nuu' is not an elastic constant. Did you mean nu"),
        ("E2 = 8000", "E22 = 8000", "limits: Unknown output 'E22'. Did you mean E2"),
        ("nu = 0.2", "", r"phase\.1: .* Missing: nu"),
        ("nu = 0.2", "nu = 0.5", r"phase\.1: Poisson's ratio must lie"),
        ("nu = 0.2", "nu = 0,2", "decimal comma"),
        ("nu = 0.2", 'nu = "0.2"', r"phase\.1\.nu: A number or a table"),
        ("nu = 0.2", "nu = nan", r"phase\.1\.nu: A number or a table"),
        ("nu = 0.2", "nu = 2020-01-01", r"phase\.1\.nu: A number or a table"),
        ("nu = 0.2", "nu = 0.2\nNU = 0.3", "given twice"),
        (", std = 500", "", r"phase\.0\.E: A normal distribution takes mean, std; got mean"),
        ("std = 500", "std = -1", r"phase\.0\.E\.std: .*greater than 0"),
        ("mean = 0.3", "mean = 30", "fraction: The mean 30 must lie between 0 and 1"),
        ("upper = 0.35", "upper = 0.6", r"phase\.0\.nu: The bounds 0.25 to 0.6 must .* -1 to 0.5"),
        ("[phase.1]", "[phase.2]", r"needs \[phase.0\] for its matrix and \[phase.1\]"),
        ("[phase.1]", "[phase.fiber]", r"phase\.fiber: .*integer"),
        ("[phase.1]", "[phase.00]", "A label is given twice"),
        ("radius = 0.2", "length = 0.2", "length does not apply to fibers"),
        ("shape = [1, 12, 12]", "", "needs shape and fraction"),
        ("order = 3", "order = true", r"uq\.order: A number is needed"),
        ("order = 3", "order = { fraction = 2, phase.0.EE = 3 }", r"Did you mean phase\.0\.E\?"),
        ("order = 3", "order = 9\nmax_nodes = 999", r'uq: .*1,000 nodes.*rule="regression"'),
        ("order = 3", 'rule = "sobol"', "takes samples"),
        ("[uq]", '[[correlation]]\nbetween = ["fraction", "phase.1.E"]\ncoefficient = 0.1\n[uq]', "Unknown input"),
        ("[uq]", "[surrogate]\ncorrect = true\nchecks = 0\n[uq]", "at least 2 checks"),
        ("E = 72000\nnu = 0.2", "lam = { mean = 1, std = 9 }\nG = 1", r"stops at the node fraction=.*phase\.1\.lam=-"),
        ("radius = 0.2", "radius = 3", "does not fit the cell"),
    ],
)
def test_a_mistake_is_named(tmp_path, study_text, old, new, message):
    assert old in study_text
    (tmp_path / "study.toml").write_text(study_text.replace(old, new))
    with pytest.raises(ValueError, match=message):
        jh.study.run(tmp_path / "study.toml", tmp_path / "out")
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_encoding_line_ends_and_letter_case_change_nothing(tmp_path, study_text, encoding):
    (tmp_path / "study.toml").write_text("# Maße\n" + study_text.upper(), encoding, newline="\r\n")
    assert check(Spec, read_toml(tmp_path / "study.toml")) == check(Spec, tomllib.loads(study_text))


@pytest.mark.parametrize(
    ("name", "table", "exact"),
    [
        ("nu", {"mean": 0.41, "std": 0.044}, stats.truncnorm(-0.41 / 0.044, 0.09 / 0.044, 0.41, 0.044)),
        ("nu", {"mean": -0.1, "std": 0.2}, stats.truncnorm(-4.5, 3, -0.1, 0.2)),
        ("E", {"mean": 2, "std": 1}, stats.truncnorm(-2, math.inf, 2, 1)),
        ("C12", {"mean": 2, "std": 1, "upper": 3}, stats.truncnorm(-math.inf, 1, 2, 1)),
        ("G", {"dist": "beta", "alpha": 2, "beta": 5, "lower": 1, "upper": 3}, stats.beta(2, 5, 1, 2)),
    ],
)
def test_distributions_are_truncated_to_the_physical_range(name, table, exact):
    marginal = tabulate(name, check(Quantity, table).distribution(name))
    np.testing.assert_allclose([marginal.mean, marginal.std], [exact.mean(), exact.std()], rtol=1e-6)


@given(st.sampled_from(["lognormal", "beta"]), st.floats(1, 1e11), st.floats(0.01, 0.4))
def test_mean_and_std_are_those_of_the_quantity_itself(dist, mean, share):
    bounds = {"lower": 0, "upper": 3 * mean} if dist == "beta" else {}
    quantity = check(Quantity, {"dist": dist, "mean": mean, "std": share * mean} | bounds)
    marginal = tabulate("E", quantity.distribution("E"))
    np.testing.assert_allclose([marginal.mean, marginal.std], [mean, share * mean], rtol=1e-5)


def test_a_truncated_lognormal():
    marginal = tabulate("nu", check(Quantity, {"dist": "lognormal", "mean": 0.4, "std": 0.1}).distribution("nu"))
    spread = math.sqrt(math.log(1 + 1 / 16))
    exact = stats.lognorm(spread, scale=0.4 * math.exp(-(spread**2) / 2)).expect(ub=0.5, conditional=True)
    assert marginal.mean == pytest.approx(exact, rel=1e-6)


def test_a_correlated_fraction_still_has_few_cells(tmp_path, study_text):
    text = study_text + '[[correlation]]\nbetween = ["phase.0.e", "Fraction"]\ncoefficient = 0.5'
    _, _, rule = pose(check(Spec, tomllib.loads(text)), tmp_path)
    assert len(np.unique(rule.points["fraction"])) == 4
    covariance = np.cov(rule.points["fraction"], rule.points["phase.0.E"], aweights=rule.weights, ddof=0)
    assert covariance[0, 1] == pytest.approx(0.5 * 0.02 * 500, rel=1e-6)


@pytest.mark.parametrize(
    ("labels", "message"),
    [([3], r"label 7 without a material. Give each label a \[phase"), ([3, 7, 9], "no voxel with the label 9")],
)
def test_a_scan_and_its_phases_must_match(tmp_path, labels, message):
    np.save(tmp_path / "scan.npy", np.array([[[3, 7]]]))
    phases = {label: {"E": {"mean": 9, "std": 1}, "nu": 0.3} for label in labels}
    with pytest.raises(ValueError, match=message):
        jh.study.run({"cell": {"file": str(tmp_path / "scan.npy")}, "phase": phases})
