"""A result as rows of `quantity,value`: the tensor's entries (C11 to C66, or k11 to k33), then its constants."""

from pathlib import Path
from typing import Any

from jaxhom._base.text import decimal_mark, parse_number, read_rows, write_csv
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
            rows += value.items() if isinstance(value, dict) else [(key, value)]
    write_csv(path, rows, overwrite=overwrite)


def read(path: Path) -> Record:
    delimiter, ((_, header), *rows) = read_rows(path, ["quantity"])
    entries = (dict(zip(map(str.casefold, header), row, strict=False)) for _, row in rows)
    texts = {entry.get("quantity", "").casefold(): entry.get("value", "").casefold() for entry in entries}
    mark = decimal_mark(texts.values(), delimiter)

    def number(name: str) -> float | None:
        try:
            return parse_number(texts[name.casefold()], decimal_mark=mark) if texts.get(name.casefold()) else None
        except ValueError as error:
            raise ValueError(f"{path}: {name}: {error}") from error

    record = {quantity: [list(map(number, names)) for names in _names(quantity)] for quantity in QUANTITIES}
    converged = texts.get("converged", "true") == "true"
    return {**record, "format": texts.get("format"), "version": number("version"), "converged": converged}
