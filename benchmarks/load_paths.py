"""Load paths: the time of a plastic cycle beside FANS, the cost of its gradient, and each scheme's limit load.

    python benchmarks/load_paths.py cycle [--fans PROGRAM] [--sizes 32 64] [--rounds 3]
    python benchmarks/load_paths.py gradient | limits

The cycle is 20 steps of tension to 1 % and compression to -1 %, on one elastic sphere in a hardening matrix. Each
error is the greatest along the curve, against that scheme converged, as a share of the greatest stress.
"""

import argparse
import functools
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
from fans_runs import fans_curve
from harness import centered_sphere, machine, quartiles, race, seconds

import jaxhom as jh

CYCLE, FREE = 1e-3 * np.r_[1:11, 8:-11:-2], [None] * 5
ELASTIC, PLASTIC = ((70.0, 0.3), (400.0, 0.2)), (0.1, 1.0)
MATRIX, PARTICLE = (jh.isotropic(E=E, nu=nu) for E, nu in ELASTIC)


def curve(cell: np.ndarray, plastic: Any = PLASTIC, **options: Any) -> Any:
    return jh.simulate(cell, [jh.laws.j2(MATRIX, *plastic), PARTICLE], strain=[CYCLE, *FREE], **options).mean_stress[
        :, 0
    ]


def cycle(arguments: Any) -> None:
    for n in arguments.sizes:
        cell, runs, exact = centered_sphere(n), {}, {}
        for scheme in "auto", "hex8":
            exact[scheme] = np.asarray(curve(cell, scheme=scheme, tol=arguments.exact))
            runs[scheme] = functools.partial(seconds, functools.partial(curve, cell, scheme=scheme, tol=arguments.tol))
        with tempfile.TemporaryDirectory() as folder:
            if arguments.fans:
                job = arguments.fans, cell, ELASTIC, PLASTIC, CYCLE, arguments.residual, Path(folder)
                runs["FANS"], exact["FANS"] = functools.partial(fans_curve, *job), exact["hex8"]
            rounds = [{name: run() for name, run in runs.items()} for _ in range(arguments.rounds)]
        times = {name: np.array([own[name][0] for own in rounds]) for name in runs}
        for name in runs:
            error = abs(rounds[0][name][1] - exact[name]).max() / abs(exact[name]).max()
            ahead = f", {quartiles(times['FANS'] / times[name], 1)} times FANS's speed" if arguments.fans else ""
            print(f"{n}^3 {name:5} {np.median(times[name]):.1f} s, error {error:.1e}{ahead}", flush=True)


def gradient(arguments: Any) -> None:
    def work(plastic: Any) -> Any:
        return (curve(centered_sphere(32), plastic) ** 2).sum()

    functions = {"value": jax.jit(work), "both": jax.jit(jax.value_and_grad(work))}
    runs = {name: functools.partial(function.lower(PLASTIC).compile(), PLASTIC) for name, function in functions.items()}
    times = race(runs, arguments.rounds)
    print(f"value and gradient at 32^3: {quartiles(times['both'] / times['value'])} runs")


def limits(arguments: Any) -> None:
    """A square array of holes, or of stiff fibers, pulled across them in plane strain without hardening."""
    print("| second phase, grid | rotated | stabilized | bbar | hex8 |")
    for name, second in ("holes", jh.isotropic(E=0)), ("fibers", PARTICLE):
        for n in arguments.sizes:
            cell, found = jh.geometry.fiber((1, n, n), 0.3), []
            for scheme in "rotated", "stabilized", "bbar", "hex8":
                load = [0, np.linspace(0.0025, 0.05, 20), None, 0, 0, 0]
                test = jh.simulate(cell, [jh.laws.j2(MATRIX, 0.1), second], strain=load, scheme=scheme, throw=False)
                middle, end = np.asarray(test.mean_stress)[[9, 19], 1] / 0.1
                found.append(f"{end:.3f} ({end / middle - 1:+.1%})")
            print(f"| {name}, {n}² |", " | ".join(found), "|", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("what", choices=["cycle", "gradient", "limits"])
    parser.add_argument("--fans", type=Path)
    parser.add_argument("--sizes", nargs="+", type=int, default=[32, 64])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--tol", type=float, default=2e-4, help="ours in the timed runs")
    parser.add_argument("--exact", type=float, default=1e-5, help="ours in the runs that errors are measured from")
    parser.add_argument("--residual", type=float, default=1e-2, help="FANS's relative L2 tolerance")
    arguments = parser.parse_args()
    print(machine())
    {"cycle": cycle, "gradient": gradient, "limits": limits}[arguments.what](arguments)


if __name__ == "__main__":
    main()
