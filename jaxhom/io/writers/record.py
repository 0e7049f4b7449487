"""An effective tensor with what is derived from it, as plain values that any format can hold."""

import math
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxhom.materials.constants import engineering_constants, isotropic_constants

Record = dict[str, Any]

FORMAT, VERSION = "jaxhom-tensor", 1
QUANTITIES = {"stiffness": (6, 6), "conductivity": (3, 3)}


def record_of(result: Any) -> Record:
    """The entries of a result file for a solver's result, a material or a bare tensor. None stands for NaN and inf."""
    tensor = np.asarray(next((getattr(result, name) for name in QUANTITIES if hasattr(result, name)), result))
    quantity = next((name for name, shape in QUANTITIES.items() if tensor.shape == shape), None)
    if quantity is None:
        raise ValueError(f"A file takes one 6x6 stiffness or 3x3 conductivity, not an array of shape {tensor.shape}.")
    record: Record = {"format": FORMAT, "version": VERSION, quantity: [[_plain(x) for x in row] for row in tensor]}
    if quantity == "stiffness":
        with jax.enable_x64(tensor.dtype != np.float32):
            derived: dict[str, Any] = {
                "constants": engineering_constants(tensor),
                "isotropic": isotropic_constants(tensor),
            }
        for key, constants in derived.items():
            record[key] = {name: _plain(value) for name, value in constants._asdict().items()}
    if hasattr(result, "converged"):
        record["converged"] = bool(result.converged)
        record["iterations"] = int(np.max(result.iterations))
        record["error"] = _plain(np.max(result.error))
    return record


def tensor_of(record: Record, path: Path) -> np.ndarray:
    """The tensor in a record that was read from `path`."""
    if record.get("format") != FORMAT or not isinstance(record.get("version"), int | float):
        raise ValueError(f"{path} is not a result file of jaxhom: it lacks the format {FORMAT!r} or its version.")
    if record["version"] > VERSION:
        raise ValueError(
            f"{path} has format version {record['version']:g}; this jaxhom reads up to {VERSION}. Upgrade jaxhom."
        )
    if not record.get("converged", True):
        raise ValueError(f"{path} holds the estimate of a solve that did not converge. Solve again.")
    for quantity, shape in QUANTITIES.items():
        tensor = np.array(record.get(quantity), object)
        if tensor.shape == shape and all(isinstance(entry, int | float) for entry in tensor.flat):
            return tensor.astype(float)
    raise ValueError(f"{path} holds no complete stiffness or conductivity. Write it again.")


def _plain(value: Any) -> float | None:
    # By way of text, a float32 keeps its own digits and gains no false ones.
    number = float(str(np.asarray(value)[()]))
    return number if math.isfinite(number) else None
