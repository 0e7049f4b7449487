"""Monte Carlo and quasi-Monte Carlo estimates, with their standard errors."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom._base.display import Table, readable
from jaxhom.uq.arrays import compute, detach, namespace, normalize, root
from jaxhom.uq.inputs import Correlation, Inputs, joint, sobol_scores
from jaxhom.uq.models import Model, Runner
from jaxhom.uq.outputs import Layout, tabulate_outputs
from jaxhom.uq.projections import Values
from jaxhom.uq.rules import whole_number
from jaxhom.uq.statistics import Statistics

# One Sobol sequence cannot tell its own error; the scatter between independently scrambled ones can.
_SCRAMBLES = 16


@dataclass(frozen=True, eq=False)
class Design:
    """Points in consecutive, equally large groups that are independent of each other."""

    points: dict[str, np.ndarray]
    groups: int


@readable
class Sample(Statistics):
    """A model's outputs at random inputs. `monte_carlo` returns one."""

    def __init__(self, design: Design, outputs: Any) -> None:
        self.points = design.points
        """The values of each input that varies."""
        self.outputs = outputs
        """The model's outputs, with one row per point."""
        self._layout, self._table = tabulate_outputs(outputs, design.points)
        self.evaluations = len(self._table)
        """The number of points."""
        self.mean, self.std, mean_error, std_error = compute(
            partial(_moments, self._layout, design.groups), self._table
        )
        self.mean_error = mean_error
        """The standard error of `mean`."""
        self.std_error = std_error
        """The standard error of `std`."""

    def _shown(self) -> Table:
        figures = {"mean": (self.mean, 6), "std": (self.std, 4)}
        errors = {"mean_error": (self.mean_error, 2), "std_error": (self.std_error, 2)}
        return self._table_of(f"Sample(inputs={list(self.points)}, evaluations={self.evaluations})", figures | errors)

    def _deviations(self) -> Float[Array, "rows outputs"]:
        return (self._table - self._table.mean(axis=0, keepdims=True)) / (self.evaluations - 1) ** 0.5

    def _draws(self) -> Float[np.ndarray, "draws outputs"]:
        return np.asarray(detach(self._table))

    def _traced_draws(self) -> Float[Array, "draws outputs"]:
        return jnp.asarray(self._table)


def monte_carlo(
    model: Model,
    inputs: Mapping[str, Any],
    samples: int = 10_000,
    *,
    rule: str = "random",
    correlation: Correlation | None = None,
    seed: int = 0,
    chunk: int = 32,
    jit: bool | None = None,
) -> Sample:
    """Evaluate `model` at random inputs. It needs no smoothness, and its cost does not grow with their number.

    `rule` is "random" or "sobol". The latter is quasi-Monte Carlo: it rounds `samples` up to a multiple of 16 and
    does best with a power of two. The other arguments are those of `expand`.
    """
    distribution = joint(inputs, correlation)
    design = make_design(distribution, rule, samples, seed)
    return Sample(design, Runner(model, list(inputs), distribution, chunk, jit)(design.points)[0])


def make_design(inputs: Inputs, rule: str, samples: int, seed: int) -> Design:
    """The points of a "random" or "sobol" sample."""
    count, rng, dimensions = whole_number("samples", samples, 2), np.random.default_rng(seed), len(inputs.names)
    if rule == "random":
        return Design(inputs.points_at(rng.standard_normal((count, dimensions)).T), count)
    if rule == "sobol":
        scores = [sobol_scores(dimensions, -(-count // _SCRAMBLES), rng) for _ in range(_SCRAMBLES)]
        return Design(inputs.points_at(np.hstack(scores)), _SCRAMBLES)
    raise ValueError(f'rule must be "random" or "sobol", not {rule!r}.')


def _moments(layout: Layout, groups: int, table: Values) -> tuple[Any, ...]:
    def standard_error(terms: Values) -> Array:
        return root(terms.reshape(groups, -1, terms.shape[1]).mean(axis=1).var(axis=0, ddof=1) / groups)

    offset, scale, unit = normalize(table, 0)
    mean, std = unit.mean(axis=0), root(unit.var(axis=0, ddof=1))
    # The delta method: d(std) = d(variance) / (2 std).
    std_error = standard_error((unit - mean) ** 2) / namespace(std).where(std == 0, 1, 2 * std)
    moments = offset + scale * mean, scale * std, scale * standard_error(unit), scale * std_error
    return tuple(layout.unpack(moment.astype(table.dtype)) for moment in moments)
