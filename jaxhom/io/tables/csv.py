"""A spreadsheet with a row for each phase: a column `label`, and one for each constant."""

import re
from pathlib import Path

from jaxhom._base.text import decimal_mark, read_rows
from jaxhom.io.tables.phases import CONDUCTIVITY, Phases, add_phase, located, named_numbers, property_name

_LABEL_COLUMNS = ("label", "id", "phase")


def read(path: Path) -> Phases:
    delimiter, ((header_line, header), *rows) = read_rows(path, _LABEL_COLUMNS)
    folded = [title.casefold() for title in header]
    label_column = next(folded.index(title) for title in _LABEL_COLUMNS if title in folded)
    with located(f"{path}, line {header_line}"):
        columns = _property_columns(header, [row for _, row in rows])
    for line, row in rows:
        # A first column without a title is a data frame's index.
        if any(cell and (index >= len(header) or (index and not header[index])) for index, cell in enumerate(row)):
            raise ValueError(
                f"{path}, line {line} has a value under no column title. "
                "If that is a decimal comma, write a point or separate the columns with semicolons."
            )
    entries = [[(name, row[i]) for i, name in columns.items() if i < len(row) and row[i]] for _, row in rows]
    mark = decimal_mark((value for row in entries for _, value in row), delimiter)
    phases: Phases = {}
    for (line, row), constants in zip(rows, entries, strict=True):
        with located(f"{path}, line {line}"):
            add_phase(phases, row[label_column] if label_column < len(row) else "", named_numbers(constants, mark))
    return phases


def _property_columns(header: list[str], rows: list[list[str]]) -> dict[int, str]:
    """The property in each column that holds one. A title may end in a unit, as in "E (GPa)"."""
    columns, units = {}, set()
    for index, title in enumerate(header):
        bare, *unit = re.split(r"\s*[(\[]", title, maxsplit=1)
        has_numbers = any(re.fullmatch(r"[-+\d.,eE\s]*\d", cell) for row in rows for cell in row[index : index + 1])
        try:
            name = property_name(bare) if bare and bare.casefold() not in _LABEL_COLUMNS else None
        except ValueError:
            if has_numbers:
                raise
            continue  # Text under an unknown title is a remark; numbers there may be a misspelt constant.
        if name is not None:
            columns[index] = name
            if unit and name != CONDUCTIVITY and not name.startswith("nu"):
                units.add(unit[0].rstrip(")] ").casefold())
    if len(units) > 1:
        raise ValueError(f"The moduli are in different units ({', '.join(sorted(units))}). Convert them to one.")
    return columns
