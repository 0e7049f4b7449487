"""The 6x6 of a cell by FANS 0.6.2: fully integrated elements, in float64, by CG."""

import json
import os
import re
import subprocess
from pathlib import Path
from typing import Any

import h5py
import numpy as np

# FANS orders strains 11, 22, 33, 12, 13, 23, with Mandel's factors.
ORDER = [0, 1, 2, 5, 4, 3]
MANDEL = np.sqrt([1, 1, 1, 2, 2, 2])


def fans_stiffness(
    program: Path, cell: np.ndarray, constants: Any, tolerance: float, folder: Path
) -> tuple[float, Any]:
    """The seconds by its own timer, which leaves out reading and set-up, and the stiffness from its mean stresses."""
    with h5py.File(folder / "cell.h5", "w") as file:
        file["cell/ms"] = cell.T.astype(np.uint8)
    E, nu = np.array(constants).T
    properties = {"bulk_modulus": E / (3 - 6 * nu) / E.max(), "shear_modulus": E / (2 + 2 * nu) / E.max()}
    material = {"phases": [0, 1], "matmodel": "LinearElasticIsotropic"}
    job = {
        "microstructure": {"filepath": "cell.h5", "datasetname": "/cell/ms", "L": [float(n) for n in cell.shape]},
        "problem_type": "mechanical",
        "strain_type": "small",
        "materials": [material | {"material_properties": {name: list(x) for name, x in properties.items()}}],
        "FE_type": "HEX8",
        "method": "cg",
        "error_parameters": {"measure": "L2", "type": "relative", "tolerance": tolerance},
        "n_it": 2000,
        "macroscale_loading": np.eye(6)[:, None].tolist(),
        "results": ["stress_average"],
    }
    (folder / "job.json").write_text(json.dumps(job))
    (folder / "results.h5").unlink(missing_ok=True)
    command = ["mpiexec", "-n", str(os.cpu_count()), str(program.resolve()), "job.json", "results.h5"]
    printed = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
    stresses = np.array([row.split() for row in re.findall(r"Effective Stress \.+ \((.*?)\)", printed)], float)
    stiffness = E.max() * (stresses + stresses.T) / 2 / np.outer(MANDEL, MANDEL)
    return sum(map(float, re.findall(r"Total Time \.+ +([\d.]+)", printed))), stiffness[np.ix_(ORDER, ORDER)]
