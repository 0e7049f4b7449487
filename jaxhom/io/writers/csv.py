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
    texts = {row[0].casefold(): row[1] for _, row in read_rows(path, ["quantity"])[1:] if len(row) > 1 and row[1]}
    record: Record = {"format": texts.pop("format", "").casefold()}
    record["converged"] = texts.pop("converged", "true").casefold() == "true"
    mark = decimal_mark(texts.values())
    try:
        numbers = {name: parse_number(text, decimal_mark=mark) for name, text in texts.items()}
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    for quantity in QUANTITIES:
        record[quantity] = [[numbers.get(name.casefold()) for name in names] for names in _names(quantity)]
    return {**record, "version": numbers.get("version")}
