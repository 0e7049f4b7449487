"""A spreadsheet with a row for each phase: a column of labels, and one for each constant."""

import difflib
import re
from pathlib import Path
from typing import NamedTuple

from jaxhom._base.text import decimal_mark
from jaxhom.io.laws import LAW_NAMES
from jaxhom.io.names import NAMES, folded
from jaxhom.io.sheets import Row, cell_of, find_table
from jaxhom.io.tables.phases import VOID, Constants, Phases, add_constant, add_phase, is_void, label_ranges, located
from jaxhom.io.tables.titles import CONDUCTIVITY, Title, is_remark, laws_wanted, read_title, units_of
from jaxhom.io.units import MODULI, known_unit, split_unit

# The titles that a column of labels may have, from the surest to the least sure.
_LABEL_TITLES = (
    re.compile("(?:phase|grain|image|voxel)?labels?|(?:gr[ae]y|voxel|pixel)(?:value|level)s?"),
    re.compile("ids?|phases?|(?:phase|grain|feature|material|mat|label)(?:ids?|no|nr|number|index)|grains?"),
    re.compile("material|index|no|nr|number|value"),
)
_UNIT_TITLE = re.compile("units?(?:of|for)?(.*)|(.*?)units?")
_ANGLE_TITLE = re.compile("phi[12]|euler.*|theta|(?:ply|fib(?:er|re))?(?:angle|orientation|rotation)")


class _Column(NamedTuple):
    place: int
    name: str
    unit: str | None
    unit_column: int | None


def read(path: Path, sheet: str | None = None) -> Phases:
    table = find_table(path, _is_header, "the column 'label' and one for each constant", sheet)
    (header_line, header), *rows = table.rows
    with located(table.at(header_line)):
        titles = [read_title(title) for title in header]
        if rows and _is_row_of_units(rows[0][1], titles):
            titles = [_with_unit(title, cell_of(rows[0][1], index)) for index, title in enumerate(titles)]
            rows = rows[1:]
        columns = _property_columns(titles, rows)
        # A line of text below the table is a remark.
        rows = [(line, row) for line, row in rows if sum(map(bool, row)) > 1 or label_ranges("".join(row))]
        labels = _label_column(titles, rows)
    mark = decimal_mark((split_unit(cell_of(row, c.place))[0] for _, row in rows for c in columns), table.delimiter)
    phases: Phases = {}
    for line, row in rows:
        with located(table.at(line)):
            # A first column without a title is a data frame's index.
            if any(_is_number(cell) and index and not cell_of(header, index) for index, cell in enumerate(row)):
                raise ValueError(
                    "A value stands under no column title. "
                    "If that is a decimal comma, write a point or separate the columns with semicolons."
                )
            add_phase(phases, cell_of(row, labels), _constants(row, columns, mark))
    return phases


def _is_header(row: list[str]) -> bool:
    has_labels = any(_label_rank(re.split(r"[(\[]", cell[:100])[0]) is not None for cell in row)
    return has_labels and any(cell.startswith("NU") or read_title(cell).name for cell in row)


def _label_rank(words: str) -> int | None:
    return next((rank for rank, pattern in enumerate(_LABEL_TITLES) if pattern.fullmatch(folded(words))), None)


def _is_number(cell: str) -> bool:
    return bool(re.fullmatch(r"[-+\d.,eE\s]*\d", split_unit(cell[:100])[0]))


def _is_row_of_units(row: list[str], titles: list[Title]) -> bool:
    cells = [cell_of(row, index) for index, title in enumerate(titles) if title.name and units_of(title.name)]
    has_label = any(label_ranges(cell_of(row, i)) for i, t in enumerate(titles) if _label_rank(t.words) is not None)
    return any(cells) and not has_label and not any(_is_number(cell) and not known_unit(cell) for cell in cells)


def _with_unit(title: Title, text: str) -> Title:
    unit = read_title(f"{title.words} [{text.strip('[]')}]")
    if title.name and title.unit and unit.unit and title.unit != unit.unit:
        raise ValueError(f"{title.name} is in {title.unit} by its title and in {unit.unit} below. Which is right?")
    return title if title.unit else unit._replace(name=unit.name if unit.name == CONDUCTIVITY else title.name)


