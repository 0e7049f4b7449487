"""The loss and the gradient steps of the networks that map a whole cell to its stiffness."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array

from jaxhom.materials.voigt import matmul
from jaxhom.surrogate.data.dataset import Dataset
from jaxhom.surrogate.evaluation import stress_error
from jaxhom.surrogate.networks.layers import Network, training_product
from jaxhom.surrogate.settings import Settings
from jaxhom.surrogate.training.batches import Labels, Prepared, in_chunks, prepare

_HEAD_BATCHES = 8


class State(NamedTuple):
    parameters: Any
    statistics: Any
    moments: Any


class Plan(NamedTuple):
    """The places of a batch: each draws from the labels `order[first : first + size]`, of one family and stack.

    `weights` [families, places] takes the places' errors to each family's mean.
    """

    order: np.ndarray
    first: np.ndarray
    size: np.ndarray
    weights: np.ndarray


def plan_batch(data: Prepared, stack: np.ndarray, batch: int) -> tuple[Plan, tuple[int, ...]]:
    """About `batch` places for each family, shared among its stacks; and the number of places in each stack."""
    order = np.lexsort((data.family, stack))
    groups, first, count = np.unique(np.c_[stack, data.family][order], axis=0, return_index=True, return_counts=True)
    share = count / np.bincount(data.family)[groups[:, 1]]
    places = np.maximum(np.round(batch * share), 1).astype(int)
    weights = (groups[:, 1] == np.unique(data.family)[:, None]) * share / places
    plan = Plan(order, first.repeat(places), count.repeat(places), weights.repeat(places, 1).astype(np.float32))
    return plan, tuple(np.bincount(groups[:, 0], places).astype(int).tolist())


@partial(jax.jit, static_argnames=("graph", "places", "l2"))
def advance(
    graph: Any,
    state: State,
    inputs: list[Array] | Array,
    labels: Labels,
    plan: Plan,
    places: tuple[int, ...],
    l2: float,
    rates: Array,
    steps: int,
    key: Array,
) -> tuple[State, Array]:
    """Take `steps` steps at the learning `rates`, and return each family's mean error on the way.

    `inputs` are the stacks of images, or else every cell's features, in which case only the head changes.
    """
    whole = isinstance(inputs, list)

    def loss(parameters: Any, statistics: Any, batch: Labels, key: Array) -> tuple[Array, tuple[Any, Array]]:
        network: Network = nnx.merge(graph, parameters, statistics, copy=True)
        if whole:
            starts = np.cumsum([0, *map(len, inputs)])
            cells = jnp.split(batch.cell, np.cumsum(places)[:-1])
            stacks = zip(inputs, cells, starts[:-1], strict=True)
            features = jnp.concatenate([network.convolve(s[c - at].astype(jnp.float32), key) for s, c, at in stacks])
        else:
            features = inputs[batch.cell]
        predicted = network.stiffness(features, batch.conditions, key)
        error = total = stress_error(predicted, batch.stiffness)
        if network.energy_weight:
            # Near nu = 0.5 the stress is all pressure, and says little of the moduli that users ask for.
            relative = training_product(
                training_product(batch.whitening, predicted - batch.stiffness), batch.whitening.mT
            )
            total += network.energy_weight * jnp.sqrt((relative**2).sum((1, 2)) + 1e-16)
        kernels = [leaf for path, leaf in nnx.to_flat_state(nnx.state(network.head)) if path[-1] == "kernel"]
        penalty = l2 * sum((kernel[...] ** 2).sum() for kernel in kernels) if l2 else 0
        # Of several families, the logarithm makes a tenth of each one's error count the same, however small that is.
        means = matmul(plan.weights, total)
        value = means[0] if len(means) == 1 else jnp.log(means + 1e-4).mean()
        return value + penalty, (nnx.state(network, nnx.Not(nnx.Param)), matmul(plan.weights, error))

    def step(index: Array, carry: tuple[State, Array]) -> tuple[State, Array]:
        (parameters, statistics, moments), errors = carry
        draw, noise = jax.random.split(jax.random.fold_in(key, index))
        chosen = plan.order[plan.first + jax.random.randint(draw, plan.size.shape, 0, plan.size)]
        batch = jax.tree.map(lambda array: array[chosen], labels)
        gradient, (statistics, error) = jax.grad(loss, has_aux=True)(parameters, statistics, batch, noise)
        direction, moments = optimizer.update(gradient, moments)
        change = jax.tree.map(lambda leaf: -rates[index] * leaf, direction)
        if not whole:
            change["convolutions"] = jax.tree.map(jnp.zeros_like, change["convolutions"])
        return State(optax.apply_updates(parameters, change), statistics, moments), errors + error / steps

    optimizer = nnx.merge(graph, state.parameters, state.statistics).optimizer()
    return jax.lax.fori_loop(0, steps, step, (state, jnp.zeros(len(plan.weights), jnp.float32)))


class Course:
    """What `fitting` asks of a network's training: its optimizer, the steps of each stage, and validation errors."""

    def __init__(self, network: Network, settings: Settings, training: Dataset, validation: Dataset) -> None:
        self.graph, self.settings, self.optimizer = nnx.graphdef(network), settings, network.optimizer()
        self.data = prepare(network, training)
        # With too few cells to hold any out, the training error stands in.
        self.held = prepare(network, validation) if validation.samples else self.data

    def set_scales(self, network: Network) -> None:
        network.calibrate([images[:: len(images) // 64 + 1] for images in self.data.images], *self.data.labels[1:3])

    def stage(self, state: State, whole: bool) -> Callable[[State, np.ndarray, int, Array], tuple[State, Array]]:
        """Steps of the `whole` network, or of its head."""
        data, settings = self.data, self.settings
        inputs = data.images if whole else _features(nnx.merge(self.graph, *state[:2]), data)
        arrays = jax.device_put((inputs, data.labels))
        plan = plan_batch(data, data.stack * whole, settings.batch * (1 if whole else _HEAD_BATCHES))
        return lambda state, *steps: advance(self.graph, state, *arrays, *plan, settings.l2, *steps)

    def errors(self, network: Network) -> np.ndarray:
        """Each family's mean error."""
        data = self.held
        predicted = in_chunks(_stiffness, network, _features(network, data)[data.labels.cell], data.labels.conditions)
        return np.bincount(data.family, stress_error(predicted, data.labels.stiffness)) / np.bincount(data.family)


@jax.jit
def _convolve(network: Network, images: Any) -> Any:
    return network.convolve(images.astype(np.float32))


@jax.jit
def _stiffness(network: Network, features: Any, conditions: Any) -> Any:
    return network.stiffness(features, conditions)


def _features(network: Network, data: Prepared) -> np.ndarray:
    return np.concatenate([in_chunks(_convolve, network, images) for images in data.images])
