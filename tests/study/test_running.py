import csv
import itertools
import json
import re
import shutil
import tomllib
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, stats
from typer.testing import CliRunner

import jaxhom as jh
from jaxhom.cli import app
from jaxhom.study.report.page import page


class Interrupted(Exception):
    pass


def stop_after(nodes):
    def progress(done, total):
        if done >= nodes:
            raise Interrupted

    return progress


def test_a_scan_with_several_uncertain_phases_matches_the_laminate(layers):
    summary = jh.study.run(layers | {"uq": {"rule": "sparse", "order": 4}, "limits": {"G12": 2.875}}).summary
    along, across = summary["outputs"]["G12"], summary["outputs"]["G13"]
    # Along the layers the moduli average, and across them the compliances do.
    np.testing.assert_allclose([along["mean"], along["std"] ** 2], [2.875, (1 + 4 + 4) / 16 / 12], rtol=5e-4)
    np.testing.assert_allclose(list(along["sobol_total"].values()), [1 / 9, 4 / 9, 4 / 9], atol=1e-3)
    assert along["probability_below"] == pytest.approx(0.5, abs=2e-3)
    harmonic = integrate.tplquad(lambda a, b, c: 4 / (1 / a + 1 / b + 2 / c) / 2, 2, 3, 4, 6, 1, 2)[0]
    assert across["mean"] == pytest.approx(harmonic, rel=5e-4)
    assert summary["solves"] < summary["nodes"] / 10
    assert along["std_packing"] is None and not summary["warnings"]


def test_outputs_that_do_not_vary_get_no_sobol_index_and_no_warning(layers):
    solid = {"E": {"mean": 10, "std": 1}, "nu": 0.3}
    summary = jh.study.run(layers | {"phase": {3: {"E": 0}, 87: solid, 182: solid}, "uq": {"order": 7}}).summary
    outputs = summary["outputs"]
    np.testing.assert_allclose([outputs[name]["mean"] for name in ("E1", "E3", "nu12")], [7.5, 0, 0.3], rtol=1e-4)
    assert set(outputs["E3"]["sobol_total"].values()) == set(outputs["nu12"]["sobol_total"].values()) == {None}
    assert not summary["warnings"]


def test_sampling_reports_standard_errors_and_no_sobol_index(layers):
    along = jh.study.run(layers | {"uq": {"rule": "random", "samples": 400}}).summary["outputs"]["G12"]
    assert along["sampling_error_of_mean"] == pytest.approx(np.sqrt(9 / 16 / 12 / 400), rel=0.15)
    assert abs(along["mean"] - 2.875) < 3 * along["sampling_error_of_mean"]
    assert along["sobol_total"] == {} and along["expansion_error"] is None


def test_packing_scatter_is_reported_apart_and_enters_the_total(finished):
    normal, normal_weights = np.polynomial.hermite_e.hermegauss(4)
    uniform, uniform_weights = np.polynomial.legendre.leggauss(4)
    fractions = 0.3 + 0.02 * normal

    def modulus(fraction, E, nu, seed):
        cell = jh.geometry.fibers(jax.random.key(seed), (1, 12, 12), float(fraction), 0.2, max_fraction=fractions[-1])
        stiffness = jh.homogenize(cell, [jh.isotropic(E=E, nu=nu), jh.isotropic(E=72000.0, nu=0.2)]).stiffness
        return 1 / np.linalg.inv(stiffness)[1, 1]

    nodes = itertools.product(fractions, 5000 + 500 * normal, 0.3 + 0.05 * uniform, range(2))
    moduli = np.reshape([modulus(*node) for node in nodes], (64, 2))
    weights = np.kron(np.kron(normal_weights, normal_weights), uniform_weights)
    mean = np.average(moduli.mean(axis=1), weights=weights)
    variances = np.average([(moduli.mean(axis=1) - mean) ** 2, moduli.var(axis=1, ddof=1)], axis=1, weights=weights)
    found, expected = finished.summary["outputs"]["E2"], [mean, *np.sqrt(variances)]
    np.testing.assert_allclose([found["mean"], found["std_parametric"], found["std_packing"]], expected, rtol=5e-3)
    assert found["std"] == pytest.approx(np.hypot(*expected[1:]), rel=2e-3)
    assert finished.total.covariance["E2"]["E2"] == pytest.approx(found["std"] ** 2, rel=1e-4)
    levels = (np.arange(2000) + 0.5) / 2000
    assert finished.total.quantile(levels, warn=False)["E2"].std() == pytest.approx(found["std"], rel=3e-3)
    assert found["probability_below"] == pytest.approx(stats.norm.cdf(8000, found["mean"], found["std"]), abs=0.03)


def test_the_files_agree_with_each_other(finished):
    files = {path.name: path for path in finished.files}
    assert set(files["summary.json"].parent.iterdir()) == set(finished.files)
    summary = json.loads(files["summary.json"].read_text())
    assert summary == finished.summary and summary["seeds"] == {"nodes": 0, "packings": [0, 1]}
    rows = {row["output"]: row for row in csv.DictReader(files["summary.csv"].read_text().splitlines())}
    assert float(rows["nu"]["sobol_total phase.0.nu"]) == summary["outputs"]["nu"]["sobol_total"]["phase.0.nu"]
    nodes = np.genfromtxt(files["nodes.csv"], delimiter=",", skip_header=1).reshape(2, 64, -1)
    pce = jh.uq.load(files["expansion.npz"])
    at_nodes = pce(dict(zip(summary["inputs"], nodes[0, :, 1:4].T, strict=True)))
    np.testing.assert_allclose(at_nodes["E1"], nodes[..., 4].mean(axis=0), rtol=1e-4)
    assert files["distributions.png"].read_bytes().startswith(b"\x89PNG")


