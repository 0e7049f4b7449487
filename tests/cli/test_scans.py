"""What the commands say of a scan, and how they show a solve."""

import json

import numpy as np
import pytest
from oracles import finite_elements, hooke, tensor_error

from jaxhom.cli.progress import Tracker
from jaxhom.solver.equilibrium.stepwise import Progress

# A wedge of solid whose two ends differ, and one loose voxel above it.
WEDGE = np.zeros((12, 10, 1), np.uint8)
for x in range(12):
    WEDGE[x, : 2 + x // 2] = 1
WEDGE[2, 7] = 1
POROUS = "--phase 0:void --phase 1:E=10,nu=0.3"


@pytest.fixture
def run(jaxhom):
    np.save("wedge.npy", WEDGE)
    np.save("gray.npy", np.where(WEDGE, 200, 0) + np.where(WEDGE, -9, 9) * np.arange(12)[:, None, None])

    def run(command):
        printed, remarks = jaxhom(command)
        return " ".join(printed.split()), remarks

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


def test_the_network_estimates_a_scan_with_its_error(jaxhom):
    cell = np.zeros((16, 16, 16), np.uint8)
    cell[3:12, 2:9, 5:15] = 1
    np.save("brick.npy", cell)
    command = "homogenize brick.npy --phase 0:E=1,nu=0.35 --phase 1:E=20,nu=0.2"
    solved, found = (json.loads(jaxhom(f"{command} --json --engine {name}")[0]) for name in ("fft", "surrogate"))
    assert (found["engine"], found["trusted"]) == ("surrogate", True)
    for name in "E1", "E2", "E3", "G12":
        assert found["constants"][name] == pytest.approx(solved["constants"][name], rel=found["error"])
    assert "Nine times in ten" in jaxhom(f"{command} --engine surrogate --out estimate.csv")[0]
    assert "does not trust" in jaxhom(f"{command} --engine surrogate --spacing 1,1,2")[1]
    assert "--tol is an option of the solver" in jaxhom(f"{command} --engine surrogate --tol 0.1", 1)[1]
