"""The files that a study leaves behind."""

import json
import os
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxhom import io
from jaxhom._base.files import atomic, refuse_overwrite
from jaxhom._base.text import write_csv
from jaxhom.study.problem import Points
from jaxhom.study.report import figures
from jaxhom.study.report.page import page
from jaxhom.study.statistics import Total
from jaxhom.uq import Expansion

FILES = ("summary.json", "summary.csv", "nodes.csv", "distributions.png", "report.html", "expansion.npz")
_OF_A_PATH = ("curve.csv", "curve.png")


def check_folder(folder: Path, overwrite: bool, has_path: bool = False) -> None:
    """Refuse, before any work, a folder that cannot take the results."""
    nearest = next(path for path in (folder, *folder.resolve().parents) if path.exists())
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise NotADirectoryError(f"{nearest} is not a folder that can be written to. Choose another with --out.")
    for name in FILES + _OF_A_PATH * has_path:
        refuse_overwrite(folder / name, overwrite)


def write(
    folder: Path,
    summary: Mapping[str, Any],
    cell: io.Image,
    points: Points,
    outputs: Mapping[str, np.ndarray],
    total: Total,
) -> tuple[Path, ...]:
    """Write `FILES` into `folder`, in place of any that are there."""
    paths = summary_json, summary_csv, nodes_csv, plot, report, expansion = tuple(folder / name for name in FILES)
    # Drawing takes seconds. It comes before any writing, so that a kill meanwhile leaves a run that resumes.
    curves = figures.distributions(total, summary["outputs"])
    band = figures.band(summary["curve"], summary["units"].get("moduli")) if summary["curve"] else None
    html = page(summary, figures.slices(cell), curves, band)

    write_csv(summary_csv, _summary_rows(summary["outputs"]), overwrite=True)
    write_csv(nodes_csv, _node_rows(points, outputs), overwrite=True)
    if isinstance(total.parametric, Expansion):
        total.parametric.save(expansion, overwrite=True)
    else:
        expansion.unlink(missing_ok=True)
    text = json.dumps(summary, indent=2, allow_nan=False) + "\n"
    of_a_path = curve_csv, curve_png = tuple(folder / name for name in _OF_A_PATH)
    if band:
        write_csv(curve_csv, _curve_rows(summary["curve"]), overwrite=True)
    for path, content in (
        (plot, curves),
        *([(curve_png, band)] if band else []),
        (report, html.encode()),
        (summary_json, text.encode()),
    ):
        with atomic(path, overwrite=True) as partial:
            partial.write_bytes(content)
    return tuple(path for path in paths + of_a_path * bool(band) if path.exists())


def _summary_rows(outputs: Mapping[str, Mapping[str, Any]]) -> Iterator[list[Any]]:
    for number, (name, statistics) in enumerate(outputs.items()):
        flat: dict[str, Any] = {}
        for key, value in statistics.items():
            flat |= {f"{key} {part}": value[part] for part in value} if isinstance(value, dict) else {key: value}
        if number == 0:
            yield ["output", *flat]
        yield [name, *flat.values()]


def _curve_rows(curve: Mapping[str, Any]) -> Iterator[list[Any]]:
    columns = {f"{side} {key}": values for side in ("strain", "stress") for key, values in curve[side].items()}
    yield ["step", "time", *columns]
    for step, row in enumerate(zip(curve["time"], *columns.values(), strict=True), 1):
        yield [step, *row]


def _node_rows(points: Points, outputs: Mapping[str, np.ndarray]) -> Iterator[list[Any]]:
    yield ["packing", *points, *outputs]
    for packing, columns in enumerate(zip(*outputs.values(), strict=True)):
        for row in zip(*points.values(), *columns, strict=True):
            yield [packing, *row]
