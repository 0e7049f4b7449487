"""A study's summary in sentences and tables."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxhom._base.display import Table

Summary = Mapping[str, Any]
Rows = list[list[str]]

_LISTED = 12


def facts(summary: Summary) -> list[str]:
    """Sentences on how the figures were obtained, on their units, and on the limits."""
    return [*_method(summary), *_grid(summary), *_units(summary), *map(_risk, summary["limits"])]


def statistics_table(summary: Summary) -> Rows:
    """Moments, quantiles, and the errors of the rule and of the grid, with a heading row."""
    columns = {"mean": ("mean", ".5g"), "std": ("std", ".4g")}
    if summary["packings"] > 1:
        columns |= {"of inputs": ("std_parametric", ".4g"), "of packing": ("std_packing", ".3g")}
    columns |= {"5 %": ("0.05", ".5g"), "95 %": ("0.95", ".5g")}
    errors = {"error / std": ("expansion_error", ".2%"), "error of mean": ("sampling_error_of_mean", ".2g")}
    if (summary["surrogate"] or {}).get("control_variate"):
        errors["error of mean"] = "standard_error", ".2g"
    return _tabulate(summary, columns | errors | {_grid_title(summary): ("grid_error", ".2%")})


def error_table(summary: Summary) -> Rows:
    """Every error estimate that this study has, with a heading row."""
    columns = {
        "expansion, share of std": ("expansion_error", ".2%"),
        "mean, from sampling": ("sampling_error_of_mean", ".2g"),
        "std, from sampling": ("sampling_error_of_std", ".2g"),
        "mean, from few packings": ("packing_error_of_mean", ".2g"),
        "mean, from few solves": ("network_error_of_mean", ".2g"),
        f"{_grid_title(summary)}, share of mean": ("grid_error", ".2%"),
        "network bias": ("bias", "+.2%"),
    }
    return _tabulate(summary, columns)


def statistics(summary: Summary) -> Table:
    """The table of statistics, to print."""
    heading, *rows = statistics_table(summary)
    return Table(f"Results of {summary['study']}", heading, rows)


def number(value: float | None, form: str) -> str:
    """`value` in the format `form`, but 147630 in place of 1.4763e+05."""
    if value is None:
        return "-"
    text = f"{value:{form}}"
    return f"{float(text):.0f}" if "e+" in text and abs(value) < 1e7 else text


def listed(names: Sequence[str]) -> str:
    """ "a, b and c", cut short if there are many."""
    *others, last = names if len(names) <= _LISTED else [*names[: _LISTED - 1], f"{len(names) - _LISTED + 1} more"]
    return f"{', '.join(others)} and {last}" if others else last


def _method(summary: Summary) -> Iterator[str]:
    packings, network = summary["packings"], summary["surrogate"]
    order = f"order {summary['order']}, " if isinstance(summary["order"], int) else ""
    cells = f" on each of {packings} packings" if packings > 1 else ""
    yield (
        f"Engine {summary['engine']}, rule {summary['rule']}, {order}{summary['nodes']} nodes{cells}, "
        f"{summary['solves']} homogenizations."
    )
    if summary["rule_chosen"] and (summary["rule"], summary["order"]) != ("gauss", 4):
        yield f"The {summary['rule']} rule was chosen to fit {len(summary['inputs'])} inputs; [uq] can name another."
    if summary["check_solves"]:
        yield f"Checking the expansion between its nodes took {summary['check_solves']} more."
    if summary["resumed_nodes"]:
        yield f"Resumed with {summary['resumed_nodes']} nodes already finished."
    if network:
        yield f"The network trusts {network['trusted_share']:.1%} of the nodes."
    if network and network["network"] == "general" and network["model"] is None:
        yield "It is the general model, as the periodic one does not know this cell."
    if network and network["checks"]:
        yield (
            f"Its stress error at {network['checks']} nodes solved by FFT: "
            f"{network['mean_error']:.2%} on average, {network['max_error']:.2%} at most."
        )
    if network and network["control_variate"]:
        yield (
            f"The {network['network']} network is a control variate: those solves remove its bias, and the error of "
            "each mean includes what they leave."
        )
    elif network and network["corrected"]:
        yield (
            f"The figures are corrected with those solves, which leaves {network['mean_error_corrected']:.2%} "
            "at a node left out of the correction."
        )


def _grid(summary: Summary) -> Iterator[str]:
    grid = summary["grid"]
    if grid is None:
        yield "The grid's error was not measured."
    elif len(grid.get("shapes", ())) > 1:
        shapes = listed(list(dict.fromkeys("x".join(map(str, shape)) for shape in grid["shapes"])))
        work = f"grids of {shapes}, in {grid['solves']} more homogenization{'s' * (grid['solves'] != 1)}"
        if grid["extrapolated"]:
            yield f"All figures are extrapolated to an infinitely fine grid from {work}."
        else:
            yield f"The grid's error is estimated from {work}, and is still in the figures."
        if len(grid["shapes"]) == 2:
            yield "Two grids cannot show whether their trend is steady; grids = 3 in [solver] can."


def _units(summary: Summary) -> Iterator[str]:
    for kind, subject in ("moduli", "Moduli and stresses"), ("conductivity", "Conductivities"):
        if kind in summary["units"]:
            yield f"{subject} are in {summary['units'][kind]}, as are those that the study gives without a unit."


def _risk(risk: Summary) -> str:
    line = (
        f"P({risk['output']} {'<=' if risk['side'] == 'below' else '>'} {risk['limit']:g}) = {risk['probability']:.3g}"
    )
    if risk["method"] == "sampling":
        return f"{line} +- {number(risk['error'], '.2g')}, by rare-event sampling at {risk['evaluations']} points"
    return f"{line}, not resolved" if risk["method"] == "unresolved" else line


def _grid_title(summary: Summary) -> str:
    return "grid error removed" if summary["solver"]["extrapolate"] else "grid error"


def _tabulate(summary: Summary, columns: Mapping[str, tuple[str, str]]) -> Rows:
    """One row per output, and those of the columns that hold a value."""
    bias = (summary["surrogate"] or {}).get("bias") or {}
    rows = {name: row | row["quantiles"] | {"bias": bias.get(name)} for name, row in summary["outputs"].items()}
    used = {
        title: (key, form) for title, (key, form) in columns.items() if any(r[key] is not None for r in rows.values())
    }
    return [
        ["", *used],
        *([name, *(number(row[key], form) for key, form in used.values())] for name, row in rows.items()),
    ]
