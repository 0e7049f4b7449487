"""One cell on four devices. A process fixes its devices when it starts, so each case has its own."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxhom as jh

SCRIPT = Path(__file__).resolve().parents[1] / "support" / "on_four_devices.py"
SLOW = "gradient_of_a_mirrored_cell", "fields_with_held_faces", "derivatives_in_a_cell_of_fractions", "workspace"


@pytest.mark.parametrize("case", ["slabs_from_a_file", *(pytest.param(case, marks=pytest.mark.slow) for case in SLOW)])
def test_on_four_devices(case):
    done = subprocess.run([sys.executable, SCRIPT, case], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr


def test_bad_meshes_are_named():
    cell, phases = np.eye(3, dtype=int), [jh.isotropic(E=1.0, nu=0.3)] * 2
    with pytest.raises(ValueError, match="one axis"):
        jh.homogenize(cell, phases, mesh=jax.make_mesh((1, 1), ("x", "y")))
    with pytest.raises(ValueError, match="one device only"):
        jh.homogenize(cell, phases, mesh=jax.make_mesh((1,), ("x",)), scheme="fourier")
