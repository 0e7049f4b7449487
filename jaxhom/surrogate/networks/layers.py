"""What every network provides, and the periodic convolution that they share."""

from collections.abc import Sequence
from functools import reduce
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float

from jaxhom.materials.voigt import matmul
from jaxhom.solver.devices.xla import fenced
from jaxhom.surrogate.networks.description import Statistics
from jaxhom.surrogate.settings import Settings


class Network(nnx.Module):
    """Convolutions that see only the geometry, and a dense head that joins the materials.

    `image` and `condition` hold no parameter, so training computes them once. The learned parts take batches, and a
    `key` only in training. A row of `moduli` is a phase's (K, G); these and the stiffness are in units of the
    inclusion's Young's modulus.
    """

    # The weight in the loss of the error relative to each eigenvalue, beside that of the stress.
    energy_weight: ClassVar[float] = 0.0
    # The one grid that the network takes, if it does not take all.
    grid: tuple[int, ...] | None = None
    convolutions: Any
    head: Any

    @staticmethod
    def optimizer() -> optax.GradientTransformation:
        raise NotImplementedError

    @classmethod
    def least_weights(cls, settings: Settings, grid: tuple[int, ...]) -> int:
        """A lower bound on the number of weights, of their order of size, known before any is allocated."""
        raise NotImplementedError

    def image(self, cell: Float[Array, "x y z"], contact_maps: Array) -> Array:
        raise NotImplementedError

    def condition(self, statistics: Statistics, moduli: Float[Array, "2 2"]) -> Any:
        raise NotImplementedError

    def placement(self, cell: Float[Array, "x y z"]) -> Float[Array, " features"]:
        """What the trust check compares besides `trust.signature`, if the network minds shifts and turns of a cell."""
        return jnp.zeros(0, cell.dtype)

    def calibrate(self, images: list[Array], conditions: Any, stiffness: Float[Array, "labels 6 6"]) -> None:
        """Set the fixed scales of inputs and outputs from some of the training data."""
        raise NotImplementedError

    def convolve(self, images: Array, key: Array | None = None) -> Float[Array, "batch features"]:
        raise NotImplementedError

    def stiffness(self, features: Array, conditions: Any, key: Array | None = None) -> Float[Array, "batch 6 6"]:
        raise NotImplementedError


class Fixed(nnx.Variable):  # type: ignore[type-arg]
    """A value that is saved with the network but not trained."""


def _fold(kernel: Array, grid: Sequence[int]) -> tuple[Array, Array]:
    """The kernel with the taps added up that wrap onto one voxel, and [voxels, taps] the voxel that each tap reads."""
    size = round(len(kernel) ** (1 / 3))
    offsets = (np.array(list(np.ndindex(size, size, size))) - (size - 1) // 2) % grid
    if min(grid) < size:
        offsets, tap = np.unique(offsets, axis=0, return_inverse=True)
        kernel = jnp.tensordot(np.eye(len(offsets), dtype=kernel.dtype)[tap].T, kernel, 1, precision="highest")
    x, y, z = (jnp.asarray((np.arange(side)[:, None] + offsets[:, axis]) % side) for axis, side in enumerate(grid))
    return kernel, ((x[:, None, None] * grid[1] + y[:, None]) * grid[2] + z).reshape(-1, len(offsets))


def periodic_convolution(
    images: Float[Array, "batch x y z inputs"], kernel: Float[Array, "taps inputs outputs"]
) -> Float[Array, "batch x y z outputs"]:
    """One gather and one matrix product, which on a CPU take a third of the time of `lax.conv`."""
    batch, *grid, _ = images.shape
    kernel, neighbors = _fold(kernel, grid)
    taps, inputs, outputs = kernel.shape
    # The gather is the costly part, so it moves whichever side has fewer channels.
    if taps == 1:
        result = matmul(images.reshape(-1, inputs), kernel[0])
    elif inputs <= outputs:
        patches = images.reshape(batch, -1, inputs).at[:, neighbors].get(mode="promise_in_bounds")
        result = matmul(patches.reshape(-1, taps * inputs), kernel.reshape(-1, outputs))
    else:
        shares = matmul(images.reshape(-1, inputs), kernel.swapaxes(0, 1).reshape(inputs, -1))
        wanted = neighbors * taps + np.arange(taps)
        result = shares.reshape(batch, -1, outputs).at[:, wanted].get(mode="promise_in_bounds").sum(-2)
    return result.reshape(batch, *grid, outputs)


def small_product(a: Float[Array, "*batch 6 6"], b: Float[Array, "*batch 6 6"]) -> Float[Array, "*batch 6 6"]:
    """a @ b in plain arithmetic, since a library call for each small matrix costs more than the product.

    Term by term: on a CPU, jaxlib 0.10.2 gets a chain of broadcast sums wrong in batches of some thousand.
    """
    return jnp.asarray(sum(a[..., k, None] * b[..., k, None, :] for k in range(6)))


@jax.custom_vjp
def training_product(a: Float[Array, "batch 6 6"], b: Float[Array, "batch 6 6"]) -> Float[Array, "batch 6 6"]:
    """`small_product` with no reduction in its gradient, which saves a third of a step but has no forward mode."""
    return fenced(lambda: reduce(jnp.add, (a[:, :, k, None] * b[:, None, k] for k in range(6))))


training_product.defvjp(
    lambda a, b: (training_product(a, b), (a, b)),
    lambda factors, bar: (training_product(bar, factors[1].mT), training_product(factors[0].mT, bar)),
)


def dropout(values: Array, rate: float, key: Array | None, layer: int) -> Array:
    if key is None or not rate:
        return values
    return jnp.where(
        jax.random.bernoulli(jax.random.fold_in(key, layer), 1 - rate, values.shape), values / (1 - rate), 0
    )
