"""A study's pictures, as PNG data."""

import tempfile
from collections.abc import Mapping
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from jaxhom import io
from jaxhom.study.report.text import number
from jaxhom.uq.statistics import Statistics

_BLUE, _ORANGE, _RED = "#1f5fa8", "#c8640a", "#b3261e"
_COLUMNS, _PANELS = 3, 35
# In inches.
_WIDTH, _ROW, _MARGIN = 11, 2.45, 0.4


def slices(image: io.Image) -> bytes:
    """The cell's three central slices. One that is a voxel thick is drawn as the prism that it stands for."""
    shape = [side if side > 1 else max(image.cell.shape) for side in image.cell.shape]
    cell = io.Image(np.broadcast_to(image.cell, shape), image.spacing)
    with tempfile.TemporaryDirectory() as folder:
        io.plot_slices(Path(folder, "cell.png"), cell)
        return Path(folder, "cell.png").read_bytes()


def distributions(total: Statistics, outputs: Mapping[str, Mapping[str, Any]]) -> bytes:
    """Each output's CDF, over its PDF scaled to the same height. Of very many outputs it draws the first."""
    from matplotlib.figure import Figure
    from matplotlib.ticker import MaxNLocator

    ends = total.quantile(np.array([0.001, 0.999]), warn=False)
    grids = {}
    for name, (low, high) in ends.items():
        margin = 0.1 * (high - low) or 0.01 * abs(low) or 1.0
        grids[name] = np.linspace(low - margin, high + margin, 200)
    cdf, pdf = total.cdf(grids, warn=False), total.pdf(grids)

    shown = list(outputs.items())[:_PANELS]
    rows = len(shown) // _COLUMNS + 1
    figure, edge = Figure((_WIDTH, rows * _ROW), dpi=110), _MARGIN / (rows * _ROW)
    layout = figure.add_gridspec(
        rows, _COLUMNS, left=0.05, right=0.98, bottom=edge, top=1 - edge, hspace=0.48, wspace=0.16
    )
    legend: dict[str, Any] = {}
    for place, (name, statistics) in enumerate(shown):
        panel, x = figure.add_subplot(layout[divmod(place, _COLUMNS)]), grids[name]
        height = pdf[name] / pdf[name].max()
        legend["PDF, scaled to a peak of 1"] = panel.fill_between(x, height, color=_ORANGE, alpha=0.3, linewidth=0)
        (legend["CDF"],) = panel.plot(x, cdf[name], color=_BLUE, linewidth=1.8)
        legend["mean"] = panel.axvline(statistics["mean"], color="0.35", linewidth=0.9, linestyle=":")
        for limit in {statistics["limit"], statistics["limit_above"]} - {None}:
            legend["limit"] = panel.axvline(limit, color=_RED, linewidth=1.2, linestyle="--")
        panel.set(xlim=(x[0], x[-1]), ylim=(0, 1.04), yticks=(0, 0.5, 1))
        title = f"{name} = {number(statistics['mean'], '.5g')} ± {number(statistics['std'], '.3g')}"
        panel.set_title(title, loc="left", fontsize=11, y=1.0)
        panel.xaxis.set_major_locator(MaxNLocator(4))
        panel.spines[["top", "right"]].set_visible(False)
    spare = layout[divmod(len(shown), _COLUMNS)].get_position(figure)
    figure.legend(legend.values(), legend.keys(), loc="center", bbox_to_anchor=spare, frameon=False)
    return _png(figure)


def band(curve: Mapping[str, Any], unit: str | None) -> bytes:
    """The mean curve, within the band of whichever of its strain and stress scatters more."""
    from matplotlib.figure import Figure

    strain, stress = ({key: np.r_[0, values] for key, values in curve[side].items()} for side in ("strain", "stress"))
    figure = Figure((7, 4.2), dpi=110, layout="constrained")
    panel = figure.add_subplot()
    shade: dict[str, Any] = {"color": _ORANGE, "alpha": 0.3, "linewidth": 0, "label": "5 to 95 %"}
    if stress["std"].max() * abs(strain["mean"]).max() >= strain["std"].max() * abs(stress["mean"]).max():
        panel.fill_between(strain["mean"], stress["0.05"], stress["0.95"], **shade)
    else:
        panel.fill_betweenx(stress["mean"], strain["0.05"], strain["0.95"], **shade)
    panel.plot(strain["mean"], stress["mean"], ".-", color=_BLUE, label="mean")
    panel.set(xlabel=f"strain {curve['component']}", ylabel=f"stress {curve['component']}" + f", {unit}" * bool(unit))
    panel.spines[["top", "right"]].set_visible(False)
    panel.locator_params(nbins=6)
    panel.legend(frameon=False)
    return _png(figure)


def _png(figure: Any) -> bytes:
    picture = BytesIO()
    figure.savefig(picture, format="png")
    return picture.getvalue()
