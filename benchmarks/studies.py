"""The time of the example studies, and what the default check of the grid adds to a study's.

    python benchmarks/studies.py [NAME ...]

Each run has a process of its own with no compilation cache, and writes its report.
"""

import json
import sys
import tempfile
import time
import tomllib
from pathlib import Path
from typing import Any

from harness import in_fresh_process, machine

EXAMPLES = Path(__file__).parents[1] / "examples"
PHASES = {0: {"E": {"mean": 5000, "std": 500}, "nu": {"mean": 0.3, "std": 0.02}}, 1: {"E": 72000, "nu": 0.2}}
STUDIES: dict[str, dict[str, Any]] = {
    "fiber": {"cell": {"kind": "fiber", "shape": [1, 32, 32], "fraction": 0.5}, "phase": PHASES},
    "one_cell": {"cell": {"kind": "spheres", "shape": [32, 32, 32], "fraction": 0.2}, "phase": PHASES},
    "no_basis": {
        "cell": {"kind": "spheres", "shape": [16, 16, 16], "radius": 0.2, "fraction": 0.2},
        "phase": PHASES,
        "solver": {"reduced_basis": False},
    },
    "demo": tomllib.loads((EXAMPLES / "spheres.toml").read_text()),
    "carbon_ply": tomllib.loads((EXAMPLES / "carbon_ply.toml").read_text()),
}
MODES = {"off": {"grid_check": False, "extrapolate": False}, "default": {"extrapolate": False}, "extrapolate": {}}


def measure(name: str, mode: str) -> dict[str, float]:
    start = time.perf_counter()
    import jaxhom as jh

    study = STUDIES[name] | {"solver": STUDIES[name].get("solver", {}) | MODES[mode]}
    with tempfile.TemporaryDirectory() as folder:
        figures = jh.study.run(study, folder).summary["outputs"]["E"]
    return {"seconds": time.perf_counter() - start, "mean": figures["mean"], "grid_error": figures["grid_error"] or 0}


def main() -> None:
    print(machine(), "\n| study | check | seconds | ratio | mean E | grid error |\n" + "|---" * 6 + "|")
    for name in sys.argv[1:] or STUDIES:
        runs = {}
        for mode in list(MODES)[: 3 if name == "demo" else 2]:
            run = runs[mode] = in_fresh_process(__file__, name, mode)
            if "failed" in run:
                raise SystemExit(run["failed"])
            times = f"{run['seconds']:.0f} | {run['seconds'] / runs['off']['seconds']:.2f}"
            print(f"| {name} | {mode} | {times} | {run['mean']:.5g} | {run['grid_error']:.1%} |", flush=True)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(*sys.argv[2:])))
    else:
        main()
