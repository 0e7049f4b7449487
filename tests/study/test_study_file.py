import tomllib

import numpy as np
import pytest

import jaxhom as jh
from jaxhom._base.text import read_toml
from jaxhom.study.spec import Spec
from jaxhom.study.spec.tables import check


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
        ("radius = 0.2", "radius = [{ mean = 0.2, std = 0.01 }]", r"cell\.radius: A list holds plain numbers"),
        ("radius = 0.2", "radius = { mean = 0.2, sdt = 0.01 }", r"cell\.radius: Unknown key 'sdt'"),
        ("radius = 0.2", "coating = 0.1", r"\[phase.2\] for its coating"),
        ("nu = 0.2", "nu = 0.2\nconductivty = 1", "Did you mean conductivity"),
        ("nu = 0.2", "nu = 0.2\nconductivity = 1", r"\[phase.0\] has no conductivity"),
        ("nu = 0.2", "nu = 0.2\nk = 1", "k stands for the bulk modulus"),
        ("nu = 0.2", "nu = 0.2\nk1 = 1\nk3 = 1", "k1 along x and k2 across it"),
        ("nu = 0.2", "nu = 0.2\nexpansion = [1, 2, 3, 4]", "or three; got 4"),
        ("E = 72000", 'E = "72 GPa"', r"phase\.0\.E has no unit"),
        ("nu = 0.2", 'nu = "0.2 GPa"', "takes no unit"),
        ("E2 = 8000", "k1 = 3", "Unknown output 'k1'"),
        ("E2 = 8000", "E2 = { below = 1, abov = 2 }", "Did you mean above"),
        ("[uq]", "[load]\nstress = [1, 0, 0]\n[uq]", "six values"),
        ("[uq]", "[load]\nstress = { 11 = 1 }\nstrain = { xx = 1 }\n[uq]", "11 is given as both"),
        ("[uq]", "[load]\nstress = { 11 = 0 }\n[uq]", "The load is zero"),
        ("[uq]", '[solver]\nboundary = "mirrored"\n[uq]', "Did you mean mirror"),
        ("[uq]", "[solver]\nextrapolate = true\ngrid_check = false\n[uq]", "Remove one"),
        (
            "[uq]",
            '[solver]\nboundary = "mirror"\n[surrogate]\nmodel = "periodic"\n[uq]\nengine = "surrogate"',
            "does not take",
        ),
        ("packings = 2", "packings = 1000000000", r"cell\.packings: .* less than or equal to 1000"),
        ("[1, 12, 12]", "[100000, 100000, 100000]", "voxels, over the limit"),
        ("order = 3", 'rule = "random"\nsamples = 1000000000\nmax_nodes = 1000000000', r"uq\.samples: .* 10000000"),
        ("order = 3", "order = 1000000000", "above 40"),
        ("order = 3", "order = " + "{ a = " * 40 + "1" + " }" * 40, "nests lists or tables deeper"),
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


def test_a_correlated_fraction_still_has_few_cells(planned, study_text):
    text = study_text + '[[correlation]]\nbetween = ["phase.0.e", "Fraction"]\ncoefficient = 0.5'
    rule = planned(text).nodes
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


def many_inputs(count, **tables):
    """A laminate with an uncertain modulus in each of its layers."""
    phases = {n: {"E": {"mean": 10, "std": 1}, "nu": 0.3} for n in range(count)}
    return {
        "cell": {"kind": "laminate", "shape": [count, 1, 1], "fractions": [1 / count] * count},
        "phase": phases,
    } | tables


@pytest.mark.parametrize(
    ("count", "tables", "rule", "most"),
    [
        (5, {}, "gauss", 3125),
        (10, {}, "sparse", 5000),
        (10, {"solver": {"reduced_basis": False}}, "regression", 1000),
        (10, {"uq": {"max_nodes": 300}}, "regression", 300),
        (10, {"uq": {"order": 2}}, "gauss", 3**10),
        (12, {"uq": {"order": 2}}, "sparse", 400),
        (60, {}, "regression", 5000),
    ],
)
def test_a_study_picks_a_rule_that_fits(planned, count, tables, rule, most):
    plan = planned(many_inputs(count, **tables))
    assert plan.rule == rule and plan.count <= most


def test_too_many_inputs_or_evaluations_are_refused(planned, study_text):
    with pytest.raises(ValueError, match="201 uncertain inputs, over the limit of 200"):
        planned(many_inputs(201))
    with pytest.raises(ValueError, match="evaluations, over the limit"):
        planned(study_text.replace("packings = 2", "packings = 1000").replace("order = 3", "order = 29"))
