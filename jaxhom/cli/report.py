"""An effective tensor as `jaxhom homogenize` prints it."""

from pathlib import Path

import numpy as np

from jaxhom.cli.images import heading
from jaxhom.io import Image
from jaxhom.io.writers.record import Record


def report(record: Record, file: Path, image: Image) -> str:
    is_stiffness = "stiffness" in record
    tensor = np.array(record["stiffness" if is_stiffness else "conductivity"])
    # Round-off in place of a zero would hide the tensor's symmetry class.
    tensor[tensor**2 < 1e-14 * np.outer(tensor.diagonal(), tensor.diagonal())] = 0
    unit = f" in {record['unit']}" if "unit" in record else ""
    title = f"Stiffness{unit} (Voigt order 11, 22, 33, 23, 13, 12)" if is_stiffness else f"Conductivity{unit}"
    lines = [heading(file, image), "", title, *("".join(f"{entry:13.6g}" for entry in row) for row in tensor)]
    for key, title, per_line in (("constants", "Engineering constants", 3), ("isotropic", "Nearest isotropic", 4)):
        if key in record:
            cells = [f"  {name:<4} {np.nan if value is None else value:<12.6g}" for name, value in record[key].items()]
            lines += ["", title, *("".join(cells[i : i + per_line]).rstrip() for i in range(0, len(cells), per_line))]
    ending = f"Converged in {record['iterations']} iterations, to an estimated relative error of {record['error']:.1e}."
    return "\n".join([*lines, "", ending])
