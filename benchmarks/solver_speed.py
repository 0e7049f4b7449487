"""The warm 6x6 to an error of 1e-4, beside FANS and beside another release of jaxhom.

    python benchmarks/solver_speed.py [--fans PROGRAM] [--release CHECKOUT] [--scans FOLDER] [--cases sphere:64 ...]

PROGRAM is FANS (DataAnalyticsEngineering/FANS), run by mpiexec on every core. CHECKOUT holds the other release's
`jaxhom` folder. FOLDER holds Trabecular-Bone-Test.mhd (uwolfram/MIL-GST), for the case `bone:64`. Each contender has
a process of its own, and they run in turns, so that a drifting machine slows them alike.
"""

import argparse
import functools
import json
import os
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from fans_runs import fans_stiffness
from harness import CONSTANTS, centered_sphere, machine, quartiles, random_spheres, seconds, tensor_error

# Scheme, float64 and jit.
MODES = {
    "defaults": (None, False, False),
    "jit": (None, False, True),
    "hex8": ("hex8", False, False),
    "hex8,float64": ("hex8", True, False),
}
FANS_TOLERANCES = 5e-3, 3e-3, 2e-3, 1.5e-3, 1e-3, 7e-4, 5e-4, 3e-4
Run = Callable[[], tuple[float, Any]]


def serve() -> None:
    """Answer each line of stdin, a job, with its seconds and its result."""
    import jax

    import jaxhom as jh

    jitted = jax.jit(jh.homogenize, static_argnames="scheme")
    for line in sys.stdin:
        path, constants, mode, tol = json.loads(line)
        cell, (scheme, float64, jit) = np.load(path), MODES[mode]
        options = {"scheme": scheme} if scheme else {}
        with jax.enable_x64(float64):
            phases = [jh.isotropic(E=E, nu=nu) for E, nu in constants]
            took, result = seconds(
                functools.partial(jitted if jit else jh.homogenize, cell, phases, tol=tol, **options)
            )
        print(json.dumps([took, np.asarray(result.stiffness).tolist(), int(result.iterations)]), flush=True)


class Server:
    def __init__(self, checkout: Path) -> None:
        environment = os.environ | {"PYTHONPATH": str(checkout)}
        command, pipe = [sys.executable, __file__, "--serve"], subprocess.PIPE
        self.process: Any = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, env=environment)

    def solve(self, path: Path, constants: Any, mode: str, tol: float = 1e-4) -> tuple[float, np.ndarray]:
        print(json.dumps([str(path), constants, mode, tol]), file=self.process.stdin, flush=True)
        took, stiffness, self.steps = json.loads(self.process.stdout.readline())
        return took, np.array(stiffness)


def cell_of(case: str, scans: Path | None) -> tuple[np.ndarray, Any]:
    kind, n = case.split(":")[0], int(case.split(":")[1])
    if kind != "bone":
        return {"sphere": centered_sphere, "spheres": random_spheres}[kind](n), CONSTANTS
    import jaxhom as jh

    if scans is None:
        raise SystemExit("The bone needs --scans.")
    return jh.io.read(scans / "Trabecular-Bone-Test.mhd").threshold(19000).cell[:n, :n, :n], ((0.0, 0.3), (1.0, 0.3))


def compare(case: str, arguments: Any, ours: Server, release: Server | None, folder: Path) -> None:
    cell, constants = cell_of(case, arguments.scans)
    np.save(path := folder / "cell.npy", cell)
    runs: dict[str, Run] = {}
    steps = {}
    for mode in arguments.modes:
        runs[mode] = functools.partial(ours.solve, path, constants, mode)
        runs[mode]()
        steps[mode] = ours.steps
        # Release 0.1.0 does not finish a porous scan with its defaults.
        if release and (constants[0][0] > 0 or MODES[mode][0]):
            runs[f"{mode} of the release"] = functools.partial(release.solve, path, constants, mode)
            runs[f"{mode} of the release"]()
    if arguments.fans:
        exact = ours.solve(path, constants, "hex8", 5e-6)[1]
        for tolerance in FANS_TOLERANCES:
            runs["FANS"] = functools.partial(fans_stiffness, arguments.fans, cell, constants, tolerance, folder)
            if (error := tensor_error(runs["FANS"]()[1], exact)) < 1.5e-4:
                break
        ours_error = tensor_error(ours.solve(path, constants, "hex8")[1], exact)
        print(f"{case}: true error of FANS {error:.1e}, at a residual of {tolerance}; of our hex8 {ours_error:.1e}")
    times = dict(
        zip(runs, np.transpose([[run()[0] for run in runs.values()] for _ in range(arguments.rounds)]), strict=True)
    )
    for mode in arguments.modes:
        parts = [f"{np.median(times[mode]):.3f} s, {steps[mode]} steps"]
        if f"{mode} of the release" in times:
            parts.append(f"{quartiles(times[mode] / times[f'{mode} of the release'])} of the release's time")
        if "FANS" in times:
            parts.append(
                f"{quartiles(times['FANS'] / times[mode], 1)} times FANS's speed ({np.median(times['FANS']):.2f} s)"
            )
        print(f"{case:12} {mode:13}", ", ".join(parts), flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for name in "--fans", "--release", "--scans":
        parser.add_argument(name, type=Path)
    parser.add_argument("--cases", nargs="+", default=["sphere:32", "sphere:64", "spheres:64"])
    parser.add_argument("--modes", nargs="+", default=list(MODES), choices=list(MODES))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.serve:
        return serve()
    print(machine())
    ours, release = Server(Path(__file__).resolve().parents[1]), arguments.release and Server(arguments.release)
    with tempfile.TemporaryDirectory() as folder:
        for case in arguments.cases:
            compare(case, arguments, ours, release, Path(folder))


if __name__ == "__main__":
    main()
