"""Example 3 of Henkes, Caylak and Mahnken (arXiv 2110.13440): a network meets a family it was not trained on.

The paper's DenseNet and our periodic network are each trained on spheres, and on spheres and fibers together. All four
then run the studies of Example 1 (a fiber) and Example 2 (spheres), beside the FFT solver.

    python examples/paper_example_3.py [--out results/example_3] [--quick]

The folder keeps the datasets and models, so an interrupted run resumes.
"""

import argparse
import tomllib
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxhom as jh
from jaxhom.surrogate import Family, Ranges, Settings

TRAINING_SETS = {"spheres": ("spheres",), "spheres and fibers": ("spheres", "fiber")}
PANELS = {"fiber": ("E1", "E2", "G12", "G23", "nu12", "nu23"), "spheres": ("E", "nu")}


def label(folder: Path, shape: tuple[int, ...], cells: int, seed: int) -> jh.surrogate.Dataset:
    """Algorithm 1 over the paper's ranges."""
    options: dict[str, Any] = {"ranges": Ranges.paper(), "seed": seed}
    jh.surrogate.generate(folder, Family("spheres", shape=shape), cells, **options)
    jh.surrogate.generate(folder, Family("fiber", shape=shape), cells // 2, materials=2, tol=1e-4, **options)
    return jh.surrogate.load_dataset(folder)


def study(kind: str, shape: tuple[int, ...], order: int, model: Path | None = None) -> jh.study.Result:
    """The study file of that example, on one binary cell of `shape`."""
    tables = tomllib.loads(Path(__file__).with_name(f"{kind}.toml").read_text())
    tables["cell"] |= {"shape": list(shape), "smooth": False} | ({"packings": 1} if kind == "spheres" else {})
    tables["uq"] |= {"order": order, "engine": "surrogate" if model else "fft"}
    tables["solver"] = {"grid_check": False}
    return jh.study.run(tables | ({"surrogate": {"model": str(model.resolve()), "checks": 0}} if model else {}))


def draw(curves: dict[str, dict[str, jh.study.Result]], path: Path) -> None:
    figure, levels = Figure(figsize=(12, 6), layout="constrained"), np.linspace(0.005, 0.995, 200)
    panels = [(kind, name) for kind, names in PANELS.items() for name in names]
    styles = [("0.75", "-", 5), ("C0", ":", 1.8), ("C0", "-", 1.5), ("C1", ":", 1.8), ("C1", "-", 1.5)]
    for axes, (kind, name) in zip(figure.subplots(2, 4, sharey=True).flat, panels, strict=True):
        for (source, results), (color, line, width) in zip(curves.items(), styles, strict=True):
            values = results[kind].total.quantile(levels, warn=False)[name]
            axes.plot(values, levels, color=color, linestyle=line, linewidth=width, label=source)
        axes.set_xlabel(f"{kind}: {name}" if name.startswith("nu") else f"{kind}: {name} in MPa")
        axes.locator_params(axis="x", nbins=4)
        # A network can be so far off on a family that it has not seen that the other curves would merge.
        if not name.startswith("nu") and axes.dataLim.x1 > 10 * axes.dataLim.x0 > 0:
            axes.set_xscale("log")
    figure.supylabel("cumulative probability")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3, frameon=False)
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, help="the folder for datasets, models and the figure")
    parser.add_argument("--quick", action="store_true", help="tiny cells and networks, with AlexNet for DenseNet")
    parser.add_argument("--steps", type=int, default=700, help="updates of each DenseNet")
    arguments = parser.parse_args()
    out = arguments.out or Path("results/example_3_quick" if arguments.quick else "results/example_3")
    if arguments.quick:
        shape, cells, order = (16, 16, 16), 24, 1
        ours = Settings(units=32, layers=1, steps=0, head_steps=200, interval=200, batch=2, validation=0)
        papers = Settings.preset("alexnet", units=32, filters=4, steps=100, interval=100, batch=4, validation=0)
    else:
        shape, cells, order = (32, 32, 32), 1200, 9
        ours = Settings(steps=500, head_steps=6000)
        papers = Settings.preset("densenet", steps=arguments.steps, batch=24, interval=100, patience=0)

    data, fresh = label(out / "training", shape, cells, seed=0), label(out / "test", shape, cells // 6, seed=1)
    curves = {"FFT": {kind: study(kind, shape, order) for kind in PANELS}}
    print("| network | trained on | spheres: error | trusted | fiber: error | trusted |\n|---|---|---|---|---|---|")
    for settings in ours, papers:
        for title, families in TRAINING_SETS.items():
            model = out / "-".join([settings.network, *families]) / "model.npz"
            if not model.exists():
                jh.surrogate.train(data.select(*families), settings, folder=model.parent)
            found = jh.surrogate.evaluate(jh.surrogate.load(model), fresh)
            columns = [f"{found[name].error.mean():.2%} | {found[name].trusted.mean():.0%}" for name in PANELS][::-1]
            print(f"| {settings.network} | {title} | {' | '.join(columns)} |", flush=True)
            curves[f"{settings.network}, trained on {title}"] = {k: study(k, shape, order, model) for k in PANELS}
    draw(curves, out / "paper_example_3.png")
    print(f"Wrote {out / 'paper_example_3.png'}")


if __name__ == "__main__":
    main()
