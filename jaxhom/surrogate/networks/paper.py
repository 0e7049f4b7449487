"""The paper's networks: AlexNet or DenseNet on the voxels, and a dense head from K, G and strain to stress."""

import itertools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float

from jaxhom.materials.voigt import matmul
from jaxhom.surrogate.networks.description import Statistics
from jaxhom.surrogate.networks.layers import Fixed, Network, dropout, periodic_convolution
from jaxhom.surrogate.settings import Settings

_STRIDE = 4


class _Layer(nnx.Module):
    """A convolution `size` voxels wide, or a dense layer, initialized after Glorot."""

    def __init__(self, rng: np.random.Generator, inputs: int, outputs: int, size: int = 1) -> None:
        limit = math.sqrt(6 / (size**3 * (inputs + outputs)))
        self.kernel = nnx.Param(rng.uniform(-limit, limit, (size**3, inputs, outputs)).astype(np.float32))
        self.bias = nnx.Param(np.zeros(outputs, np.float32))

    def __call__(self, values: Array) -> Array:
        kernel = self.kernel[...]
        return (periodic_convolution(values, kernel) if values.ndim == 5 else matmul(values, kernel[0])) + self.bias[
            ...
        ]


def _batch_norm(channels: int, epsilon: float = 1e-5) -> nnx.BatchNorm:
    return nnx.BatchNorm(channels, momentum=0.9, epsilon=epsilon, use_fast_variance=False, rngs=nnx.Rngs(0))


def _set_statistics(norm: nnx.BatchNorm, values: Array) -> None:
    """Inputs are normalized with the training set as the batch: a small one would shift them by tens of percent."""
    rows: Any = np.asarray(values, np.float32)
    norm.mean.set_value(rows.mean(0))
    norm.var.set_value(rows.var(0))


