"""A dataset as the arrays that a network trains on, with everything that holds no parameter computed once."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhom.materials.voigt import MANDEL
from jaxhom.surrogate.data.dataset import Dataset
from jaxhom.surrogate.networks.description import Statistics, describe
from jaxhom.surrogate.networks.layers import Network
from jaxhom.surrogate.trust import signature

_CHUNK = 64


class Labels(NamedTuple):
    """One row for each solve. `whitening` takes the true stiffness, in Voigt notation, to the identity."""

    cell: Int[Array, " labels"]
    conditions: Any
    stiffness: Float[Array, "labels 6 6"]
    whitening: Float[Array, "labels 6 6"]


class Prepared(NamedTuple):
    """Cells are numbered through `images`, which has one stack for each shape."""

    images: list[Array]
    labels: Labels
    family: np.ndarray
    stack: np.ndarray
    signatures: np.ndarray


@jax.jit
def _measure(network: Network, cell: Array) -> tuple[Statistics, Array, Array]:
    statistics, maps = describe(cell.astype(jnp.float32))
    return statistics, network.image(cell, maps), signature(statistics, network.placement(cell.astype(jnp.float32)))


def in_chunks(function: Any, network: Network, *arrays: Any) -> Any:
    """A jitted `function(network, *batch)` over the leading axis, at one batch size so that it compiles once."""
    count = len(jax.tree.leaves(arrays)[0])
    arrays = jax.tree.map(np.asarray, arrays)

    def part(start: int) -> Any:
        return function(network, *jax.tree.map(lambda a: a.take(range(start, start + _CHUNK), 0, mode="clip"), arrays))

    return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *map(part, range(0, count, _CHUNK)))


@jax.jit
def _conditions(network: Network, statistics: Statistics, moduli: Array) -> Any:
    return jax.vmap(network.condition)(statistics, moduli)


def prepare(network: Network, dataset: Dataset) -> Prepared:
    """The arrays of `dataset`. Signatures are in the order of its samples, and so are the labels."""
    samples = dataset.samples
    statistics, images, signatures = zip(*jax.device_get([_measure(network, s.cell) for s in samples]), strict=True)
    shapes = sorted({image.shape for image in images})
    stack = np.array([shapes.index(image.shape) for image in images])
    number = np.argsort(np.argsort(stack, kind="stable"))
    stacks = [np.stack([image for image in images if image.shape == shape]) for shape in shapes]

    owner = np.repeat(np.arange(len(samples)), [len(sample.moduli) for sample in samples])
    moduli, stiffness = (np.concatenate([getattr(s, name) for s in samples]) for name in ("moduli", "stiffness"))
    each = jax.tree.map(lambda *values: np.stack(values)[owner], *statistics)
    whitening = np.linalg.inv(np.linalg.cholesky(stiffness * MANDEL)) * np.sqrt(MANDEL.diagonal())
    conditions = in_chunks(_conditions, network, each, moduli)
    labels = Labels(number[owner].astype(np.int32), conditions, stiffness, whitening.astype(np.float32))  # type: ignore[arg-type]
    family = np.unique([sample.family for sample in samples], return_inverse=True)[1]
    return Prepared(stacks, labels, family[owner], stack[owner], np.stack(signatures))  # type: ignore[arg-type]
