import re
import runpy
import sys
from pathlib import Path

import numpy as np
import pytest

import jaxhom as jh

EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


@pytest.fixture
def run(monkeypatch):
    def run(name, *arguments):
        monkeypatch.syspath_prepend(EXAMPLES)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        return runpy.run_path(str(EXAMPLES / name), run_name="__main__")

    return run


def test_paper_example_1(run, tmp_path):
    results = run("paper_example_1.py", "--quick", "--out", tmp_path)["results"]
    # The grid-converged means, from a separate solver at 512x512.
    for result in results.values():
        assert (result.total.mean["E1"], result.total.mean["G12"]) == pytest.approx((147630, 5340), rel=0.04)
    assert (tmp_path / "paper_example_1.png").stat().st_size > 10_000


@pytest.mark.optimized
def test_paper_example_2(run, tmp_path):
    found = run("paper_example_2.py", "--quick", "--out", tmp_path)
    for name in "E", "nu":
        assert found["network"].mean[name] == pytest.approx(found["solver"].mean[name], rel=0.01)
        assert found["network"].std[name] == pytest.approx(found["solver"].std[name], rel=0.05)
    assert (tmp_path / "paper_example_2.png").stat().st_size > 10_000


@pytest.mark.slow
def test_paper_example_3(run, tmp_path, capsys):
    run("paper_example_3.py", "--quick", "--out", tmp_path)
    rows = [line.split(" | ") for line in capsys.readouterr().out.splitlines() if line.startswith("| periodic")]
    alone, mixed = (float(row[4].rstrip("%")) for row in rows)
    assert mixed < alone
    assert rows[0][5] == "0% |"
    assert (tmp_path / "paper_example_3.png").stat().st_size > 10_000


def test_the_identified_modulus_gives_the_measurement(run):
    assert abs(run("identify_modulus.py")["error"]) < 1e-4


@pytest.mark.slow
def test_the_chosen_fraction_meets_the_target(run):
    found = run("robust_fraction.py")
    assert found["value"] == pytest.approx(found["TARGET"], rel=1e-3)


def test_the_optimized_cell_nears_the_bound(run, capsys):
    run("optimize_density.py")
    assert 0.9 < float(re.search(r"ratio (\S+)", capsys.readouterr().out)[1]) <= 1


@pytest.mark.slow
def test_the_yield_stress_and_the_hardening_are_recovered(run):
    found = run("identify_yield.py")
    assert (found["yield_stress"], found["hardening"]) == pytest.approx(found["TRUE"], rel=0.02)


@pytest.mark.slow
def test_own_laws_have_their_closed_forms(run):
    example, plain = run("own_law.py"), np.zeros((1, 1, 1), int)
    strains = example["creep_test"](plain, np.array([0.0, 100, 200]))
    np.testing.assert_allclose(np.diff(strains), 100 * 10 * (0.02 / 1.2) ** 3, 2e-3)
    # Nearly that of an incompressible solid.
    assert float(example["stretch_test"](plain, [1.2])[0]) == pytest.approx(
        2 * (1.2 - 1.2**-2) * (0.4 + 0.1 / 1.2), 0.03
    )


@pytest.mark.slow
def test_fine_tuning_on_a_scan_lowers_the_error_in_its_other_half(run, tmp_path, capsys):
    # Struts as regular as these are new to the network, and it is further off on them than on real scans.
    np.save(tmp_path / "scan.npy", 200 * np.tile(jh.geometry.lattice((21, 21, 21), 0.15, "bcc"), (4, 2, 2)))
    run("fine_tune_scan.py", tmp_path / "scan.npy", "--pieces", 200, "--steps", 200, "--out", tmp_path)
    before, after = map(float, re.findall(r"([\d.]+)% (?:before|after)", capsys.readouterr().out))
    assert after < before
