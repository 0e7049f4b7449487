"""A study's summary as one self-contained page."""

import base64
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from typing import Any

from jaxhom.study.properties import kind_of
from jaxhom.study.report.text import Rows, Summary, error_table, facts, number, statistics_table

_SOBOL_COLUMNS = 4
_MEANINGS = {
    "stiffness": "E and nu are those of the nearest isotropic tensor.",
    "conductivity": "k1 to k3 are the conductivities along x, y and z.",
    "expansion": "alpha1 to alpha3 are the thermal expansions along x, y and z.",
    "strength": "yield_strength is the stress at 0.2 % of plastic strain, along the study's load path.",
    "stress": "Von Mises stresses are the mean and the 99th percentile over a phase's voxels, under the study's load.",
}
_BAND = "The leading component of the load: its mean, and the band from 5 to 95 % at each step."
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1e21; background: #fff; max-width: 62rem; margin: 2rem auto;
  padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.6rem; margin-bottom: 0; } h2 { font-size: 1.15rem; margin: 2rem 0 0.4rem; }
p { margin: 0.4rem 0; } img { max-width: 100%; } .note { color: #555; } .scroll { overflow-x: auto; }
.warning { background: #fff4dc; border-left: 4px solid #d98a00; padding: 0.5rem 0.8rem; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: 0.2rem 0.7rem; text-align: right; border-bottom: 1px solid #e2e4e8; }
thead th { border-bottom-color: #777; } tr > :first-child, .left th, .left td { text-align: left; }
.bars td { white-space: nowrap; }
.bar { display: inline-block; position: relative; width: 7rem; height: 0.8rem; background: #eef0f3; }
.bar i { position: absolute; inset: 0 auto 0 0; background: #9cc0ea; } .bar i + i { background: #1f5fa8; }
"""


def page(summary: Summary, cell: bytes, curves: bytes, band: bytes | None = None) -> str:
    """The report, with the PNG pictures inside it."""
    title = escape(f"Uncertainty study: {summary['study']}")
    scatter = " The standard deviation is the root sum of squares of its parts." if summary["packings"] > 1 else ""
    meanings = [text for kind, text in _MEANINGS.items() if kind in map(kind_of, summary["outputs"])]
    inputs = [
        [name, entry["dist"], _pairs(entry["parameters"]), _span(*entry["bounds"])]
        + [number(entry[key], ".5g") for key in ("mean", "std")]
        for name, entry in summary["inputs"].items()
    ]
    setup = [[key, _pairs(summary[key])] for key in ("cell", "solver", "seeds", "versions")]
    parts = [
        f"<h1>{title}</h1>",
        *(f"<p>{escape(line)}</p>" for line in facts(summary)),
        *(f'<p class="warning">{escape(line)}</p>' for line in summary["warnings"]),
        _section("Effective properties", " ".join(meanings) + scatter),
        _table(statistics_table(summary)),
        _section("Distributions", "Each title gives the mean and the standard deviation, in the units of the inputs."),
        _image(curves, "CDF and PDF of each output"),
        *([_section("Stress-strain curve", _BAND), _image(band, "The curve with its band")] if band else []),
        *_sobol(summary),
        _section("Error estimates", "Errors from sampling and from few packings are standard errors."),
        _table(error_table(summary)),
        _section("Inputs", f"Fixed: {_pairs(summary['fixed']) or 'nothing'}. Mean and std are those after truncation."),
        _table([["input", "distribution", "parameters", "bounds", "mean", "std"], *inputs], "left"),
        *(
            f"<p>{escape(' and '.join(entry['between']))} have a correlation of {entry['coefficient']:g}.</p>"
            for entry in summary["correlation"]
        ),
        _section("Cell", "Central slices at the mean inputs" + (", of the first packing." if scatter else ".")),
        _image(cell, "Three central slices of the cell"),
        _section("Set-up", f"Device: {summary['device']}."),
        _table([["part", "settings"], *setup, ["order", _pairs(summary["order"])]], "left"),
    ]
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        f'<meta name="viewport" content="width=device-width, initial-scale=1"><title>{title}</title>'
        f"<style>{_STYLE}</style></head><body>\n" + "\n".join(parts) + "\n</body></html>\n"
    )


def _sobol(summary: Summary) -> list[str]:
    outputs = summary["outputs"]
    names = list(next(iter(outputs.values()))["sobol_total"])
    if not names:
        return [_section("Sobol indices", "None: they need an expansion, and inputs that are not correlated.")]

    def bar(figures: Summary, name: str) -> str:
        shares = figures["sobol_total"][name], figures["sobol_first"][name]
        if shares[0] is None:
            return "no variance"
        fills = "".join(f'<i style="width:{100 * share:.1f}%"></i>' for share in shares)
        return f'<span class="bar">{fills}</span> {shares[0]:.3f}'

    note = (
        "Each input's share of the variance that the inputs cause: alone (dark), and with interactions (light, number)."
    )
    note += " Correlated inputs have none." if summary["correlation"] else ""
    rows = [[output, *(bar(figures, name) for name in names)] for output, figures in outputs.items()]
    if len(names) <= _SOBOL_COLUMNS:
        return [_section("Sobol indices", note), _markup(["", *map(escape, names)], rows, "left bars")]

    def greatest(figures: Summary) -> list[str]:
        ranked = sorted(names, key=lambda name: -(figures["sobol_total"][name] or 0))[: _SOBOL_COLUMNS - 1]
        return [
            f"{bar(figures, name)} {escape(name)}" if (figures["sobol_total"][name] or 0) >= 0.005 else ""
            for name in ranked
        ]

    rows = [[output, *greatest(figures)] for output, figures in outputs.items()]
    note += " These are the greatest; summary.csv has all."
    return [_section("Sobol indices", note), _markup(["", "first", "second", "third"], rows, "left bars")]


def _section(title: str, note: str) -> str:
    return f'<h2>{title}</h2><p class="note">{escape(note)}</p>'


def _table(rows: Rows, style: str = "") -> str:
    heading, *body = ([escape(entry) for entry in row] for row in rows)
    return _markup(heading, body, style)


def _markup(heading: Sequence[str], body: Iterable[Sequence[str]], style: str) -> str:
    head = "".join(f"<th>{entry}</th>" for entry in heading)
    rows = "".join(f"<tr><th>{name}</th>{''.join(f'<td>{entry}</td>' for entry in rest)}</tr>" for name, *rest in body)
    return (
        f'<div class="scroll"><table class="{style}"><thead><tr>{head}</tr></thead><tbody>{rows}</tbody></table></div>'
    )


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{description}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


def _pairs(table: Any) -> str:
    if not isinstance(table, Mapping):
        return "-" if table is None else str(table)
    shown = {key: number(value, ".6g") if isinstance(value, float) else value for key, value in table.items()}
    return ", ".join(f"{key} = {value}" for key, value in shown.items() if value not in (None, []))


def _span(lower: float | None, upper: float | None) -> str:
    return f"{'-∞' if lower is None else number(lower, '.6g')} to {'∞' if upper is None else number(upper, '.6g')}"
