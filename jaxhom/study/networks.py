"""Which network a study uses, and its predictions at the nodes of one cell."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxhom.solver.grids import Grid
from jaxhom.study.problem import Points, Problem, count_of, take
from jaxhom.study.tasks import padded, stacked

_LEAST_BATCH = 128


def with_shipped_model(problem: Problem, point: Mapping[str, float]) -> Problem:
    """Unless the study names one: the periodic model if it knows the cell at `point`, or else the general one."""
    if problem.spec.uq.engine != "surrogate" or problem.spec.surrogate.model is not None:
        return problem
    from jaxhom.surrogate.model import model_file  # Brings in Flax.

    if problem.spec.solver.boundary == "periodic":
        points = {name: np.atleast_1d(value) for name, value in point.items()}
        if predict(problem, problem.cell.at(0, point), points, by_likeness=True)[1].all():
            return problem
    return replace(problem, network_file=model_file(None, "general"))


def predict(
    problem: Problem, grid: Grid, points: Points, *, by_likeness: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The tensors, and which are trusted. `by_likeness` spares the periodic model its costly second opinion."""
    from jaxhom import surrogate  # Brings in Flax.

    if grid.rotations is not None:
        raise ValueError('The network takes no grains or yarns with directions of their own. Use engine = "fft".')
    count, network = count_of(points), _model_of(problem)
    # A few more of the periodic network's heads cost less than compiling for another number of them.
    rows = padded(count, 0, _LEAST_BATCH if by_likeness else 1)
    if by_likeness and network.witness:
        network = replace(network, witness=None, calibration=None)
    arguments = network, grid.cell, stacked(problem.materials(take(points, rows)), len(rows)), np.array(grid.spacing)
    found = _predict_each(surrogate.predict, problem.spec.solver.boundary, count, *arguments)
    return np.asarray(found.stiffness)[:count], np.asarray(found.trusted)[:count]


def kind_of(problem: Problem) -> str:
    return str(_model_of(problem).settings.network)


def _model_of(problem: Problem) -> Any:
    from jaxhom import surrogate  # Brings in Flax.

    path = problem.network_file
    return _network(surrogate.load, path, path.stat().st_mtime_ns) if path else surrogate.load()


@lru_cache(maxsize=1)
def _network(load: Callable[[Path], Any], path: Path, modified: int) -> Any:
    return load(path)


@partial(jax.jit, static_argnums=(0, 1))
def _predict_each(
    predict: Callable[..., Any], boundary: str, count: Any, network: Any, cell: Any, materials: Any, spacing: Any
) -> Any:
    """For the first `count` of the materials, at least."""
    one = partial(predict, network, cell, spacing=spacing, boundary=boundary)
    if network.settings.network != "general":
        # Within a batch the convolutions, which see only the cell, run once.
        return jax.lax.map(one, materials, batch_size=128)

    def fill(row: Any, found: Any) -> Any:
        new = one(jax.tree.map(lambda values: values[row], materials))
        return jax.tree.map(lambda values, value: values.at[row].set(value), found, new)

    blank = jax.tree.map(jax.numpy.zeros_like, jax.eval_shape(jax.vmap(one), materials))
    return jax.lax.fori_loop(0, count, fill, blank)
