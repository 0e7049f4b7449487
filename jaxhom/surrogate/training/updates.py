"""The loss and the gradient steps of training."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array

from jaxhom.materials.voigt import matmul
from jaxhom.surrogate.evaluation import stress_error
from jaxhom.surrogate.networks.layers import Network, training_product
from jaxhom.surrogate.training.batches import Labels, Prepared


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
