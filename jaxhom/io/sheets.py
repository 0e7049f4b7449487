"""Rows of cells from a spreadsheet: an .xlsx workbook, or a text export with any usual delimiter."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from jaxhom._base.limits import MAX_TEXT_BYTES, require_at_most, require_small_zip
from jaxhom._base.text import read_text
from jaxhom.io.units import known_unit

WORKBOOKS = (".xlsx", ".xlsm")
_MAX_BYTES = 2**26
_MAX_CELLS = 5 * 10**6
_DELIMITERS = ",;\t| "
_BLANKS = ("", "-", "--", "\u2013", "\u2014", "n/a", "na", "n.a.")
# East Asian keyboards type wide forms of digits, signs and brackets.
_FULL_WIDTH = {0xFEE0 + code: code for code in range(0x21, 0x7F)}

Row = tuple[int, list[str]]


class Sheet(NamedTuple):
    """Each row's number and trimmed cells, without empty rows and comments (#). A workbook's delimiter is ""."""

    name: str
    place: str
    delimiter: str
    rows: list[Row]

    def at(self, number: int) -> str:
        return f"{self.place}, {'line' if self.delimiter else 'row'} {number}"


def cell_of(row: list[str], column: int) -> str:
    """The text of a cell, or "" if it is absent or only marks that there is no value."""
    text = row[column] if column < len(row) else ""
    return "" if text.casefold() in _BLANKS else text


def readings(path: Path, name: str | None = None) -> Iterator[Sheet]:
    """A workbook's sheets, or its sheet `name`; or a text file, split by each delimiter in turn."""
    if path.suffix.lower() in WORKBOOKS:
        yield from _workbook(path, name)
        return
    if name is not None:
        raise ValueError(f"{path} is not a workbook, so it has no sheet {name!r}. Leave out --sheet (sheet=).")
    text = read_text(path, _MAX_BYTES)
    for delimiter in _DELIMITERS:
        require_at_most(f"{path} has", text.count(delimiter) + text.count("\n"), _MAX_CELLS, "cells")
        reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
        try:
            rows = [(reader.line_num, row) for row in reader]
        except csv.Error as error:
            raise ValueError(f"{path}, line {reader.line_num} is not valid CSV: {error}.") from error
        yield Sheet("", str(path), delimiter, _filled(rows))


def find_table(path: Path, is_header: Callable[[list[str]], bool], needs: str, name: str | None = None) -> Sheet:
    """The rows from the first that `is_header`, without its repeats. That row also tells a text file's delimiter."""
    found = []
    for sheet in readings(path, name):
        start = next((i for i, (_, row) in enumerate(sheet.rows) if sum(map(bool, row)) > 1 and is_header(row)), None)
        if start is not None:
            header = sheet.rows[start]
            found.append(sheet._replace(rows=[header, *(row for row in sheet.rows[start:] if row[1] != header[1])]))
            if sheet.delimiter:
                break
    if not found:
        split = "" if path.suffix.lower() in WORKBOOKS else ", split by commas, semicolons or tabs"
        raise ValueError(f"{path} needs a header row with {needs}{split}.")
    return only_sheet(path, found)


def only_sheet(path: Path, sheets: list[Sheet]) -> Sheet:
    if len(sheets) > 1:
        names = ", ".join(sheet.name for sheet in sheets[:20])
        raise ValueError(
            f"{path} has such a table on the sheets {names}. Which is meant? Name it with --sheet (sheet=)."
        )
    return sheets[0]


def _filled(rows: list[Row]) -> list[Row]:
    trimmed = ((number, [cell.strip().translate(_FULL_WIDTH) for cell in row]) for number, row in rows)
    filled = ((number, row) for number, row in trimmed if any(cell.casefold() not in _BLANKS for cell in row))
    return [(number, row) for number, row in filled if not row[0].startswith("#")]


def _workbook(path: Path, name: str | None) -> list[Sheet]:
    import openpyxl

    with path.open("rb") as stream, warnings.catch_warnings():
        warnings.simplefilter("ignore")  # They are about styles and extensions, which hold no values.
        try:
            require_small_zip(zipfile.ZipFile(stream), "it", MAX_TEXT_BYTES)
            # One reading has the values that were last computed; the other tells formulas from empty cells.
            values, typed = (openpyxl.load_workbook(stream, read_only=True, data_only=only) for only in (True, False))
            titles = [page.title for page in values.worksheets]
            visible = [page.title for page in values.worksheets if page.sheet_state == "visible"]
            chosen = visible if name is None else [title for title in titles if title.casefold() == name.casefold()]
            sheets, cells = [], 0
            for title in chosen:
                rows = []
                for number, pairs in enumerate(_cell_pairs(values[title], typed[title]), 1):
                    require_at_most("it has", cells := cells + len(pairs) + 1, _MAX_CELLS, "cells")
                    rows.append((number, [_text(*pair) for pair in pairs]))
                sheets.append(Sheet(title, f"{path}, sheet {title}", "", _filled(rows)))
        except MemoryError:
            raise
        except Exception as error:  # zipfile, the XML parser and openpyxl each have their own exceptions.
            cause = " ".join(str(error).split())[:200].rstrip(".")
            raise ValueError(f"{path} cannot be read as a workbook ({cause}). Save it as .xlsx or .csv.") from error
    if not sheets:
        raise ValueError(f"{path} has no sheet {name!r}. Its sheets are {', '.join(titles[:20])}.")
    return sheets


def _cell_pairs(values: Any, typed: Any) -> Iterator[list[tuple[Any, Any]]]:
    for page in values, typed:
        page.reset_dimensions()  # Some programs state a wrong size, at which the reader would stop.
    for rows in zip(values.iter_rows(), typed.iter_rows(), strict=True):
        yield list(zip(*rows, strict=True))


def _text(cell: Any, typed: Any) -> str:
    value = cell.value
    if value is None:
        is_computed = typed.value is None or cell.data_type in ("s", "str")
        return "" if is_computed else "a formula that no spreadsheet has computed and saved"
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    # A fourth decimal keeps a stored 3.101 from looking like 3101 with its thousands grouped.
    number = re.sub(r"\.\d{3}$", r"\g<0>0", repr(value))
    shown = known_unit(re.sub(r'^[#0.,\s]*(?:E\+0+)?|["\\]', "", cell.number_format.removeprefix("General")))
    return f"{number} {shown}" if shown else number
