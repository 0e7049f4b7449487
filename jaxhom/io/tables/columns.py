"""One column of numbers from a spreadsheet, such as measured values of a modulus."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

from jaxhom._base.files import PathLike
from jaxhom._base.text import decimal_mark, parse_number
from jaxhom.io.names import folded
from jaxhom.io.sheets import WORKBOOKS, Row, Sheet, cell_of, only_sheet, readings
from jaxhom.io.tables.phases import located
from jaxhom.io.tables.titles import Title, read_title
from jaxhom.io.units import CONDUCTIVITIES, MODULI, known_unit, split_unit

_SUMMARY = re.compile(
    "mean|average|avg|median|min(?:imum)?|max(?:imum)?|sum|total|sd|std(?:dev)?|standarddeviation|cov?"
)
_COUNTER = re.compile("(?:specimen|sample|test|run|batch)?(?:id|no|nr|number|index)?")


class Column(NamedTuple):
    values: np.ndarray
    unit: str | None
    title: str


def read_column(path: PathLike, column: str | int | None = None, *, sheet: str | None = None) -> Column:
    """The numbers under the title `column`, in the column of that number from 1, or in the only column of numbers.

    Empty cells and rows that summarize the others (mean, std) are left out. Values in several units get the largest.
    """
    table = _table(Path(path), column, sheet)
    start = next(index for index, (_, row) in enumerate(table.rows) if _is_data(row))
    titles = _titles([row for _, row in table.rows[:start]], max(len(row) for _, row in table.rows[start:]))
    rows = [(line, row) for line, row in table.rows[start:] if not any(_SUMMARY.fullmatch(folded(c)) for c in row)]
    with located(table.place):
        index = _choose(titles, rows, column)
    unit_column = next((i for i in range(index + 1, len(titles)) if folded(titles[i].words) in ("unit", "units")), None)
    cells = [(line, row, *split_unit(cell_of(row, index))) for line, row in rows if cell_of(row, index)]
    mark = decimal_mark((number for _, _, number, _ in cells), table.delimiter)
    numbers, units = [], []
    for line, row, number, unit in cells:
        with located(table.at(line)):
            numbers.append(parse_number(number, decimal_mark=mark))
            unit = unit or ("" if unit_column is None else cell_of(row, unit_column)) or titles[index].unit or ""
            units.append(known_unit(unit) or unit or None)
    with located(table.place):
        return Column(*_in_one_unit(numbers, units), titles[index].words)


def _is_number(cell: str) -> bool:
    number, unit = split_unit(cell[:100])
    is_plain = re.fullmatch(r"[-+\u2212]?[.,]?\d[\d.,'\u2019\s]*(?:[eE][-+]?\d+)?", number)
    return bool(is_plain) and (unit in ("", "%") or known_unit(unit) is not None)


def _is_data(row: list[str]) -> bool:
    return any(map(_is_number, row))


def _table(path: Path, column: str | int | None, name: str | None) -> Sheet:
    """The sheet that has the column, or the text split by the delimiter that it uses."""
    sheets = [sheet for sheet in readings(path, name) if any(_is_data(row) for _, row in sheet.rows)]
    if not sheets:
        raise ValueError(f"{path} holds no numbers.")
    if isinstance(column, str):
        sheets = [cut for sheet in sheets if (cut := _from_title(sheet, column))] or sheets[:1]
    if path.suffix.lower() in WORKBOOKS:
        return only_sheet(path, sheets)
    split = {sheet.delimiter: sheet for sheet in sheets if any(len(row) > 1 and _is_data(row) for _, row in sheet.rows)}
    if chosen := next((split[delimiter] for delimiter in "\t;|" if delimiter in split), None):
        return chosen
    if "," not in split:
        has_units = " " in split and any(known_unit(row[-1]) for _, row in split[" "].rows if _is_data(row))
        return split[" "] if " " in split and not has_units else sheets[0]
    rows = split[","].rows
    has_titles = any(len(row) > 1 and not _is_data(row) for _, row in rows)
    if has_titles or not all(re.fullmatch(r"-?\d+(,\d+)?", ",".join(row)) for _, row in rows if _is_data(row)):
        return split[","]
    if _is_data(rows[0][1]):
        raise ValueError(f"{path} may hold two columns, or one with decimal commas. Give each column a title.")
    return split[","]._replace(delimiter=";", rows=[(line, [",".join(row)]) for line, row in rows])


def _from_title(sheet: Sheet, wanted: str) -> Sheet | None:
    """The sheet from the row with the title `wanted`, as the lines above it may hold numbers of their own."""
    for start, (_, row) in enumerate(sheet.rows):
        if not _is_data(row) and _matches([read_title(cell) for cell in row], wanted):
            rows = sheet.rows[start:]
            return sheet._replace(rows=rows) if any(_is_data(row) for _, row in rows) else None
    return None


def _titles(above: list[list[str]], width: int) -> list[Title]:
    units = above.pop() if len(above) > 1 and any(map(known_unit, above[-1])) else []
    header = above[-1] if above else []
    titles = [read_title(cell_of(header, index)) for index in range(max(width, len(header)))]
    return [title._replace(unit=title.unit or known_unit(cell_of(units, i))) for i, title in enumerate(titles)]


def _matches(titles: list[Title], wanted: str) -> list[int]:
    asked = read_title(wanted)
    tests = (
        lambda title: (title.words, title.unit) == (asked.words, asked.unit),
        lambda title: folded(title.words) == folded(asked.words),
        lambda title: title.name is not None and title.name == asked.name,
    )
    return next(filter(None, ([i for i, title in enumerate(titles) if test(title)] for test in tests)), [])


def _choose(titles: list[Title], rows: list[Row], column: str | int | None) -> int:
    numeric = sorted({index for _, row in rows for index, cell in enumerate(row) if _is_number(cell)})
    if isinstance(column, str):
        matches = _matches(titles, column)
    elif column is not None:
        matches = [column - 1]
    else:
        has_titles = any(title.words for title in titles)
        matches = [i for i in numeric if not (has_titles and _COUNTER.fullmatch(folded(titles[i].words)))] or numeric
    matches = [index for index in matches if index in numeric]
    if len(matches) != 1:
        listed = ", ".join(f"{index + 1} {titles[index].words}".strip() for index in (matches or numeric)[:20])
        problem = "Several columns fit" if matches else f"There is no column {column!r} of numbers"
        raise ValueError(f"{problem}. Choose one by its title or number from: {listed}.")
    return matches[0]


def _in_one_unit(numbers: list[float], units: list[str | None]) -> tuple[np.ndarray, str | None]:
    if len(set(units)) == 1:
        return np.array(numbers), units[0]
    if None in units:
        raise ValueError("Some values have a unit and others have none. Which unit are those in? Add it.")
    kind = CONDUCTIVITIES if units[0] in CONDUCTIVITIES.sizes else MODULI
    common = str(kind.common(units))
    return np.array([kind.convert(x, str(unit), common) for x, unit in zip(numbers, units, strict=True)]), common
