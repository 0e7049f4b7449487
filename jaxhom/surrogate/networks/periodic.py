"""The default network: a periodic CNN that corrects the two-point estimate A to A^(1/2) exp(S) A^(1/2).

The result is symmetric and positive definite whatever S is. S vanishes for a single phase, depends on ratios of
moduli and on means over the cell only, and turns with the cell under the 48 symmetries of the cube.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jaxtyping import Array, Float

from jaxhom.materials.phases import Isotropic
from jaxhom.materials.voigt import MANDEL, PAIRS, matmul
from jaxhom.surrogate.networks import stencils
from jaxhom.surrogate.networks.description import LAGS, LINE_KINDS, LINES, Statistics
from jaxhom.surrogate.networks.estimate import square_root, willis_estimate
from jaxhom.surrogate.networks.layers import (
    Fixed,
    Network,
    dropout,
    periodic_convolution,
    small_product,
    training_product,
)
from jaxhom.surrogate.networks.symmetry import Layout, directions, groups, layout, shared_weights, tensor_basis, width
from jaxhom.surrogate.settings import Settings

_PROBES = np.concatenate([LINES, directions("knight")])
# d d in Voigt order for each unit direction d, so that the moment along d is a quadratic form.
_DYADS = np.stack([_PROBES[:, i] * _PROBES[:, j] * (1 + (i != j)) / (_PROBES**2).sum(1) for i, j in PAIRS], 1)
_INPUTS = layout(scalar=10) + (*LINE_KINDS, "knight") + LINE_KINDS * len(LAGS) + stencils.LAYOUT[1:]
# The norm that S saturates at, which keeps exp(S) well conditioned however strange the input.
_LARGEST = 12.0


class Conditions(NamedTuple):
    inputs: Float[Array, " channels"]
    root: Float[Array, "6 6"]
    amplitude: Float[Array, ""]


class _Layer(nnx.Module):
    """A convolution `size` voxels wide, or a dense layer, with its weights shared under the cube's symmetries."""

    def __init__(
        self, rng: np.random.Generator, inputs: Layout, outputs: Layout, size: int = 1, gain: float = 1
    ) -> None:
        self.form = size, inputs, outputs
        self.kernel = nnx.Param(gain * rng.standard_normal(shared_weights(*self.form).max() + 1, np.float32))
        self.bias = nnx.Param(np.zeros(len(outputs), np.float32))

    def __call__(self, values: Array) -> Array:
        size, _, outputs = self.form
        places = shared_weights(*self.form)
        kernel = jnp.asarray(self.kernel[...] / len(places) ** 0.5).at[places].get(mode="promise_in_bounds")
        kernel = kernel.reshape(size**3, -1, width(outputs))
        product = matmul(values, kernel[0]) if size == 1 else periodic_convolution(values, kernel)
        return product + self.bias[...][groups(outputs)]


class _Standardize(nnx.Module):
    """Zero mean and unit variance, with one scale for all channels that a symmetry exchanges."""

    def __init__(self, channels: Layout) -> None:
        self.channels = channels
        self.mean, self.deviation = (
            Fixed(np.zeros(len(channels), np.float32)),
            Fixed(np.ones(len(channels), np.float32)),
        )

    def fit(self, rows: Any) -> None:
        group, rows = groups(self.channels), np.asarray(rows, float)
        mean = np.bincount(group, rows.mean(0)) / np.bincount(group)
        deviation = np.sqrt(np.bincount(group, ((rows - mean[group]) ** 2).mean(0)) / np.bincount(group))
        self.mean.set_value(mean.astype(np.float32))
        self.deviation.set_value(np.where(deviation > 1e-5, deviation, 1).astype(np.float32))

    def __call__(self, values: Array) -> Array:
        group = groups(self.channels)
        return (values - self.mean[...][group]) / self.deviation[...][group]


class _Convolutions(nnx.Module):
    def __init__(self, rng: np.random.Generator, channels: Layout) -> None:
        self.scale = _Standardize(stencils.LAYOUT)
        self.mix = _Layer(rng, stencils.LAYOUT, channels)
        self.spread = _Layer(rng, channels, channels, size=2)
        self.pooled = _Standardize(channels)

    def means(self, maps: Array) -> Array:
        return jax.nn.silu(self.spread(jax.nn.silu(self.mix(self.scale(maps))))).mean((1, 2, 3))


