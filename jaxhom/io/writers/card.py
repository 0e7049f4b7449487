"""A fully anisotropic material card that Abaqus and CalculiX both read."""

import re
from pathlib import Path

import numpy as np

from jaxhom._base.files import atomic
from jaxhom.io.writers.record import Record

# Their order is 11, 22, 33, 12, 13, 23.
_ORDER = [0, 1, 2, 5, 4, 3]
_PER_LINE = 8


def write(path: Path, record: Record, overwrite: bool) -> None:
    stiffness = np.array(record["stiffness"])[np.ix_(_ORDER, _ORDER)]
    eigenvalues = np.linalg.eigvalsh(stiffness)
    if eigenvalues[0] <= np.finfo(np.float32).eps * eigenvalues[-1]:
        raise ValueError(
            f"Cannot write {path}: the stiffness is singular, as when the solid does not connect across the cell, and "
            "a finite-element material must resist every strain. Give the void a small modulus, or write .json."
        )
    # The upper triangle, column by column. CalculiX reads at most 20 characters of a number.
    numbers = [f"{stiffness[row, column]:.12e}" for column in range(6) for row in range(column + 1)]
    unit = record.get("unit", "the units of the phases' moduli")
    lines = [
        f"** Effective stiffness from jaxhom, in {unit}. Axes 1, 2, 3 are the cell's x, y, z.",
        f"*MATERIAL, NAME={material_name(path)}",
        "*ELASTIC, TYPE=ANISOTROPIC",
        *(", ".join(numbers[start : start + _PER_LINE]) for start in range(0, len(numbers), _PER_LINE)),
    ]
    with atomic(path, overwrite=overwrite) as partial:
        partial.write_text("\n".join(lines) + "\n", encoding="ascii")


def material_name(path: Path) -> str:
    """The file's stem as a label: a letter first, and nothing that a deck would read as syntax."""
    name = re.sub(r"[^A-Za-z0-9]", "_", path.stem).upper()
    # Both programs take some prefixes, such as ABAQUS and USER, to select a user routine.
    is_plain = name[0].isalpha() and not name.startswith(("ABAQUS", "ABQ_", "USER"))
    return (name if is_plain else f"M_{name}")[:80]
