"""Gradient steps for the general network, through the coarse solve."""

from collections import defaultdict
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float

from jaxhom.materials.voigt import isotropic_stiffness, matmul
from jaxhom.surrogate.data.dataset import Dataset
from jaxhom.surrogate.evaluation import stress_error
from jaxhom.surrogate.settings import Settings
from jaxhom.surrogate.training.small_grids import learning_product, solve_batch
from jaxhom.surrogate.training.updates import State
from jaxhom.surrogate.upscaling import blocks, octants
from jaxhom.surrogate.upscaling.coarse import stiffness_of
from jaxhom.surrogate.upscaling.network import Upscaler

# In a porous cell, errors are measured against the true stiffness plus this share of the solid's.
_FLOOR = 4e-3
# Beyond this error a cell counts less and less, so that a few near percolation do not lead.
_OUTLIER = 0.3
_DOUBT_WEIGHT = 0.05


class Stack(NamedTuple):
    """The labels of cells of one shape, with the stiffer phase as phase 1 and its G as the unit."""

    cells: Float[np.ndarray, "labels x y z"]
    moduli: Float[np.ndarray, "labels 2 2"]
    stiffness: Float[np.ndarray, "labels 6 6"]
    floor: Float[np.ndarray, "labels 6 6"]
    whitening: Float[np.ndarray, "labels 6 6"]
    family: np.ndarray


def stacks_of(dataset: Dataset) -> list[Stack]:
    rows, families = defaultdict(list), dataset.families
    for sample in dataset.samples:
        cell = sample.cell[np.ix_(*(blocks.slices_along(n, "periodic") for n in sample.cell.shape))]
        for moduli, stiffness in zip(sample.moduli, sample.stiffness, strict=True):
            own, moduli = (cell, moduli) if moduli[0, 1] <= moduli[1, 1] else (1 - cell, moduli[::-1])
            rows[cell.shape].append(
                (own, moduli / moduli[1, 1], stiffness / moduli[1, 1], families.index(sample.family))
            )
    stacks = []
    for shape in sorted(rows):
        cells, moduli, stiffness, family = map(np.array, zip(*rows[shape], strict=True))
        floor = (moduli[:, :1, 1:] < _FLOOR / 10) * _FLOOR * isotropic_stiffness(2.0, 1.0, np)
        whitening = np.linalg.inv(np.linalg.cholesky(stiffness.astype(float) + floor))
        stacks.append(Stack(cells, moduli, stiffness, floor.astype("f4"), whitening.astype("f4"), family))
    return stacks


def optimizer(network: Upscaler, decay: float) -> optax.GradientTransformation:
    """Muon on the kernels and Adam on the rest. Both keep tied weights equal."""
    ties = network.ties()

    def tie(updates: Any, _: Any) -> Any:
        def orbit(path: Any) -> np.ndarray:
            found = ties[path[0].key]
            return found[path[1].key] if isinstance(found, dict) else found

        return jax.tree.map_with_path(lambda path, values: octants.tied(values, orbit(path)), updates)

    def is_kernel(parameters: Any) -> Any:
        return jax.tree.map_with_path(lambda path, _: path[0].key == "kernels", parameters)

    axes = optax.contrib.MuonDimensionNumbers(reduction_axis=2, output_axis=1)
    muon = optax.contrib.scale_by_muon(weight_dimension_numbers=lambda tree: jax.tree.map(lambda _: axes, tree))
    kernels = optax.chain(muon, optax.add_decayed_weights(decay))
    others = optax.chain(optax.scale_by_adam(b2=0.99), optax.scale(0.3))
    return optax.chain(
        optax.stateless(tie),
        optax.clip_by_global_norm(1.0),
        optax.partition({True: kernels, False: others}, is_kernel),
        optax.stateless(tie),
    )


