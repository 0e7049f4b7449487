"""From the outputs at the nodes of each packing to their statistics."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxhom._base.display import Table, readable
from jaxhom.uq.expansion import Expansion, project
from jaxhom.uq.rules import Rule
from jaxhom.uq.sampling import Design, Sample
from jaxhom.uq.statistics import Statistics

# From this many on, each packing is evaluated at its own share of the draws, and not at all of them.
_MANY_PACKINGS = 32


@readable
class Total(Statistics):
    """The distribution of the outputs over both the inputs and the packings.

    Its variance is that of the mean over packings, as the inputs vary, plus the mean variance between packings.
    """

    _REMEDY = "Raise the order, or put the limit in the study's [limits], which samples a rare event."

    def __init__(self, parametric: Expansion | Sample, each: Statistics, packings: int) -> None:
        self.parametric, self._layout = parametric, parametric._layout
        if packings >= _MANY_PACKINGS and isinstance(each, Expansion) and isinstance(parametric, Expansion):
            average, draws = parametric._draws()[..., None], each._draws_in_turn(packings, parametric)[..., None]
        else:
            draws = np.asarray(each._draws(), float).reshape(-1, self._layout.size, packings)
            average = draws.mean(axis=-1, keepdims=True)
        # A few packings lie closer to their own mean than to the true one, by this factor.
        scatter = (draws - average) * np.sqrt(packings / max(packings - 1, 1))
        self._scatter = scatter.swapaxes(1, 2).reshape(-1, draws.shape[1])
        self._table = (average + scatter).swapaxes(1, 2).reshape(-1, draws.shape[1])
        self.scatter = self._layout.unpack(np.sqrt(np.mean(self._scatter**2, axis=0)))
        self.mean, self.packing_means = jax.device_get((parametric.mean, each.mean))
        self.std = jax.tree.map(np.hypot, jax.device_get(parametric.std), self.scatter)

    def _shown(self) -> Table:
        return self._table_of("Distribution over inputs and packings", {"mean": (self.mean, 6), "std": (self.std, 4)})

    def _deviations(self) -> Any:
        return np.vstack([self.parametric._deviations(), self._scatter / np.sqrt(len(self._scatter))])

    def _draws(self) -> Float[np.ndarray, "draws outputs"]:
        return self._table

    def _misfit(self, column: int, values: np.ndarray, upper: np.ndarray) -> np.ndarray:
        return self.parametric._misfit(column, values, upper)


def analyze(nodes: Rule | Design, outputs: Mapping[str, Float[np.ndarray, "packings points"]], count: int) -> Total:
    """The statistics of `outputs`, whose first `count` points are the nodes and whose others are the rule's checks."""

    def statistics(values: Mapping[str, np.ndarray]) -> Expansion | Sample:
        at_nodes, at_checks = ({name: own[rows] for name, own in values.items()} for rows in np.s_[:count, count:])
        return project(nodes, at_nodes, at_checks) if isinstance(nodes, Rule) else Sample(nodes, at_nodes)

    parametric = statistics({name: values.mean(axis=0) for name, values in outputs.items()})
    packings = len(next(iter(outputs.values())))
    each = statistics({name: values.T for name, values in outputs.items()}) if packings > 1 else parametric
    return Total(parametric, each, packings)
