"""A result as one JSON object."""

import json
import re
from pathlib import Path

from jaxhom._base.files import atomic
from jaxhom._base.text import read_json
from jaxhom.io.writers.record import Record


def as_text(record: Record) -> str:
    """Strict JSON, with each row of numbers on one line."""
    text = json.dumps(record, indent=2, allow_nan=False)
    return re.sub(r'\[\n\s*([^][{}"]*?)\n\s*\]', lambda row: f"[{' '.join(row[1].split())}]", text)


def write(path: Path, record: Record, overwrite: bool) -> None:
    with atomic(path, overwrite=overwrite) as partial:
        partial.write_text(as_text(record) + "\n", encoding="utf-8")


def read(path: Path) -> Record:
    return read_json(path)
