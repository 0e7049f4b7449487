"""The 6x6 or the curve of a cell by FANS 0.6.2: fully integrated elements, in float64, by CG."""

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
    """The seconds, and the stiffness from its mean stresses."""
    E, nu = np.array(constants).T
    materials = [_material([0, 1], "LinearElasticIsotropic", E / E.max(), nu)]
    took, stresses = _run(program, cell, materials, np.eye(6)[:, None].tolist(), tolerance, folder)
    stiffness = E.max() * (stresses + stresses.T) / 2 / np.outer(MANDEL, MANDEL)
    return took, stiffness[np.ix_(ORDER, ORDER)]


def fans_curve(
    program: Path, cell: np.ndarray, constants: Any, plastic: Any, path: np.ndarray, tolerance: float, folder: Path
) -> tuple[float, Any]:
    """The seconds, and the stress of a tensile test along x. Phase 0 has the `plastic` yield stress and hardening."""
    E, nu = np.array(constants).T[..., None]
    materials = [
        _material(
            [0],
            "J2PlasticityNew_LinearIsotropicHardening",
            E[0],
            nu[0],
            yield_stress=np.array(plastic[:1]),
            isotropic_hardening_parameter=np.array(plastic[1:]),
        ),
        _material([1], "LinearElasticIsotropic", E[1], nu[1]),
    ]
    loading = {"strain_indices": [0], "stress_indices": [1, 2, 3, 4, 5], "strain": path[:, None].tolist()}
    loading["stress"] = np.zeros((len(path), 5)).tolist()
    took, stresses = _run(program, cell, materials, [loading], tolerance, folder)
    return took, stresses[:, 0]


def _material(phases: list[int], model: str, E: np.ndarray, nu: np.ndarray, **others: np.ndarray) -> dict[str, Any]:
    properties = {"bulk_modulus": E / (3 - 6 * nu), "shear_modulus": E / (2 + 2 * nu)} | others
    return {"phases": phases, "matmodel": model, "material_properties": {k: list(x) for k, x in properties.items()}}


def _run(
    program: Path, cell: np.ndarray, materials: Any, loading: Any, tolerance: float, folder: Path
) -> tuple[float, np.ndarray]:
    """The seconds by its own timer, which leaves out reading and set-up, and each step's mean stress."""
    with h5py.File(folder / "cell.h5", "w") as file:
        file["cell/ms"] = cell.T.astype(np.uint8)
    job = {
        "microstructure": {"filepath": "cell.h5", "datasetname": "/cell/ms", "L": [float(n) for n in cell.shape]},
        "problem_type": "mechanical",
        "strain_type": "small",
        "materials": materials,
        "FE_type": "HEX8",
        "method": "cg",
        "error_parameters": {"measure": "L2", "type": "relative", "tolerance": tolerance},
        "n_it": 2000,
        "macroscale_loading": loading,
        "results": ["stress_average"],
    }
    (folder / "job.json").write_text(json.dumps(job))
    (folder / "results.h5").unlink(missing_ok=True)
    command = ["mpiexec", "-n", str(os.cpu_count()), str(program.resolve()), "job.json", "results.h5"]
    printed = subprocess.run(command, cwd=folder, capture_output=True, text=True, check=True).stdout
    stresses = np.array([row.split() for row in re.findall(r"Effective Stress \.+ \((.*?)\)", printed)], float)
    return sum(map(float, re.findall(r"Total Time \.+ +([\d.]+)", printed))), stresses
