"""An effective tensor as `jaxhom homogenize` prints it."""

import textwrap
from pathlib import Path

import numpy as np

from jaxhom.cli.images import heading
from jaxhom.io import Image
from jaxhom.io.writers.record import Record

_FACES = {
    "periodic": "The cell is taken as periodic.",
    "mirror": "The cell is mirrored in its faces, which makes the tensor orthotropic on x, y and z.",
    "affine": "The faces are held to the mean strain, which gives an upper bound.",
}


def report(record: Record, file: Path, image: Image) -> str:
    is_stiffness, grid = "stiffness" in record, record.get("grid_study")
    tensor = np.array(record["stiffness" if is_stiffness else "conductivity"])
    # Round-off in place of a zero would hide the tensor's symmetry class.
    tensor[tensor**2 < 1e-14 * np.outer(tensor.diagonal(), tensor.diagonal())] = 0
    unit = f" in {record['unit']}" if "unit" in record else ""
    title = f"Stiffness{unit} (Voigt order 11, 22, 33, 23, 13, 12)" if is_stiffness else f"Conductivity{unit}"
    lines = [heading(file, image), "", title + ", extrapolated to fine voxels" * bool(grid), *_rows(tensor)]
    for key, title, per_line in (("constants", "Engineering constants", 3), ("isotropic", "Nearest isotropic", 4)):
        if key in record:
            lines += ["", title, *_named(record[key], per_line)]
    if grid:
        plain = _named(grid["constants"], 3) if is_stiffness else _rows(np.array(grid["conductivity"]))
        lines += ["", "On the voxels as they are", *plain]
    limits = [_on_engine(record), _on_grid(record), _FACES[record["boundary"]], *record.get("warnings", [])]
    items = (
        textwrap.fill(text, 100, initial_indent="- ", subsequent_indent="  ", break_on_hyphens=False) for text in limits
    )
    return "\n".join([*lines, "", "What limits these numbers", *items])


def _on_engine(record: Record) -> str:
    if "iterations" in record:
        return (
            f"Converged in {record['iterations']} iterations, to an estimated relative error of {record['error']:.1e}."
        )
    if record["error"] is None or record["error"] >= 1:
        return "This is a network's estimate, whose error is unknown."
    share = f"{100 * record['error']:.2g} %"
    return f"This is a network's estimate. Nine times in ten, E and G are within {share} of the solver's."


def _on_grid(record: Record) -> str:
    if "grid_study" not in record:
        return "The grid's own error is not part of that, and is often several percent. --grid-study measures it."
    grid = record["grid_study"]
    doubt = f", which is itself uncertain by about {100 * grid['uncertainty']:.2g} %" * (grid["uncertainty"] > 0)
    return f"Grid error: the plain solve is {100 * record['grid_error']:.2g} % from the limit{doubt}."


def _rows(tensor: np.ndarray) -> list[str]:
    return ["".join(f"{entry:13.6g}" for entry in row) for row in tensor]


def _named(constants: dict[str, float | None], per_line: int) -> list[str]:
    cells = [f"  {name:<4} {np.nan if value is None else value:<12.6g}" for name, value in constants.items()]
    return ["".join(cells[i : i + per_line]).rstrip() for i in range(0, len(cells), per_line)]
