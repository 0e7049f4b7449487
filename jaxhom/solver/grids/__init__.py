"""The grid's error: one cell on a ladder of grids, and the limit that its results tend to."""

from jaxhom.solver.grids.extrapolation import Extrapolated, extrapolate, extrapolate_tensor
from jaxhom.solver.grids.ladders import Grid, Ladder
from jaxhom.solver.grids.study import GridStudy, GridWarning, grid_study, ladder

__all__ = [
    "Extrapolated",
    "Grid",
    "GridStudy",
    "GridWarning",
    "Ladder",
    "extrapolate",
    "extrapolate_tensor",
    "grid_study",
    "ladder",
]
