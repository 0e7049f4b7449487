import re
import runpy
import sys
from pathlib import Path

import pytest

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