def _label_column(titles: list[Title], rows: list[Row]) -> int:
    ranks = {index: rank for index, title in enumerate(titles) if (rank := _label_rank(title.words)) is not None}
    # A column "phase" may hold names; one mistyped label must not hand the choice to another column.
    labels = {index: [label_ranges(cell_of(row, index)) for _, row in rows] for index in ranks}
    numbered = [index for index in ranks if any(labels[index])] or list(ranks)
    best = [index for index in numbered if ranks[index] == min(map(ranks.__getitem__, numbered))]
    if any(labels[index] != labels[best[0]] for index in best):
        raise ValueError(
            f"The columns {' and '.join(titles[index].words for index in best)} hold different numbers. "
            "Which is the label that a phase has in the image? Give that column the title 'label'."
        )
    return best[0]


def _property_columns(titles: list[Title], rows: list[Row]) -> list[_Column]:
    named = {index: title.name for index, title in enumerate(titles) if title.name}
    for index, title in enumerate(titles):
        is_further = title.words and index not in named and _label_rank(title.words) is None
        if is_further and not is_remark(title.words) and any(_is_number(cell_of(row, index)) for _, row in rows):
            _require_harmless(title.words, set(named.values()))
    unit_columns = _unit_columns(titles, named)
    # A modulus whose title has no unit is in the one that the others agree on.
    stated = {titles[index].unit for index, name in named.items() if units_of(name) is MODULI} - {None}
    shared = stated.pop() if len(stated) == 1 else None
    columns = []
    for index, name in named.items():
        inherits = units_of(name) is MODULI and index not in unit_columns
        columns.append(
            _Column(index, name, titles[index].unit or (shared if inherits else None), unit_columns.get(index))
        )
    return columns


def _require_harmless(words: str, present: set[str]) -> None:
    """Numbers under an unknown title are left out, unless leaving them out is likely to change the result."""
    known = (*NAMES, CONDUCTIVITY, *LAW_NAMES * laws_wanted.get())
    absent = {name.casefold(): name for name in known if name not in present}
    if close := difflib.get_close_matches(folded(words), absent, n=1, cutoff=0.8):
        raise ValueError(f"{words!r} is not a known property. Did you mean {absent[close[0]]}? If not, rename it.")
    # An entry of the stiffness that is left out counts as 0.
    if "C11" in present and re.fullmatch(r"c(?=.*\d).{1,3}", folded(words)):
        raise ValueError(f"{words!r} is not an entry from C11 to C66. Correct it, or rename the column.")
    if _ANGLE_TITLE.fullmatch(folded(words)) and not present <= {"E", "nu", "K", "G", "lam", CONDUCTIVITY}:
        raise ValueError(
            f"The column {words!r} looks like an orientation, which a table cannot apply. "
            "Give the turned stiffness as C11 to C66, or rename the column."
        )


def _unit_columns(titles: list[Title], named: dict[int, str]) -> dict[int, int]:
    """The column that holds the unit of each property: "E unit", the only "unit", or the next "unit" to its right."""
    found = {i: match[1] or match[2] for i, t in enumerate(titles) if (match := _UNIT_TITLE.fullmatch(folded(t.words)))}
    owners = {index: read_title(subject or "").name for index, subject in found.items()}
    general = [index for index, subject in found.items() if not subject or subject in ("moduli", "modulus")]
    columns = {}
    for index, name in named.items():
        own = [column for column, owner in owners.items() if owner == name]
        beside = general if len(general) == 1 else [column for column in general if column == index + 1]
        if units_of(name) and (own or beside):
            columns[index] = (own or beside)[0]
    return columns


def _constants(row: list[str], columns: list[_Column], mark: str | None) -> Constants:
    filled = [column for column in columns if cell_of(row, column.place)]
    numbers = [column for column in filled if not is_void(row[column.place])]
    is_called_void = len(numbers) < len(filled) or (not filled and any(map(is_void, row)))
    constants: Constants = {}
    for column in numbers:
        add_constant(constants, column.name, row[column.place], _unit(row, column), mark)
    if not is_called_void:
        return constants
    if any(value.number for name, value in constants.items() if units_of(name) is MODULI):
        raise ValueError("The phase is called void, but has a modulus. Which is right? Leave out the other.")
    return VOID | {name: value for name, value in constants.items() if name == CONDUCTIVITY}


def _unit(row: list[str], column: _Column) -> str | None:
    text, units = "" if column.unit_column is None else cell_of(row, column.unit_column), units_of(column.name)
    # One column of units may serve the moduli and leave the conductivity alone, or the reverse.
    if not text or units is None or (known_unit(text) and not units.name(text)):
        return column.unit
    unit = units.require(text)
    if column.unit not in (None, unit):
        raise ValueError(f"{column.name} is in {column.unit} by its title and in {unit} by its row. Which is right?")
    return unit
