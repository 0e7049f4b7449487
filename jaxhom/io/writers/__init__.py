"""Files of an effective tensor. A format is one `write(path, result, overwrite)` and one line in `_WRITERS`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxhom._base.files import PathLike, refuse_overwrite
from jaxhom.io.units import MODULI
from jaxhom.io.writers import card, csv, curves, json, plots
from jaxhom.io.writers.record import Record, record_of, tensor_of

_WRITERS: dict[str, Callable[[Path, Record, bool], None]] = {
    ".json": json.write,
    ".csv": csv.write,
    ".inp": card.write,
    **dict.fromkeys(plots.SUFFIXES, plots.plot_youngs_modulus),
}
_STORED: dict[str, Callable[[Path], Record]] = {".json": json.read, ".csv": csv.read}


def write(path: PathLike, result: Any, *, unit: str | None = None, overwrite: bool = False) -> None:
    """Write the result of `jh.homogenize` or `jh.conductivity`, or a bare tensor, in the format of the suffix.

    .json and .csv hold the tensor and its constants. For a stiffness, .inp is a material card for Abaqus and
    CalculiX, named after the file, and .png, .svg or .pdf is a plot of Young's modulus by direction.
    The file names the `unit` that the phases were given in, such as "GPa". Nothing is converted.
    Of a result of `jh.simulate`, .csv is the table of its steps and a picture is its curve.
    """
    if hasattr(result, "failed_step"):
        if Path(path).suffix.lower() == ".inp":
            raise ValueError(f"Cannot write {path}: a hardening card needs the cell's stiffness. Use jaxhom simulate.")
        return curves.write_curves(Path(path), [result], unit=unit and MODULI.require(unit), overwrite=overwrite)
    write_record(Path(path), record_of(result, unit=unit), overwrite=overwrite)


def write_record(path: Path, record: Record, *, overwrite: bool) -> None:
    check_target(path, is_stiffness="stiffness" in record, overwrite=overwrite)
    if path.suffix.lower() not in _STORED and not (record.get("converged", True) and _is_finite(record)):
        raise ValueError(f"The solve did not converge, and {path} has no place to say so. Write .json or .csv.")
    _WRITERS[path.suffix.lower()](path, record, overwrite)


def check_target(path: Path, *, is_stiffness: bool, overwrite: bool) -> None:
    """Raise if `write` would refuse `path`, which is worth knowing before a long solve."""
    suffixes = _WRITERS if is_stiffness else _STORED
    if path.suffix.lower() not in suffixes:
        quantity = "stiffness" if is_stiffness else "conductivity"
        raise ValueError(f"Cannot write a {quantity} to {path}. End the name in one of {' '.join(suffixes)}.")
    refuse_overwrite(path, overwrite)


def read_tensor(path: PathLike) -> np.ndarray:
    """The stiffness or conductivity in a .json or .csv from `write`. A stiffness serves as a material."""
    path = Path(path)
    if path.suffix.lower() not in _STORED:
        raise ValueError(f"{path} is not a result file. Their names end in {' or '.join(_STORED)}.")
    return tensor_of(_STORED[path.suffix.lower()](path), path)


def _is_finite(record: Record) -> bool:
    return bool(np.isfinite(np.array(record["stiffness"], float)).all())
