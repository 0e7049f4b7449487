"""What running a study returns."""

from dataclasses import dataclass
from html import escape
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxhom.study.report.text import facts, statistics
from jaxhom.uq import Expansion, Sample
from jaxhom.uq.statistics import Statistics


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """What a study found. Its outputs go by name: E1 to nu23, E and nu, and any k1, alpha1 or stresses."""

    summary: dict[str, Any]
    """The content of summary.json."""
    total: Statistics
    """The outputs over inputs and packings: `mean`, `std`, `covariance`, `skewness`, `quantile`, `cdf`, `pdf`."""
    parametric: Expansion | Sample
    """The outputs' mean over the packings, as a function of the inputs."""
    points: dict[str, np.ndarray]
    """The value of each input at each node."""
    stiffness: Float[np.ndarray, "packings nodes 6 6"] | None
    """Like the next two, None if the phases do not give that property."""
    files: tuple[Path, ...]
    """What was written."""
    conductivity: Float[np.ndarray, "packings nodes 3 3"] | None = None
    expansion: Float[np.ndarray, "packings nodes 6"] | None = None

    def __repr__(self) -> str:
        return "\n".join([statistics(self.summary).text(), *self._remarks])

    def _repr_html_(self) -> str:
        return statistics(self.summary).html() + "".join(f"<p>{escape(line)}</p>" for line in self._remarks)

    @property
    def _remarks(self) -> list[str]:
        return [*facts(self.summary), *(f"Warning: {warning}" for warning in self.summary["warnings"])]
