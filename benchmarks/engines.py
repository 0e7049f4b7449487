"""The paper's timing figure: the whole 6x6 by FFT, by our periodic network and by the paper's two, over the grid size.

    python benchmarks/engines.py [--sizes 16 32 64 128 256] [--training-seconds S] [--out results/engines]

Each point runs in a process of its own, on JAX's default device. Every cell of a batch has its own geometry. The
paper's networks are timed at their initial weights, which cost the same as trained ones. Finished points are kept in
OUT.json, so an interrupted run resumes; delete that file to measure again.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import in_fresh_process, machine, peak_gigabytes, phases, race, random_spheres, seconds
from matplotlib.figure import Figure

import jaxhom as jh

ENGINES = {"fft": "FFT solver", "periodic": "periodic network", "alexnet": "AlexNet", "densenet": "DenseNet"}


def measure(engine: str, n: int, batch: int) -> dict[str, Any]:
    cells = jnp.array([random_spheres(n, seed) for seed in range(batch)])
    if engine == "fft":
        net = None
    elif engine == "periodic":
        net = jh.surrogate.load()
    else:
        net = jh.surrogate.untrained(jh.surrogate.Settings.preset(engine), (n, n, n))

    def stiffness(net: Any, cell: jax.Array, materials: Any) -> jax.Array:
        return (jh.homogenize(cell, materials) if net is None else jh.surrogate.predict(net, cell, materials)).stiffness

    found = {}
    modes = {"single": (stiffness, cells[0], 1), "batched": (jax.vmap(stiffness, (None, 0, None)), cells, batch)}
    for mode, (function, given, count) in list(modes.items())[: 1 + (batch > 1)]:
        arguments = net, given, phases()
        compiling, compiled = seconds(lambda f=function, a=arguments: jax.jit(f).lower(*a).compile())
        warm, result = seconds(lambda f=compiled, a=arguments: f(*a))
        if not jnp.isfinite(result).all():
            raise SystemExit("the stiffness is not finite")
        # A run of many seconds gains nothing from warming up or repeating.
        if warm < 5:
            warm = np.median(race({mode: lambda f=compiled, a=arguments: f(*a)}, min(21, int(3 / warm) + 1))[mode])
        found[mode] = {"seconds": warm / count, "compiling": compiling, "peak": peak_gigabytes(), "cells": count}
    return found


def milliseconds(run: dict[str, Any]) -> str:
    return np.format_float_positional(1e3 * run["seconds"], 3, fractional=False, trim="-")


def report(points: dict[str, dict[str, Any]], sizes: list[int], training: float | None) -> None:
    print(
        "| grid | engine | single, ms | batched, ms a cell | compiling, s | peak, GB (batched) |\n" + "|---" * 6 + "|"
    )
    for n in sizes:
        for engine, title in ENGINES.items():
            point = points[f"{engine} {n}"]
            if "failed" in point:
                print(f"| {n}³ | {title} | {point['failed']} | | | |")
                continue
            single, many = point["single"], point.get("batched")
            batched = f"{milliseconds(many)} (of {many['cells']})" if many else ""
            peak = f"{single['peak']:.2f}" + (f" ({many['peak']:.2f})" if many else "")
            print(f"| {n}³ | {title} | {milliseconds(single)} | {batched} | {single['compiling']:.1f} | {peak} |")
    if training and 32 in sizes:
        solver, network = (points[f"{engine} 32"]["batched"]["seconds"] for engine in ("fft", "periodic"))
        print(f"Labels and training ({training:.0f} s) pay off after {training / (solver - network):.0f} cells.")


def draw(points: dict[str, dict[str, Any]], sizes: list[int], path: Path) -> None:
    figure = Figure(figsize=(9, 4), layout="constrained")
    time, memory = figure.subplots(1, 2)
    for color, (engine, title) in enumerate(ENGINES.items()):
        for mode, style in ("single", "o-"), ("batched", "x:"):
            runs = {n: points[f"{engine} {n}"][mode] for n in sizes if mode in points[f"{engine} {n}"]}
            for axes, quantity in (time, "seconds"), (memory, "peak"):
                values = [run[quantity] for run in runs.values()]
                axes.semilogx(list(runs), values, style, color=f"C{color}", label=f"{title}, {mode}", markersize=5)
    time.set_yscale("log")
    memory.set_ylim(bottom=0)
    for axes, label in (time, "seconds for one 6x6"), (memory, "peak memory in GB"):
        axes.set(xlabel="voxels", ylabel=label, xticks=sizes, xticklabels=[f"{n}³" for n in sizes])
        axes.tick_params(axis="x", which="minor", bottom=False, labelbottom=False)
        axes.grid(alpha=0.3)
    figure.legend(*time.get_legend_handles_labels(), loc="outside upper center", ncols=4, frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--sizes", type=int, nargs="+", default=[16, 32, 64, 128, 256])
    parser.add_argument("--batch-voxels", type=int, default=2**20, help="a batch has this many voxels, or 64 cells")
    parser.add_argument("--training-seconds", type=float, help="what the network's labels and training took")
    parser.add_argument("--out", type=Path, default=Path("results/engines"))
    parser.add_argument("--measure", nargs="+", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    # The parent process leaves the device alone: JAX would claim most of a GPU's memory for it.
    if arguments.measure == ["machine"]:
        return print(json.dumps(machine("flax")))
    if arguments.measure:
        return print(json.dumps(measure(arguments.measure[0], *map(int, arguments.measure[1:]))))

    record = arguments.out.with_suffix(".json")
    record.parent.mkdir(parents=True, exist_ok=True)
    points = json.loads(record.read_text()) if record.exists() else {"machine": in_fresh_process(__file__, "machine")}
    for n in arguments.sizes:
        for engine in ENGINES:
            if f"{engine} {n}" not in points:
                batch = min(64, max(1, arguments.batch_voxels // n**3))
                points[f"{engine} {n}"] = in_fresh_process(__file__, engine, n, batch)
                record.with_suffix(".partial").write_text(json.dumps(points, indent=1))
                record.with_suffix(".partial").replace(record)
    print(points["machine"])
    report(points, arguments.sizes, arguments.training_seconds)
    draw(points, arguments.sizes, arguments.out.with_suffix(".png"))


if __name__ == "__main__":
    main()