class _Head(nnx.Module):
    def __init__(self, rng: np.random.Generator, features: Layout, settings: Settings) -> None:
        share = settings.units / 128
        counts = {"scalar": 48, "axis": 12, "edge": 4, "corner": 2, "knight": 1}
        hidden = layout(**{kind: max(1, round(count * share)) for kind, count in counts.items()})
        self.scale = _Standardize(_INPUTS)
        self.first = _Layer(rng, _INPUTS + features, hidden)
        self.gates = nnx.List([_Layer(rng, hidden, hidden * 2) for _ in range(settings.layers)])
        self.updates = nnx.List([_Layer(rng, hidden, hidden, gain=0.3) for _ in range(settings.layers)])
        self.last = _Layer(rng, hidden, tensor_basis()[0], gain=0)
        self.dropout = settings.dropout

    def __call__(self, features: Array, inputs: Array, key: Array | None) -> Float[Array, "batch 6 6"]:
        # Contact densities have long tails, which asinh draws in.
        state = self.first(jnp.arcsinh(jnp.concatenate([self.scale(inputs), features], -1)))
        for layer, (gates, update) in enumerate(zip(self.gates, self.updates, strict=True)):
            # A product of two channels lets a function of the materials weigh a feature of the geometry.
            gate, value = jnp.split(gates(state * jax.lax.rsqrt(1 + (state**2).mean(-1, keepdims=True) / 4)), 2, -1)
            state = state + update(dropout(jax.nn.silu(gate) * value, self.dropout, key, layer))
        return matmul(self.last(state), tensor_basis()[1].reshape(-1, 36).astype(state.dtype)).reshape(-1, 6, 6)


class Periodic(Network):
    energy_weight = 0.25

    @staticmethod
    def optimizer() -> optax.GradientTransformation:
        return optax.chain(optax.clip_by_global_norm(1.0), optax.scale_by_adam(b2=0.99))

    @classmethod
    def least_weights(cls, settings: Settings, grid: tuple[int, ...]) -> int:
        # At most 48 entries of a kernel share one weight.
        return (settings.layers * settings.units**2 + settings.filters**2) // 48

    def __init__(self, settings: Settings, grid: tuple[int, ...]) -> None:
        rng = np.random.default_rng(settings.seed)
        channels = layout(scalar=2, axis=1, edge=1, corner=1, arrow=1) * max(1, round(settings.filters / 21))
        self.convolutions, self.head = _Convolutions(rng, channels), _Head(rng, channels, settings)

    def image(self, cell: Array, contact_maps: Array) -> Array:
        return contact_maps

    def condition(self, statistics: Statistics, moduli: Float[Array, "2 2"]) -> Conditions:
        fraction, grayness, moments, variogram, contacts, _ = statistics
        K, G = moduli.T
        phases = Isotropic(K, G)
        ratio, mixture = jnp.log(phases.E[1] / phases.E[0]), fraction * (1 - fraction)
        squeeze = G / (K + G)
        materials = [ratio, 1 / jnp.cosh(ratio / 2), squeeze[0], jnp.log(squeeze[0]), squeeze[1], jnp.log(K[1] / K[0])]
        fineness = jnp.log(variogram[0].sum() + 0.1)
        scalars = jnp.stack([*materials, fraction, jnp.log((fraction + 0.02) / (1.02 - fraction)), grayness, fineness])
        dyads = _DYADS.astype(moments.dtype)
        along = (matmul(dyads, moments) * dyads).sum(1)
        inputs = jnp.concatenate([scalars, along, variogram.ravel(), contacts[1:] / (mixture + 0.01)])
        # The estimate is exact to second order in the contrast. Soft inclusions get it uncorrected.
        stiffer = jax.nn.relu(ratio) ** 2
        root = square_root(willis_estimate(fraction, moments, moduli))
        return Conditions(inputs, root, mixture * stiffer / (stiffer + 8))

    def calibrate(self, images: list[Array], conditions: Conditions, stiffness: Array) -> None:
        self.head.scale.fit(conditions.inputs)
        self.convolutions.scale.fit(np.concatenate([maps.reshape(-1, maps.shape[-1]) for maps in images]))
        means = jax.jit(_Convolutions.means)
        self.convolutions.pooled.fit(np.concatenate([means(self.convolutions, maps) for maps in images]))

    def convolve(self, images: Array, key: Array | None = None) -> Array:
        return self.convolutions.pooled(self.convolutions.means(images))

    def stiffness(self, features: Array, conditions: Conditions, key: Array | None = None) -> Array:
        S = self.head(features, conditions.inputs, key) * conditions.amplitude[:, None, None]
        step = S * jax.lax.rsqrt(1 + (S**2).sum((1, 2), keepdims=True) / _LARGEST**2) / 4
        product = small_product if key is None else training_product
        # exp(S / 4) to second order; 1 + x + x^2 / 2 has no root, so the factor is never singular.
        quarter = jnp.eye(6, dtype=S.dtype) + step + product(step, step) / 2
        factor = product(conditions.root, product(quarter, quarter))
        tensor = product(factor, factor.mT)
        return (tensor + tensor.mT) / (2 * MANDEL).astype(S.dtype)
