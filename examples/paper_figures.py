"""What the scripts for the paper's first two examples share: options, study files, table and figure."""

import argparse
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import jaxhom as jh


def options(description: str | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for the figure")
    parser.add_argument("--quick", action="store_true", help="few nodes and samples")
    return parser.parse_args()


def run_study(name: str, *, cell: Mapping[str, Any], uq: Mapping[str, Any], **tables: Any) -> jh.study.Result:
    """The study file `name` on its plain grid, with changes to its cell and with other tables in place of its own."""
    study = tomllib.loads(Path(__file__).with_name(name).read_text(encoding="utf-8"))
    return jh.study.run(
        study | {"cell": study["cell"] | dict(cell), "uq": dict(uq), "solver": {"grid_check": False}} | tables
    )


def compare(results: Mapping[str, jh.study.Result], outputs: Sequence[str], path: Path) -> None:
    """Print each result's means and standard deviations, and draw their CDFs; the first one is the reference."""
    print(f"| mean ± standard deviation | {' | '.join(outputs)} |\n|---{'|---' * len(outputs)}|")
    for title, result in results.items():
        cells = [f"{result.total.mean[name]:.5g} ± {result.total.std[name]:.4g}" for name in outputs]
        print(f"| {title} | {' | '.join(cells).replace('e+0', 'e')} |")

    columns, levels = min(len(outputs), 3), np.linspace(0.002, 0.998, 300)
    rows = len(outputs) // columns
    figure = Figure(figsize=(3.4 * columns + 0.6, 2.7 * rows + 0.6), layout="constrained")
    panels = figure.subplots(rows, columns, sharey=True, squeeze=False).ravel()
    styles = [("0.78", "-", 5), ("C0", "-", 1.5), ("C1", "--", 1.5), ("C2", ":", 1.8)]
    for (title, result), (color, line, width) in zip(results.items(), styles, strict=False):
        quantiles = result.total.quantile(levels, warn=False)
        for axes, name in zip(panels, outputs, strict=True):
            unit, label = (1, name) if name.startswith("nu") else (1000, f"{name} in GPa")
            axes.plot(quantiles[name] / unit, levels, color=color, linestyle=line, linewidth=width, label=title)
            axes.set_xlabel(label)
    figure.supylabel("cumulative probability", fontsize="medium")
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper center", ncols=columns, frameon=False)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"Wrote {path}")
