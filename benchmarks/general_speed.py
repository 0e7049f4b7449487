"""The general network against the solver: their times, and error over time beside two cheaper uses of the solver.

    python benchmarks/general_speed.py [--scans FOLDER] [--sizes 64 128] [--figure FILE.png]

All run under `jit`, at a contrast of 46. FOLDER holds Trabecular-Bone-Test.mhd (uwolfram/MIL-GST). The solver is
stopped after a few steps, or is given each block's fraction on a grid 2 or 4 times as coarse.
"""

import argparse
import functools
from pathlib import Path
from typing import Any

import jax
import numpy as np
from harness import machine, phases, quartiles, race, random_spheres

import jaxhom as jh
from jaxhom.surrogate.evaluation import stress_error

solve = jax.jit(jh.homogenize, static_argnames="throw")
predict = jax.jit(jh.surrogate.predict)


def cells(n: int, scans: Path | None) -> dict[str, np.ndarray]:
    found = {"random spheres": random_spheres(n)}
    if n <= 64:
        found["lattice"] = np.tile(jh.geometry.lattice((n // 2,) * 3, 0.25, topology="kelvin"), (2, 2, 2))
    if scans and n <= 100:
        found["bone"] = jh.io.read(scans / "Trabecular-Bone-Test.mhd").threshold("otsu").cell[:n, :n, :n]
    return {name: cell.astype(np.uint8) for name, cell in found.items()}


def cheaper(cell: np.ndarray) -> dict[tuple[str, int], Any]:
    runs = {
        ("solver, stopped early", steps): functools.partial(solve, cell, phases(), max_iter=steps, throw=False)
        for steps in (1, 2, 4, 6, 9)
    }
    for factor in 4, 2:
        coarse = cell.reshape([side for n in cell.shape for side in (n // factor, factor)]).mean((1, 3, 5), dtype="f4")
        runs["solver, on a coarser grid", factor] = functools.partial(solve, coarse, phases(), tol=3e-3, throw=False)
    return runs


def draw(curves: dict[str, dict[str, list[tuple[float, float]]]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((3.6 * len(curves), 3.6), dpi=120, layout="constrained")
    panels = np.atleast_1d(figure.subplots(1, len(curves), sharex=True, sharey=True))
    for panel, (name, lines) in zip(panels, curves.items(), strict=True):
        for label, points in lines.items():
            seconds, error = np.transpose(points)
            panel.loglog(
                1e3 * seconds,
                100 * error,
                "*" if label == "network" else "o-",
                label=label,
                ms=6 + 6 * (label == "network"),
            )
        panel.set(title=name, xlabel="time, ms")
        panel.set_xticks([30, 100, 300], ["30", "100", "300"])
        panel.xaxis.set_minor_formatter("")
        panel.yaxis.set_major_formatter("{x:g}")
        panel.grid(alpha=0.3)
    panels[0].set_ylabel("error of the stress, %")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    figure.savefig(path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--scans", type=Path)
    parser.add_argument("--sizes", nargs="+", type=int, default=[64, 128])
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--figure", type=Path)
    arguments = parser.parse_args()
    print(machine("flax"))
    net, curves = jh.surrogate.load(name="general"), {}
    for n in arguments.sizes:
        for name, cell in cells(n, arguments.scans).items():
            runs: dict[Any, Any] = {"exact": functools.partial(solve, cell, phases(), throw=False)}
            runs["network", 0] = functools.partial(predict, net, cell, phases())
            runs |= cheaper(cell) if arguments.figure and n == arguments.sizes[0] else {}
            tensors = {key: np.asarray(run().stiffness) for key, run in runs.items()}
            times = race(runs, arguments.rounds if n <= 64 else 2)
            ratio, exact = quartiles(times.pop("exact") / times["network", 0], 0), tensors["exact"]
            error = stress_error(tensors["network", 0], exact)
            print(
                f"{n}^3 {name}: {1e3 * np.median(times['network', 0]):.0f} ms, {ratio} times as fast, error {error:.1%}"
            )
            for key in times if len(times) > 1 else ():
                point = np.median(times[key]), stress_error(tensors[key], exact)
                curves.setdefault(f"{name}, {n}³", {}).setdefault(key[0], []).append(point)
    if arguments.figure:
        draw(curves, arguments.figure)


if __name__ == "__main__":
    main()