def test_the_report_is_self_contained_and_keeps_text_as_text(finished):
    html = next(path for path in finished.files if path.suffix == ".html").read_text(encoding="utf-8")
    assert re.findall(r'(?:src|href)="(.{10})', html) == ["data:image"] * 2
    assert "R&amp;D.toml" in html and 'class="bar"' in html and jax.__version__ in html
    hostile = finished.summary | {"study": "<script>", "cell": {"file": "<script>"}, "warnings": ["<script>"]}
    assert "<script" not in page(hostile, b"", b"")


def test_results_are_not_overwritten(finished, study_text):
    with pytest.raises(FileExistsError, match="--overwrite"):
        jh.study.run(tomllib.loads(study_text), finished.files[0].parent)
    with pytest.raises(NotADirectoryError, match="--out"):
        jh.study.run(tomllib.loads(study_text), finished.files[0] / "below", overwrite=True)


@pytest.mark.parametrize("reduced_basis", [True, False])
def test_a_failed_solve_stops_the_study_with_its_inputs(study_text, reduced_basis):
    study = tomllib.loads(study_text) | {"solver": {"max_iter": 1, "reduced_basis": reduced_basis}}
    with pytest.raises(jh.ConvergenceError, match=r"stops at the node fraction=0\.\d+, phase\.0\.E=\d+.*max_iter"):
        jh.study.run(study)


def test_a_changed_study_or_scan_is_not_mixed_in(layers, tmp_path):
    study = layers | {"uq": {"order": 3}, "solver": {"reduced_basis": False}}
    with pytest.raises(Interrupted):
        jh.study.run(study, tmp_path / "out", progress=stop_after(32))
    with pytest.raises(FileExistsError, match="another study"):
        jh.study.run(study | {"phase": study["phase"] | {3: {"K": 9, "G": study["phase"][3]["G"]}}}, tmp_path / "out")

    def starting_point(**options):
        seen = []
        with pytest.raises(Interrupted):
            jh.study.run(**options, out=tmp_path / "out", progress=lambda *at: seen.append(at) or stop_after(0)(*at))
        return seen[0]

    assert starting_point(study=study | {"limits": {"E1": 3}}) == (32, 64)
    np.save(layers["cell"]["file"], np.load(layers["cell"]["file"])[..., ::-1])
    with pytest.raises(FileExistsError, match="another study"):
        jh.study.run(study, tmp_path / "out")
    assert starting_point(study=study, overwrite=True) == (0, 64)


def test_a_study_interrupted_in_format_version_1_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "data" / "study_v1", tmp_path / "study")
    summary = jh.study.run(folder / "layers.toml", folder).summary
    assert (summary["resumed_nodes"], summary["solves"]) == (32, 64)
    assert summary["outputs"]["G12"]["mean"] == pytest.approx((1.5 + 5 + 2 * 2.5) / 4, rel=1e-5)


def test_a_study_of_release_1_is_finished_with_its_nodes_and_scheme(tmp_path):
    """The stored nodes are of a lognormal and a porous cell, for both of which the defaults have changed."""
    folder = shutil.copytree(Path(__file__).parents[1] / "data" / "study_v1_holes", tmp_path / "study")
    with pytest.raises(Interrupted):
        jh.study.run(folder / "holes.toml", folder, progress=stop_after(75))
    result = jh.study.run(folder / "holes.toml", folder)
    assert result.summary["resumed_nodes"] == 75 and "begun by jaxhom 0.1.0" in " ".join(result.summary["warnings"])
    # The stiffness of a porous solid is proportional to its modulus, at the stored nodes as at the new ones.
    relative = (result.stiffness[0, :, 5, 5] / result.points["phase.0.E"]).reshape(5, 5, 5)
    np.testing.assert_allclose(relative, np.broadcast_to(relative[:, :1], relative.shape), rtol=1e-3)
    # As that release finished it.
    assert [result.total.mean["E2"], result.total.std["E2"]] == pytest.approx([1808.69, 628.10], rel=1e-3)


def test_a_study_interrupted_in_format_version_2_resumes(tmp_path):
    folder = shutil.copytree(Path(__file__).parents[1] / "data" / "study_v2", tmp_path / "study")
    summary = jh.study.run(folder / "layers.toml", folder).summary
    assert summary["resumed_nodes"] == 32
    assert summary["outputs"]["k1"]["mean"] == pytest.approx((1.5 + 5 + 2 * 2.5) / 4, rel=1e-5)


def test_a_result_prints_its_table_and_its_warnings(finished):
    text, html = repr(finished), finished._repr_html_()
    assert re.search(rf"^ +E2 +{finished.summary['outputs']['E2']['mean']:.5g} ", text, re.MULTILINE)
    assert "P(E2 <= 8000)" in text and f"Warning: {finished.summary['warnings'][0]}" in text
    assert "<table>" in html and "R&amp;D.toml" in html and "E2 &lt;= 8000" in html
    assert re.search(rf"E2.* {finished.total.mean['E2']:.6g} ", repr(finished.total))


def test_init_writes_a_valid_study_once(tmp_path, planned):
    arguments = ["init", str(tmp_path / "new.toml")]
    assert CliRunner().invoke(app, arguments).exit_code == 0
    plan = planned((tmp_path / "new.toml").read_text())
    assert plan.inputs.names == ("fraction", "phase.0.E", "phase.0.nu") and plan.problem.spec.solver.extrapolate
    assert isinstance(CliRunner().invoke(app, arguments).exception, FileExistsError)
