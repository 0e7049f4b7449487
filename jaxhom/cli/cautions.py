"""What limits the constants of a scan, beyond the solver's error."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxhom.solver.scans import load_paths, mismatched_faces

# A smaller share of the solid is not worth a line.
_LEAST_SHARE = 5e-5


def on_cell(cell: np.ndarray, properties: Mapping[int, Any], boundary: str) -> list[str]:
    solid = solid_of(cell, properties)
    return (on_faces(cell) if boundary == "periodic" else []) + ([] if solid is None else on_solid(solid, boundary))


def on_faces(cell: np.ndarray) -> list[str]:
    """For a cell that is taken as periodic."""
    seams = mismatched_faces(cell)
    if not seams:
        return []
    across, within = np.mean([seam[1:] for seam in seams], 0)
    return [
        f"Opposite faces do not match along {_listed(seam.axis for seam in seams)}: {_percent(across)} of their "
        f"voxels differ, against {_percent(within)} between neighboring slices. Taken as periodic, such a cell comes "
        "out too soft. Use --boundary mirror."
    ]


def on_solid(solid: np.ndarray, boundary: str, name: str = "the solid") -> list[str]:
    loose, edges, cut = load_paths(solid, boundary)
    if loose == 1:
        return [f"No piece of {name} crosses the cell, so it carries no load."]
    remarks = [f"No path through {name} crosses the cell along {_listed(cut)}."] if cut else []
    if loose >= _LEAST_SHARE:
        remarks.append(f"{_percent(loose)} of {name} is loose and carries no load.")
    if edges >= _LEAST_SHARE:
        remarks.append(f"{_percent(edges)} of {name} hangs on by voxels' edges or corners, which the grid overrates.")
    return remarks


def solid_of(cell: np.ndarray, properties: Mapping[int, Any]) -> np.ndarray | None:
    """The voxels that hold some solid; None if no phase is a void."""
    voids = [label for label, value in properties.items() if not np.any(getattr(value, "stiffness", value))]
    return ~np.isin(cell, voids) if voids else None


def on_threshold(gray: np.ndarray, labels: np.ndarray) -> list[str]:
    """How much of the cell changes sides when each threshold moves a little."""
    remarks = []
    for upper in range(1, int(labels.max()) + 1):
        below, above = gray[labels == upper - 1], gray[labels == upper]
        if below.size and above.size:
            level, shift = (float(below.max()) + float(above.min())) / 2, 0.1 * (above.mean() - below.mean())
            less, share, more = (np.mean(gray >= level + sign * shift) for sign in (1, 0, -1))
            if more > less:
                remarks.append(
                    f"{_percent(share)} of the voxels lie above the threshold. Moving it by {shift:.3g}, a tenth of "
                    f"the step between the two phases' mean gray values, gives {_percent(less)} to {_percent(more)}."
                )
    return remarks


def _percent(share: float) -> str:
    return f"{100 * share:.3g} %"


def _listed(axes: Any) -> str:
    *others, last = axes
    return f"{', '.join(others)} and {last}" if others else last
