"""What the commands say of a scan, and how they show a solve."""

import json
import shlex
import sys

import numpy as np
import pytest
from oracles import finite_elements, hooke, tensor_error

from jaxhom import cli
from jaxhom.cli.progress import Tracker
from jaxhom.solver.equilibrium.stepwise import Progress

# A wedge of solid whose two ends differ, and one loose voxel above it.
WEDGE = np.zeros((12, 10, 1), np.uint8)
for x in range(12):
    WEDGE[x, : 2 + x // 2] = 1
WEDGE[2, 7] = 1
POROUS = "--phase 0:void --phase 1:E=10,nu=0.3"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(cli, "keep_compilations", lambda: None)
    np.save("wedge.npy", WEDGE)
    np.save("gray.npy", np.where(WEDGE, 200, 0) + np.where(WEDGE, -9, 9) * np.arange(12)[:, None, None])

    def run(command):
        monkeypatch.setattr(sys, "argv", ["jaxhom", *shlex.split(command)])
        with pytest.raises(SystemExit) as ending:
            cli.main()
        printed = capsys.readouterr()
        assert ending.value.code == 0, printed.err
        return " ".join(printed.out.split()), printed.err

    return run


def test_info_names_cut_faces_and_loose_solid(run):
    printed = run("info wedge.npy")[0]
    assert "do not match along x" in printed
    assert "--boundary mirror" in printed
    assert f"If label 0 is a pore: No path through the solid crosses the cell along y. {100 / 55:.3g} %" in printed
    assert "do not match" not in run("info wedge.npy --mirror xy")[0] + run("info wedge.npy --boundary mirror")[0]


def test_a_mirrored_scan_with_what_limits_it(run):
    record = json.loads(run(f"homogenize wedge.npy {POROUS} --boundary mirror --json --out result.csv")[0])
    whole = np.pad(WEDGE, [(0, 12), (0, 10), (0, 0)], "symmetric")
    expected = finite_elements(np.array([hooke(0, 0), hooke(10, 0.3)])[whole], "stabilized")[0]
    loaded = np.ix_([0, 2, 4], [0, 2, 4])
    assert tensor_error(np.array(record["stiffness"])[loaded], expected[loaded]) < 1e-4
    assert record["boundary"] == "mirror"
    printed, warned = run(f"homogenize gray.npy --threshold 100 {POROUS} --boundary mirror")
    for fact in "1.82 % of the solid is loose", "45.8 % of the voxels lie above the threshold", "--grid-study":
        assert fact in printed
    assert not warned


@pytest.mark.slow
def test_a_periodic_solve_of_a_scan_warns_and_a_grid_study_gives_both_results(run):
    printed, warned = run(f"homogenize wedge.npy {POROUS} --json")
    assert "--boundary mirror" in warned
    study = json.loads(run(f"homogenize wedge.npy {POROUS} --json --grid-study --out study.csv")[0])
    assert study["grid_study"]["stiffness"] == json.loads(printed)["stiffness"]
    assert 0 < study["grid_error"] < 0.2
    assert "from the limit" in run(f"homogenize wedge.npy {POROUS} --grid-study")[0]


def test_the_time_left_follows_the_pace_so_far():
    tracker = Tracker("Solving")
    tracker.update(Progress(0, 6, 0, 1.0, 1e-4, False), now=0)
    tracker.update(Progress(0, 6, 50, 1e-2, 1e-4, False), now=5)
    # Half of one load case in 5 s leaves eleven halves.
    assert tracker.text(5) == "Solving: load case 1 of 6, step 50, error 1.0e-02, time left 0:00:55"
    tracker.update(Progress(0, 6, 120, 1e-4, 1e-4, True), now=12)
    tracker.update(Progress(1, 6, 20, 0.5, 1e-4, False), now=14)
    assert tracker.text(14) == "Solving: load case 2 of 6, step 20, error 5.0e-01, time left 0:00:58"
