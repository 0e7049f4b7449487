"""An effective tensor with what is derived from it, as plain values that any format can hold."""

import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxhom._base.archive import require_version
from jaxhom.io.units import CONDUCTIVITIES, MODULI
from jaxhom.materials.constants import engineering_constants, isotropic_constants

Record = dict[str, Any]

FORMAT, VERSION = "jaxhom-tensor", 1
QUANTITIES = {"stiffness": (6, 6), "conductivity": (3, 3)}


def record_of(result: Any, *, unit: str | None = None, **facts: Any) -> Record:
    """The entries of a result file for a solver's result, a material or a bare tensor. None stands for NaN and inf.

    `facts` are further entries: numbers, text, and lists and mappings of them. Those that are None are left out. No
    reader depends on them, so they need no new version of the format.
    """
    tensor = np.asarray(next((getattr(result, name) for name in QUANTITIES if hasattr(result, name)), result))
    quantity = next((name for name, shape in QUANTITIES.items() if tensor.shape == shape), None)
    if quantity is None:
        raise ValueError(f"A file takes one 6x6 stiffness or 3x3 conductivity, not an array of shape {tensor.shape}.")
    record: Record = {"format": FORMAT, "version": VERSION, quantity: [[_plain(x) for x in row] for row in tensor]}
    if unit is not None:
        record["unit"] = (MODULI if quantity == "stiffness" else CONDUCTIVITIES).require(unit)
    if quantity == "stiffness":
        with jax.enable_x64(tensor.dtype != np.float32):
            derived: dict[str, Any] = {
                "constants": engineering_constants(tensor),
                "isotropic": isotropic_constants(tensor),
            }
        for key, constants in derived.items():
            record[key] = {name: _plain(value) for name, value in constants._asdict().items()}
    if hasattr(result, "converged"):
        record["converged"] = bool(np.all(result.converged))
    solve = getattr(result, "plain", result)
    if hasattr(solve, "iterations"):
        record["iterations"] = int(np.max(solve.iterations))
        record["error"] = _plain(np.max(solve.error))
    facts = {"grid_error": getattr(result, "grid_error", None)} | facts
    return record | {name: _as_json(value) for name, value in facts.items() if value is not None}


def tensor_of(record: Record, path: Path) -> np.ndarray:
    """The tensor in a record that was read from `path`."""
    if record.get("format") != FORMAT or not isinstance(record.get("version"), int | float):
        raise ValueError(f"{path} is not a result file of jaxhom: it lacks the format {FORMAT!r} or its version.")
    require_version(record["version"], VERSION, path)
    if not record.get("converged", True):
        raise ValueError(f"{path} holds the estimate of a solve that did not converge. Solve again.")
    for quantity, shape in QUANTITIES.items():
        rows = record.get(quantity)
        if (
            isinstance(rows, list)
            and [len(row) if isinstance(row, list) else 0 for row in rows] == [shape[1]] * shape[0]
        ):
            entries = [entry for row in rows for entry in row]
            if all(type(entry) in (int, float) and math.isfinite(entry) for entry in entries):
                return np.array(rows, float)
    raise ValueError(f"{path} holds no complete stiffness or conductivity. Write it again.")


def _as_json(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(name): _as_json(entry) for name, entry in value.items()}
    if value is None or isinstance(value, str):
        return value
    if isinstance(value, list | tuple) or np.ndim(value):
        return [_as_json(entry) for entry in value]
    return _plain(value) if np.asarray(value).dtype.kind == "f" else np.asarray(value).item()


def _plain(value: Any) -> float | None:
    # By way of text, a float32 keeps its own digits and gains no false ones.
    number = float(str(np.asarray(value)[()]))
    return number if math.isfinite(number) else None
