"""The CNN that makes an element of each block.

It sees the block with its rim, and once exchanges features with the six neighbors. The materials scale and shift its
channels. Phase 1 is the one of the greater shear modulus.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import Array, Float

from jaxhom.materials.voigt import matmul
from jaxhom.solver.devices.xla import voxels_at_a_time
from jaxhom.solver.medium import mixing
from jaxhom.surrogate.settings import Settings
from jaxhom.surrogate.upscaling import blocks, octants
from jaxhom.surrogate.upscaling.elements import (
    PARITIES,
    SLOTS,
    Elements,
    Product,
    contrast_of,
    elements_from,
    slot_moves,
)

_MATERIAL_FEATURES = 5


class Upscaler(nnx.Module):
    grid = None

    @classmethod
    def least_weights(cls, settings: Settings, grid: tuple[int, ...]) -> int:
        return settings.layers * settings.filters * (settings.filters + settings.units)

    def __init__(self, settings: Settings, grid: tuple[int, ...]) -> None:
        rng, self.form = (
            np.random.default_rng(settings.seed),
            (settings.layers, 3 * -(-settings.filters // 3), settings.units),
        )

        def drawn(orbit: np.ndarray, gain: float) -> nnx.Param[Any]:
            return nnx.Param((gain * rng.standard_normal(orbit.max() + 1) / orbit.shape[-1] ** 0.5).astype("f4")[orbit])

        ties = self.ties()
        self.kernels = nnx.List([drawn(orbit, 0.7 if index else 1) for index, orbit in ties["kernels"].items()])
        self.materials, self.modulation = drawn(ties["materials"], 1), drawn(ties["modulation"], 0)
        self.last, self.bias = drawn(ties["last"], 0), drawn(ties["bias"], 0)

    def ties(self) -> dict[str, Any]:
        """For each parameter, a number that its tied entries share."""
        layers, channels, units = self.form
        parity, channel = octants.grid_moves(2), octants.channel_moves(channels)

        def fixed(count: int) -> np.ndarray:
            return np.tile(np.arange(count), (6, 1))

        inputs = [octants.grid_moves(3), *[channel] * layers]
        inputs[self._exchanging] = np.hstack([channel, channel + channels])
        return {
            "kernels": {index: octants.orbits(parity, channel, moved) for index, moved in enumerate(inputs)},
            "materials": octants.orbits(fixed(units), fixed(_MATERIAL_FEATURES + 1)),
            "modulation": octants.orbits(fixed(layers + 1), fixed(2), channel, fixed(units + 1)),
            "last": octants.orbits(slot_moves(), channel).reshape(8, -1, channels),
            "bias": octants.orbits(slot_moves()).reshape(8, -1)[0],
        }

    @property
    def _exchanging(self) -> int:
        return min(self.form[0], 2)

    def __call__(
        self,
        rimmed: Float[Array, "x y z cells"],
        moduli: Float[Array, "2 2 cells"],
        periodic: bool,
        *,
        spare: int = 0,
        product: Product = mixing.product,
    ) -> Elements:
        """The elements of cells with a rim, but for the `spare` planes of blocks at either end of x."""
        seen = blocks.windows(2 * rimmed - 1)
        even, grid = seen[0] / 8**0.5, seen.shape[4:]
        gains, shifts = self._modulations(moduli.astype(rimmed.dtype))

        def layer(index: int, parities: Array) -> Array:
            sums = octants.transformed(octants.linear(self.kernels[index][...], parities))
            return octants.ramp(sums * (1 + gains[index]) + shifts[index])

        def inner(values: Array, axis: int) -> Array:
            return jax.lax.slice_in_dim(values, spare, grid[0] - spare, axis=axis)

        def flat(values: Array) -> Array:
            return values.reshape(*values.shape[:-4], -1, grid[-1])

        features = layer(0, flat(seen).reshape(8, 27, -1, grid[-1]))
        for index in range(1, len(self.kernels)):
            inputs = features
            if index == self._exchanging:
                spread = features.reshape(8, -1, *grid)
                features, beside = (flat(inner(part, 2)) for part in (spread, octants.across_faces(spread, periodic)))
                inputs = jnp.concatenate([features, beside], 1)
            features += layer(index, octants.transformed(inputs))
        outputs = octants.linear(self.last[...] / 2, octants.transformed(features))[PARITIES, SLOTS]
        outputs += jnp.where(PARITIES == 0, self.bias[...][SLOTS], 0)[:, None, None]
        own, around = (flat(inner(part.mean((0, 1, 2)), 0)) / 2 + 0.5 for part in (even[:2, :2, :2], even))
        return elements_from(outputs, own, around, moduli, product)

    def _modulations(self, moduli: Float[Array, "2 2 cells"]) -> Float[Array, "2 layers channels 1 cells"]:
        (root, strength), (K, G) = contrast_of(moduli), moduli.swapaxes(0, 1)
        squeeze, one = (G + 1e-9) / (K + G + 3e-9), jnp.ones_like(root)
        # Poisson's ratio of the softer phase fades from view as that becomes a pore.
        soft = [root / (root + 0.02) * value for value in (6 * squeeze[0] - 1.8, jnp.log(squeeze[0] + 0.02) + 1.3)]
        features = jnp.stack([jnp.log(root + 0.02) / 1.2 + 1.6, 3 * strength - 2, *soft, 6 * squeeze[1] - 1.8, one])
        hidden = jnp.concatenate([jnp.tanh(matmul(self.materials[...], features)), one[None]])
        return matmul(self.modulation[...], hidden).swapaxes(0, 1)[:, :, :, None]

    def upscale(
        self, cell: Float[Array, "x y z"], moduli: Float[Array, "2 2"], boundary: str, swapped: Any = False
    ) -> Elements:
        """The elements [..., x, y, z] of a cell of any shape, a few planes at a time if it is large.

        If `swapped`, the cell holds the share of phase 0.
        """
        slices = [blocks.slices_along(n, boundary) for n in cell.shape]
        planes, *others = (len(along) // blocks.SIDE for along in slices)
        parts = math.ceil(planes / max(8 * voxels_at_a_time() // math.prod(others), 4))
        spare, thickness = int(parts > 1), math.ceil(planes / parts)
        along_x = blocks.with_rim(slices[0], boundary, 1 + spare * blocks.SIDE)
        y, z = (blocks.with_rim(along, boundary) for along in slices[1:])

        def part(x: Array) -> Elements:
            rimmed = blocks.picked(cell, x, y, z)[..., None].astype(moduli.dtype)
            return self(jnp.where(swapped, 1 - rimmed, rimmed), moduli[..., None], boundary == "periodic", spare=spare)

        size = blocks.SIDE * (thickness + 2 * spare) + 2
        wanted = along_x.take(blocks.SIDE * thickness * np.arange(parts)[:, None] + np.arange(size), mode="clip")
        if not spare:
            return jax.tree.map(lambda a: a.reshape(*a.shape[:-1], planes, *others), part(wanted[0]))
        found = jax.lax.map(jax.checkpoint(part), wanted)
        return jax.tree.map(
            lambda a: jnp.moveaxis(a, 0, -2).reshape(*a.shape[1:-1], -1, *others)[..., :planes, :, :], found
        )