def _blocks(images: Array, size: int) -> Float[Array, "batch x y z block channels"]:
    """Cubes `size` voxels wide; a side that they do not divide wraps around."""
    images = jnp.pad(images, [(0, 0), *((0, -side % size) for side in images.shape[1:4]), (0, 0)], mode="wrap")
    batch, x, y, z, channels = images.shape
    split = images.reshape(batch, x // size, size, y // size, size, z // size, size, channels)
    return split.transpose(0, 1, 3, 5, 2, 4, 6, 7).reshape(batch, x // size, y // size, z // size, -1, channels)


class _Stem(nnx.Module):
    """Batch normalization, a convolution 8 voxels wide at a stride of 4, and max pooling."""

    def __init__(self, rng: np.random.Generator, filters: int) -> None:
        self.norm, self.convolution = _batch_norm(1), _Layer(rng, _STRIDE**3, filters, size=2)

    def __call__(self, cells: Array) -> Array:
        voxels = self.norm(_blocks(cells[..., None], _STRIDE), use_running_average=True)[..., 0]
        return _blocks(jax.nn.relu(self.convolution(voxels)), 2).max(-2)


class _AlexNet(nnx.Module):
    """Five convolutions in AlexNet's proportions, with max pooling after the first, second and fifth."""

    def __init__(self, rng: np.random.Generator, filters: int, grid: tuple[int, ...]) -> None:
        widths = [round(filters * ratio / 96) for ratio in (96, 256, 384, 384, 256)]
        self.stem = _Stem(rng, filters)
        shapes = zip(itertools.pairwise(widths), (5, 3, 3, 3), strict=True)
        self.layers = nnx.List([_Layer(rng, *pair, size) for pair, size in shapes])
        self.features = widths[-1] * math.prod(math.ceil(side / (8 * _STRIDE)) for side in grid)

    def __call__(self, cells: Array, training: bool) -> Array:
        images = self.stem(cells)
        for layer, pooled in zip(self.layers, (True, False, False, True), strict=True):
            images = jax.nn.relu(layer(images))
            images = _blocks(images, 2).max(-2) if pooled else images
        features = images.reshape(len(images), -1)
        # At the paper's learning rate the features otherwise grow until they drown the ten moduli and strains.
        features = jax.nn.standardize(features, variance=features.var(-1, keepdims=True))
        return features / math.sqrt(self.features / 10)


class _DenseNet(nnx.Module):
    """DenseNet-40: three blocks of twelve layers, each of which sees all before it, and two transitions."""

    def __init__(self, rng: np.random.Generator, growth: int, grid: tuple[int, ...]) -> None:
        self.stem = _Stem(rng, channels := 2 * growth)
        norms, layers = [], []
        for depth in range(1, 39):
            transition = depth % 13 == 0
            norms.append(_batch_norm(channels))
            layers.append(_Layer(rng, channels, channels) if transition else _Layer(rng, channels, growth, size=3))
            channels += 0 if transition else growth
        self.norms, self.layers, self.last = nnx.List(norms), nnx.List(layers), _batch_norm(channels)
        self.features = channels

    def __call__(self, cells: Array, training: bool) -> Array:
        images = self.stem(cells)
        for depth, (norm, layer) in enumerate(zip(self.norms, self.layers, strict=True), 1):
            new = layer(jax.nn.relu(norm(images, use_running_average=not training)))
            images = _blocks(new, 2).mean(-2) if depth % 13 == 0 else jnp.concatenate([images, new], -1)
        return jax.nn.relu(self.last(images, use_running_average=not training)).mean((1, 2, 3))


def _load_cases(moduli: Float[Array, "labels 4"]) -> Float[Array, "6*labels 10"]:
    """Each row of moduli beside each unit strain."""
    return jnp.concatenate([moduli.repeat(6, 0), jnp.tile(jnp.eye(6, dtype=moduli.dtype), (len(moduli), 1))], -1)


class _Head(nnx.Module):
    def __init__(self, rng: np.random.Generator, features: int, settings: Settings) -> None:
        widths: Sequence[int] = [features + 10, *[settings.units] * settings.layers]
        # The matrix's moduli are a few hundredths of the inclusion's, so their variance is below the usual epsilon.
        self.norm = _batch_norm(10, epsilon=1e-8)
        self.layers = nnx.List([_Layer(rng, *pair) for pair in itertools.pairwise(widths)])
        self.last = _Layer(rng, settings.units, 6)
        self.unit = Fixed(np.ones((), np.float32))
        self.dropout = settings.dropout

    def __call__(self, features: Array, load_cases: Array, key: Array | None) -> Array:
        """The stress."""
        values = jnp.concatenate([features, self.norm(load_cases, use_running_average=True)], -1)
        for depth, layer in enumerate(self.layers):
            values = dropout(jax.nn.relu(layer(values)), self.dropout, key, depth)
        return self.last(values) * self.unit[...]


class _PaperNetwork(Network):
    body: Any

    @staticmethod
    def optimizer() -> optax.GradientTransformation:
        return optax.scale_by_amsgrad()

    @classmethod
    def least_weights(cls, settings: Settings, grid: tuple[int, ...]) -> int:
        return (
            1000 * settings.filters**2 + (settings.layers - 1) * settings.units**2 + settings.filters * settings.units
        )

    def __init__(self, settings: Settings, grid: tuple[int, ...]) -> None:
        rng = np.random.default_rng(settings.seed)
        self.grid = grid
        self.convolutions = type(self).body(rng, settings.filters, grid)
        self.head = _Head(rng, self.convolutions.features, settings)

    def image(self, cell: Array, contact_maps: Array) -> Array:
        return jnp.broadcast_to(cell, self.grid)

    def condition(self, statistics: Statistics, moduli: Array) -> Array:
        return moduli.ravel()

    def placement(self, cell: Array) -> Array:
        """Along each axis, the longest wave with its phase, and the density of interfaces."""
        cell, features = jnp.broadcast_to(cell, self.grid), []
        for axis, side in enumerate(cell.shape):
            profile, angle = cell.mean((axis - 1, axis - 2)), 2 * np.pi * np.arange(side) / side
            wave = [(profile * part(angle).astype(cell.dtype)).mean() for part in (np.cos, np.sin)]
            features += [*wave, abs(cell - jnp.roll(cell, 1, axis)).mean() * 4]
        return 3 * jnp.stack(features)

    def calibrate(self, images: list[Array], conditions: Array, stiffness: Array) -> None:
        _set_statistics(self.convolutions.stem.norm, jnp.concatenate(images).reshape(-1, 1))
        _set_statistics(self.head.norm, _load_cases(conditions))
        # A small unit: at the paper's learning rates, the first updates move the output by many times its scale.
        self.head.unit.set_value(np.float32(np.median(np.linalg.norm(stiffness, axis=1)) / 30))

    def convolve(self, images: Array, key: Array | None = None) -> Array:
        return self.convolutions(images, training=key is not None)

    def stiffness(self, features: Array, conditions: Array, key: Array | None = None) -> Array:
        """Column by column, from the stress under each unit strain; nothing makes it symmetric."""
        return self.head(features.repeat(6, 0), _load_cases(conditions), key).reshape(-1, 6, 6).mT


class AlexNet(_PaperNetwork):
    body = _AlexNet

    @classmethod
    def least_weights(cls, settings: Settings, grid: tuple[int, ...]) -> int:
        features = settings.filters * math.prod(side // (8 * _STRIDE) or 1 for side in grid)
        return super().least_weights(settings, grid) + features * settings.units


class DenseNet(_PaperNetwork):
    body = _DenseNet