def _losses(network: Upscaler, batch: Stack) -> tuple[Array, Array]:
    """Each label's loss and stress error."""
    rimmed, moduli = (jnp.moveaxis(jnp.asarray(a, jnp.float32), 0, -1) for a in batch[:2])
    elements = network(rimmed, moduli, True, product=learning_product)
    products, shares = solve_batch(
        elements, jnp.asarray(batch.moduli), tuple(n // blocks.SIDE for n in rimmed.shape[:3])
    )
    predicted = stiffness_of(products)
    error = stress_error(predicted + batch.floor, batch.stiffness + batch.floor)
    relative = matmul(matmul(batch.whitening, predicted - batch.stiffness), batch.whitening.mT)
    energy_error = jnp.sqrt((relative**2).sum((1, 2)) / 6 + 1e-12)
    # The likelihood of an exponential distribution whose mean is the doubt.
    doubt = (shares * elements.doubt.reshape(shares.shape)).sum(0)
    surprise = jnp.minimum(jax.lax.stop_gradient(energy_error), _OUTLIER) / (doubt + 1e-3) + jnp.log(doubt + 1e-3)
    return jnp.log1p((error + energy_error) / _OUTLIER) + _DOUBT_WEIGHT * surprise, error


class Course:
    """What `fitting` asks of a network's training. Every step takes one shape, at a random shift against the blocks."""

    def __init__(self, network: Upscaler, settings: Settings, training: Dataset, validation: Dataset) -> None:
        self.stacks, self.held = stacks_of(training), stacks_of(validation if validation.samples else training)
        self.families = len(training.families)
        self.size, self.optimizer = settings.batch * self.families, optimizer(network, settings.l2)
        graph = nnx.graphdef(network)

        @jax.jit
        def step(state: State, batch: Stack, rate: Array) -> tuple[State, Array]:
            def loss(parameters: Any) -> tuple[Array, Array]:
                losses, errors = _losses(nnx.merge(graph, parameters, state.statistics), batch)
                return losses.mean(), errors

            gradient, errors = jax.grad(loss, has_aux=True)(state.parameters)
            direction, moments = self.optimizer.update(jax.tree.map(jnp.nan_to_num, gradient), state.moments, state[0])
            parameters = jax.tree.map(lambda value, change: value - rate * change, state.parameters, direction)
            return State(parameters, state.statistics, moments), errors

        self._step = step

    def stage(self, state: State, whole: bool) -> Callable[[State, np.ndarray, int, Array], tuple[State, np.ndarray]]:
        if not whole:
            raise ValueError("The general network has no head to train alone. Set head_steps (--head-steps) to 0.")
        return self._advance

    def _advance(self, state: State, rates: np.ndarray, steps: int, key: Array) -> tuple[State, np.ndarray]:
        rng, seen = np.random.default_rng(np.asarray(jax.random.key_data(key))), []
        sizes = np.array([len(stack.family) for stack in self.stacks])
        for rate in rates[:steps]:
            which = rng.choice(len(sizes), p=sizes / sizes.sum())
            batch = _batch(
                self.stacks[which], rng.integers(sizes[which], size=self.size), rng.integers(blocks.SIDE, size=3)
            )
            state, errors = self._step(state, batch, rate)
            seen.append((batch.family, np.asarray(errors)))
        return state, _by_family(seen, self.families)

    def errors(self, network: Upscaler) -> np.ndarray:
        seen = []
        for stack in self.held:
            for start in range(0, count := len(stack.family), self.size):
                batch = _batch(stack, np.arange(start, start + self.size) % count, np.zeros(3, int))
                seen.append((batch.family[: count - start], np.asarray(_errors(network, batch))[: count - start]))
        return _by_family(seen, 0)


@jax.jit
def _errors(network: Upscaler, batch: Stack) -> Array:
    return _losses(network, batch)[1]


def _batch(stack: Stack, rows: np.ndarray, shifts: np.ndarray) -> Stack:
    batch = Stack(*(values[rows] for values in stack))
    cells = np.pad(np.roll(batch.cells, shifts, (1, 2, 3)), [(0, 0), *[(1, 1)] * 3], "wrap")
    return batch._replace(cells=cells)


def _by_family(seen: list[tuple[np.ndarray, np.ndarray]], count: int) -> np.ndarray:
    family, errors = map(np.concatenate, zip(*seen, strict=True))
    return np.bincount(family, errors, count) / np.maximum(np.bincount(family, minlength=count), 1)
