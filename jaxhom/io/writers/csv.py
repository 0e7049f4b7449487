"""A result as rows of `quantity,value`: the tensor's entries (C11 to C66, or k11 to k33), then its constants."""

import re
from pathlib import Path
from typing import Any

from jaxhom._base.text import decimal_mark, parse_number, write_csv
from jaxhom.io.sheets import find_table
from jaxhom.io.writers.record import QUANTITIES, Record

_SYMBOLS = {"stiffness": "C", "conductivity": "k"}


def _names(quantity: str) -> list[list[str]]:
    indices = range(1, QUANTITIES[quantity][0] + 1)
    return [[f"{_SYMBOLS[quantity]}{i}{j}" for j in indices] for i in indices]


def write(path: Path, record: Record, overwrite: bool) -> None:
    rows: list[tuple[str, Any]] = [("quantity", "value")]
    for key, value in record.items():
        if key in QUANTITIES:
            for names, entries in zip(_names(key), value, strict=True):
                rows += zip(names, entries, strict=True)
        else:
            rows += value.items() if key in ("constants", "isotropic") else _flat(key, value)
    write_csv(path, rows, overwrite=overwrite)


def _flat(key: str, value: Any) -> list[tuple[str, Any]]:
    """A row for each value within `value`, named by its path, such as warnings.1."""
    if not isinstance(value, dict | list):
        return [(key, value)]
    entries = value.items() if isinstance(value, dict) else enumerate(value, 1)
    return [row for name, entry in entries for row in _flat(f"{key}.{name}", entry)]


def read(path: Path) -> Record:
    table = find_table(path, lambda row: "quantity" in map(str.casefold, row), "the column 'quantity'")
    (_, header), *rows = table.rows
    entries = (dict(zip(map(str.casefold, header), row, strict=False)) for _, row in rows)
    texts = {entry.get("quantity", "").casefold(): entry.get("value", "").casefold() for entry in entries}
    numbers = (text for text in texts.values() if not re.search("[a-df-z]", text))
    mark = decimal_mark(numbers, table.delimiter)

    def number(name: str) -> float | None:
        try:
            return parse_number(texts[name.casefold()], decimal_mark=mark) if texts.get(name.casefold()) else None
        except ValueError as error:
            raise ValueError(f"{path}: {name}: {error}") from error

    record = {quantity: [list(map(number, names)) for names in _names(quantity)] for quantity in QUANTITIES}
    converged = texts.get("converged", "true") == "true"
    return {**record, "format": texts.get("format"), "version": number("version"), "converged": converged}
