"""Keeping load cases and resuming from them, in one process; and the cache of compiled programs."""

import json
import os
import shlex
import shutil
import zlib
from pathlib import Path

import jax
import numpy as np
import pytest
from typer.testing import CliRunner

from jaxhom.cli import app, homogenize
from jaxhom.cli.cache import drop_damaged
from jaxhom.solver.equilibrium import kept, stepwise

LAYERS = np.array([0, 1, 1, 1], np.uint8).reshape(4, 1, 1)
SOLVE = "homogenize layers.npy --phase 0:conductivity=1 --phase 1:conductivity=3 --checkpoint kept --json"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Gives the conductivity, what was said, and the load cases that were solved."""
    monkeypatch.chdir(tmp_path)
    np.save("layers.npy", LAYERS)
    solve = stepwise._solve

    def run(command=SOLVE):
        solved = []
        monkeypatch.setattr(stepwise, "_solve", lambda *given: solved.extend(given[4]) or solve(*given))
        result = CliRunner().invoke(app, shlex.split(command), catch_exceptions=False)
        return np.array(json.loads(result.stdout)["conductivity"]), result.stderr, solved

    return run


@pytest.fixture
def interrupted(run, monkeypatch):
    """The files of a run that failed just before its report, two for each load case."""
    monkeypatch.setattr(kept, "_NODES_PER_FILE", 2)
    with monkeypatch.context() as patch, pytest.raises(ZeroDivisionError):
        patch.setattr(homogenize, "as_text", lambda record: 1 / 0)
        run()
    return sorted(Path("kept").iterdir())


def test_only_missing_and_damaged_load_cases_are_solved_again(run, interrupted):
    assert len(interrupted) == 6
    interrupted[0].unlink()
    interrupted[-1].write_bytes(interrupted[-1].read_bytes()[:100])
    found, said, solved = run()
    np.testing.assert_allclose(found, np.diag([2, 2.5, 2.5]), atol=1e-5)
    assert len(solved) == 2 and "Resuming with 1 of 3" in said and "is damaged" in said
    assert not Path("kept").exists()


@pytest.mark.parametrize("change", ["cell", "--phase", "--tol 1e-3", "--spacing 1,2,1"])
def test_another_problem_takes_nothing_and_removes_nothing(run, interrupted, change):
    np.save("layers.npy", LAYERS[::-1] if change == "cell" else LAYERS)
    _, said, solved = run({"cell": SOLVE, "--phase": SOLVE.replace("=3", "=4")}.get(change, f"{SOLVE} {change}"))
    assert solved == [0, 1, 2] and "not used" in said
    assert sorted(Path("kept").iterdir()) == interrupted


def test_version_1_resumes(run):
    shutil.copytree(Path(__file__).parents[1] / "data" / "load_cases_v1", "kept")
    found, _, solved = run()
    np.testing.assert_allclose(found, np.diag([2, 2.5, 2.5]), atol=1e-5)
    assert solved == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("--checkpoint layers.npy", "Cannot keep load cases in layers.npy"),
        ("--devices 0", "from 1 to"),
        ("--devices 999", f"asks for 999, but JAX finds {jax.local_device_count()}"),
        ("--processes 2", "go together"),
        ("--coordinator 127.0.0.1 --processes 2 --process-id 0", "Write it like"),
        ("--coordinator 127.0.0.1:1 --processes 2 --process-id 2", "counts from 0"),
        ("--distributed --processes 2", "from the launcher"),
        ("--distributed", "neither Slurm nor MPI"),
        ("--distributed --mirror x --grid-study", "cannot serve --mirror or --grid-study"),
    ],
)
def test_bad_options_are_named(run, monkeypatch, options, message):
    monkeypatch.setattr(os, "environ", {})
    with pytest.raises(ValueError, match=message):
        run(f"{SOLVE} {options}")


def test_a_truncated_cache_entry_makes_room_for_a_new_one(tmp_path):
    whole = zlib.compress(bytes(range(256)))
    for contents in {"a-cache": whole, "b-cache": whole[:-9], "c-cache": b"", "notes": b""}, {"d-cache": whole[:20]}:
        for name, data in contents.items():
            (tmp_path / name).write_bytes(data)
        drop_damaged(tmp_path)
        assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["a-cache", "notes"]
