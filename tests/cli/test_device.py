"""The command that checks a device."""

import json
import subprocess
import sys
from pathlib import Path

import pytest
from typer.testing import CliRunner

from jaxhom.cli import app, trials


def test_failures_are_reported_without_their_paths(monkeypatch):
    def broken():
        raise RuntimeError(f"INTERNAL: no library in {Path.home()}")

    failing = trials.Trial("far", lambda: 0.1, 1e-4), trials.Trial("NaN", lambda: float("nan"), 1e-4)
    monkeypatch.setattr(trials, "TRIALS", (trials.Trial("broken", broken, 1), *failing, trials.TRIALS[1]))
    result = CliRunner().invoke(app, ["device", "--sizes", "none"], catch_exceptions=False)
    rows = [line.split()[0] for line in result.stdout.splitlines() if line.startswith("  ")]
    assert (result.exit_code, rows) == (1, ["FAILED", "FAILED", "FAILED", "ok"])
    assert "RuntimeError INTERNAL" in result.stdout and "/" not in result.stdout
    assert "no library" in result.stderr


@pytest.mark.slow
def test_a_cpu_in_two_passes_every_check():
    command = [sys.executable, "-m", "jaxhom", "device", "--devices", "2", "--sizes", "8", "--json"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    report = json.loads(done.stdout)
    assert [row["outcome"] for row in report["checks"][1:]] == ["ok"] * (len(trials.TRIALS) - 1)
    assert report["timings"][0]["seconds"] > 0
