"""A study over many packings, by the solver alone and with a network as a control variate.

    python benchmarks/control_variates.py [--packings 200] [--more 400] [--checks 90] [--model general]

The second study has `--more` packings, which make up for the error that its few solves leave. Both times include
drawing the cells. A study of ten packings comes first, and compiles.
"""

import argparse
import functools
from typing import Any

from harness import machine, seconds

import jaxhom as jh


def study(packings: int, engine: str, model: str | None, checks: int) -> dict[str, Any]:
    return {
        "cell": {"kind": "spheres", "shape": [32, 32, 32], "fraction": 0.25, "packings": packings},
        "phase": {0: {"E": {"mean": 5000, "std": 500}, "nu": {"mean": 0.3, "std": 0.03}}, 1: {"E": 231000, "nu": 0.1}},
        "uq": {"engine": engine, "order": 2},
        "solver": {"grid_check": False},
        "surrogate": {"checks": checks} | ({"model": model} if model else {}),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--packings", type=int, default=200)
    parser.add_argument("--more", type=int, default=400)
    parser.add_argument("--checks", type=int, default=90)
    parser.add_argument("--model")
    arguments = parser.parse_args()
    print(machine("flax"))
    for engine, packings in ("surrogate", arguments.more), ("fft", arguments.packings):
        runs = (
            functools.partial(jh.study.run, study(n, engine, arguments.model, min(n, arguments.checks)))
            for n in (10, packings)
        )
        (first, _), (took, result) = map(seconds, runs)
        summary = result.summary
        print(f"{engine}, {packings} packings: {took:.0f} s, {summary['solves']} solves; the first study {first:.0f} s")
        for name in "E", "E1", "G12":
            own = summary["outputs"][name]
            print(f"  {name}: {own['mean']:.1f} +- {own['standard_error']:.2f}, scatter {own['std_packing']:.1f}")


if __name__ == "__main__":
    main()
