"""How far a network is from the solver."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhom.materials.phases import Isotropic
from jaxhom.surrogate.data.dataset import Dataset
from jaxhom.surrogate.model import Model
from jaxhom.surrogate.prediction import predict


class Errors(NamedTuple):
    """The `stress_error` of each label of a family, and whether the prediction was trusted."""

    error: np.ndarray
    trusted: np.ndarray


def stress_error(predicted: Any, true: Any) -> Any:
    """|predicted - true| / |true| of the stress vector, averaged over the six unit strains."""
    # The tiny term keeps the root differentiable where a prediction is exact.
    size = (true**2).sum(-2)
    return ((((predicted - true) ** 2).sum(-2) / (size + (size == 0) * 1e-12) + 1e-16) ** 0.5).mean(-1)


@jax.jit
def _predict_pair(net: Model, cell: Any, moduli: Any) -> Any:
    return predict(net, cell, Isotropic(*moduli.T))


def evaluate(net: Model, dataset: Dataset) -> dict[str, Errors]:
    """The errors of `net` on each family of `dataset`."""
    rows: dict[str, list[tuple[float, bool]]] = {family: [] for family in dataset.families}
    for sample in dataset.samples:
        for moduli, true in zip(sample.moduli, sample.stiffness, strict=True):
            stiffness, trusted = jax.device_get(_predict_pair(net, sample.cell.astype(np.float32), moduli))
            rows[sample.family].append((stress_error(stiffness, true), trusted))
    return {family: Errors(*map(np.array, zip(*pairs, strict=True))) for family, pairs in rows.items()}
