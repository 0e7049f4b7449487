"""One cell in several processes, on loopback."""

import json
import os
import shlex
import socket
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from oracles import finite_elements, hooke, tensor_error

pytestmark = pytest.mark.slow

CELL = np.random.default_rng(0).integers(0, 2, (4, 5, 7))
PHASES = "--phase 0:E=1,nu=0.3 --phase 1:E=9,nu=0.2"
# The command, but for a pause after its second load case, in which a test can kill it.
PAUSING = """
import time
from jaxhom import cli
from jaxhom.solver.equilibrium.kept import KeptLoads
keep = KeptLoads.keep
KeptLoads.keep = lambda self, load, solution: keep(self, load, solution) or load == 1 and time.sleep(5)
cli.main()
"""


@pytest.fixture
def start(tmp_path, monkeypatch):
    """Starts a process for each command, as a team by flags, or under a mocked `launcher`."""
    if not any(socket.gethostname() in line.split() for line in loopback_hosts()):
        pytest.skip("Gloo listens at the host's name, which here is not known to be loopback")
    monkeypatch.chdir(tmp_path)
    np.save("cell.npy", CELL)
    started = []

    def start(*commands, launcher=None, program=("-m", "jaxhom")):
        with socket.create_server(("127.0.0.1", 0)) as probe:
            port = probe.getsockname()[1]
        for rank, command in enumerate(commands):
            variables = {"JAX_COORDINATOR_BIND_ADDRESS": f"127.0.0.1:{port}", "JAX_COORDINATOR_PORT": port}
            if launcher:
                command, variables = f"{command} --distributed", variables | launcher(rank)
            elif len(commands) > 1:
                command += f" --coordinator 127.0.0.1:{port} --processes {len(commands)} --process-id {rank}"
            environment = os.environ | {name: str(value) for name, value in variables.items()}
            pipes = dict(stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, env=environment)
            started.append(subprocess.Popen([sys.executable, *program, "homogenize", *shlex.split(command)], **pipes))
        return started[-len(commands) :]

    yield start
    for process in started:
        process.kill()
        process.wait()


def loopback_hosts():
    hosts = Path("/etc/hosts")
    return [line for line in hosts.read_text().splitlines() if line.startswith("127.")] if hosts.exists() else []


def slurm(rank):
    names = "JOB_ID", "STEP_NODELIST", "NTASKS", "PROCID", "LOCALID"
    return {f"SLURM_{name}": value for name, value in zip(names, (7, "127.0.0.1", 2, rank, rank), strict=True)}


def open_mpi(rank):
    world = {f"OMPI_COMM_WORLD_{name}": value for name, value in dict(SIZE=2, RANK=rank, LOCAL_RANK=rank).items()}
    return world | {"OMPI_MCA_orte_hnp_uri": "4096.0;tcp://127.0.0.1:1"}


def outcome(team, status=0):
    """What process 0 printed and said. The others must be silent."""
    first, *others = (process.communicate(timeout=180) for process in team)
    assert [process.returncode for process in team] == [status] * len(team), (first, others)
    assert others == [("", "")] * len(others)
    return first


def error_of(printed, tensors, scheme="rotated", **options):
    return tensor_error(np.array(json.loads(printed)["stiffness"]), finite_elements(tensors, scheme, **options)[0])


def test_a_cropped_gray_scan_on_two_devices_each_under_slurm(start):
    gray = np.pad(1000 + 2000 * CELL + np.random.default_rng(1).integers(0, 500, CELL.shape), 1)
    gray.astype(">u2").T.tofile("scan.raw")
    command = "scan.raw --shape 6,7,9 --dtype >u2 --crop 1:5,1:6,1:8 --threshold otsu --boundary affine --devices 2"
    command += " --phase 0:void --phase 1:E=9,nu=0.2 --float64 --tol 1e-9 --json --out C.json"
    printed, said = outcome(start(command, command, launcher=slurm))
    assert error_of(printed, np.array([hooke(0, 0), hooke(9, 0.2)])[CELL], "stabilized", affine=True) < 1e-8
    assert f"threshold is {gray[gray < 2000].max() + 1}" in said and "not checked" in printed
    assert sorted(os.listdir()) == ["C.json", "cell.npy", "scan.raw"]


def test_fractions_in_hdf5_under_mpi(start):
    with pytest.importorskip("h5py").File("layers.h5", "w") as file:
        file["layers"] = np.broadcast_to(np.float32([0, 0.5, 1, 1, 1])[:, None, None], (5, 2, 2))
    command = "layers.h5 --phase 0:conductivity=1 --phase 1:conductivity=3 --mixing density --json"
    found = json.loads(outcome(start(command, command, launcher=open_mpi))[0])["conductivity"]
    np.testing.assert_allclose(found, np.diag([2.4, 2.4, 2]), atol=1e-3)


@pytest.mark.parametrize(("victim", "resumers"), [(0, 2), (1, 1)])
def test_the_others_stop_when_one_is_lost_and_the_command_resumes(start, victim, resumers):
    command = f"cell.npy {PHASES} --json"
    team = start(command, command, program=("-c", PAUSING))
    while len(list(Path("cell.npy.unfinished").glob("[!.]*"))) < 4:
        assert team[0].poll() is None, team[0].communicate()
        time.sleep(0.05)
    team[victim].kill()
    printed, said = team[1 - victim].communicate(timeout=90)
    assert team[1 - victim].returncode != 0 and not printed
    assert "was lost" in said and "Traceback" not in said

    printed, said = outcome(start(*[command + " --checkpoint cell.npy.unfinished" * (resumers == 1)] * resumers))
    assert "Resuming with 2 of 6" in said
    assert error_of(printed, np.array([hooke(1, 0.3), hooke(9, 0.2)])[CELL]) < 1e-4
    assert os.listdir() == ["cell.npy"]


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (f"rare.npy {PHASES}", f"rare.npy {PHASES}", "rare.npy has the label 5 without a material"),
        (f"cell.npy {PHASES}", f"absent.npy {PHASES}", "Process 1: absent.npy: No such file"),
        (f"cell.npy {PHASES}", f"cell.npy {PHASES}1 --tol 0.1", "Processes 0 and 1 differ in their options and phases"),
    ],
    ids=["label", "file", "options"],
)
def test_what_one_process_finds_wrong_is_said_once(start, first, second, message):
    np.save("rare.npy", np.where(np.arange(7) == 6, 5, CELL))
    said = outcome(start(first, second), status=1)[1]
    assert said.startswith(f"Error: {message}") and said.count("\n") == 1


def test_one_process_with_three_devices_writes_fields(start):
    printed, _ = outcome(start(f"cell.npy {PHASES} --devices 3 --json --fields f.vti --strain 1,0,0,0,0,0"))
    assert error_of(printed, np.array([hooke(1, 0.3), hooke(9, 0.2)])[CELL]) < 1e-4
    assert Path("f.vti").exists()
