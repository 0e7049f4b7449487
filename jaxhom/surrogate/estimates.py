"""What each kind of network makes of two phases, and what its error bar goes by."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhom.materials.phases import Isotropic
from jaxhom.materials.voigt import isotropic_moduli
from jaxhom.solver.devices.xla import one_by_one
from jaxhom.surrogate import error_bar
from jaxhom.surrogate.model import Model
from jaxhom.surrogate.networks.description import describe
from jaxhom.surrogate.phases import TwoPhases
from jaxhom.surrogate.trust import likeness
from jaxhom.surrogate.upscaling import blocks, coarse, faces
from jaxhom.surrogate.upscaling.elements import contrast_of, mean_moduli
from jaxhom.surrogate.upscaling.network import Upscaler

# A void counts as this share of the largest modulus, so that ratios stay finite.
_SOFTEST = 1e-6
# Errors average out over up to this many blocks. Those of a cell that repeats itself do not do so any further.
_AVERAGING = 512
# A porous cell that is this much softer than its solid may be cut, which blocks cannot tell.
_NEARLY_CUT = 500


class Estimate(NamedTuple):
    """The error is its `group`'s calibrated one if the input is `familiar`, or else `rough`; and at `least` this.

    That of held `faces` comes on top.
    """

    stiffness: Float[Array, "6 6"]
    signs: Float[Array, " signs"]
    group: Int[Array, ""]
    familiar: Bool[Array, ""]
    least: Float[Array, ""]
    rough: Float[Array, ""]
    faces: Float[Array, ""] | float = 0.0


def estimate(net: Model, phases: TwoPhases, boundary: str) -> Estimate:
    return _upscaled(net, phases, boundary) if isinstance(net.network, Upscaler) else _described(net, phases)


def error_of(net: Model, found: Estimate) -> Float[Array, ""]:
    """NaN for a model without a calibration."""
    if net.calibration is None:
        return jnp.full_like(found.least, jnp.nan)
    expected = jnp.exp((net.calibration.weights[found.group] * found.signs).sum())
    return jnp.maximum(jnp.where(found.familiar, expected, found.rough), found.least) + found.faces


def _upscaled(net: Model, phases: TwoPhases, boundary: str) -> Estimate:
    swapped = phases.moduli[0, 1] > phases.moduli[1, 1]
    cell, moduli = phases.cell, jnp.where(swapped, phases.moduli[::-1], phases.moduli)
    unit = moduli[1, 1] + (moduli[1, 1] == 0) * (_SOFTEST * moduli.max() + 1e-30)
    moduli = moduli / unit
    elements = net.network.upscale(cell, moduli, boundary, swapped)  # type: ignore[union-attr]
    solved = coarse.energies(coarse.coarse_of(elements, moduli, phases.spacing, boundary))
    stiffness = of_blocks = coarse.stiffness_of(solved.products)
    if boundary == "affine":
        stiffness += faces.held_layer(elements, cell, moduli, swapped)

    cell, moduli, doubt, found = jax.lax.stop_gradient((cell, moduli, elements.doubt, stiffness))
    fraction, counted = (jnp.where(swapped, 1 - share, share) for share in _fractions(cell, boundary))
    pore, traits = error_bar.material_traits(moduli)
    softest = (error_bar.moduli_of(found) / np.array([2.6, 2.6, 2.6, 1, 1, 1], found.dtype)).min() + 1e-9
    K, G = isotropic_moduli(found)
    signs = [
        1.0,
        jnp.log((solved.shares * doubt).sum() + solved.extrapolated / 4 + 1e-4),
        math.log(min(doubt.size / _AVERAGING, 1)),
        jnp.log(jnp.maximum(((1 - fraction) * moduli[0, 1] + fraction) / softest, 1)),
        jnp.log1p(K / (3 * G + 1e-9)),
    ]
    # Slices that are left out or counted twice change the fraction.
    means = mean_moduli(jnp.stack([fraction, counted]), moduli)[1]
    least = jnp.where(pore & (softest * _NEARLY_CUT < 1), error_bar.UNKNOWN, 2 * abs(jnp.log(means[1] / means[0])))
    group, familiar = pore.astype(int), phases.faithful
    familiar &= net.calibration is not None and error_bar.is_covered(net.calibration.limits[group], traits)
    rough = jnp.full_like(least, error_bar.UNKNOWN)
    held = error_bar.modulus_error(jax.lax.stop_gradient(of_blocks), found) if boundary == "affine" else 0.0
    return Estimate(
        stiffness * unit, jnp.array(signs, found.dtype), group, familiar, least, rough, faces.UNCERTAIN * held
    )


def _fractions(cell: Array, boundary: str) -> tuple[Array, Array]:
    """That of the cell, and that of its blocks."""
    counts = [np.bincount(blocks.slices_along(n, boundary), minlength=n) for n in cell.shape]
    weights = [np.stack([np.ones(len(n)) / len(n), n / n.sum()]).astype(cell.dtype) for n in counts]
    whole, counted = jnp.einsum(
        "xyz,kx,ky,kz->k", cell, *weights, precision="highest", optimize=[(0, 3), (1, 2), (0, 1)]
    )
    return jnp.clip(whole, 0, 1), jnp.clip(counted, 0, 1)


def _described(net: Model, phases: TwoPhases) -> Estimate:
    cell, pair = phases.cell, jnp.maximum(phases.moduli, _SOFTEST * phases.moduli.max())
    unit = Isotropic(*(pair[1] / pair.max())).E * pair.max()
    pair = pair / unit
    statistics, maps = describe(cell)
    network = net.network
    assert not isinstance(network, Upscaler)
    conditions = jax.tree.map(lambda leaf: leaf[None], network.condition(statistics, pair))
    stiffness = network.stiffness(network.convolve(network.image(cell, maps)[None]), conditions)[0] * unit

    statistics, placement, pair, found = jax.lax.stop_gradient((statistics, network.placement(cell), pair, stiffness))
    alike, family = (False, 0) if net.domain is None else likeness(net.domain, statistics, placement, pair)
    # These networks see no further than a few voxels, so the general one is asked for a second opinion.
    apart = doubt = jnp.ones((), found.dtype)
    if net.witness is not None:
        second, doubt = one_by_one(_testimony)(net.witness, jax.lax.stop_gradient(phases))
        apart = error_bar.modulus_error(found, second)
    squeeze = jnp.log(pair[0, 1] / pair[0].sum())
    signs = [
        1.0,
        jnp.log(apart + 3e-3),
        jnp.log(doubt),
        contrast_of(pair)[1],
        squeeze,
        jnp.tanh(20 * statistics.grayness),
    ]
    rough = (1 + apart) * (1 + doubt) - 1
    return Estimate(
        stiffness, jnp.array(signs, found.dtype), jnp.asarray(family), phases.faithful & alike, apart - doubt, rough
    )


def _testimony(witness: Model, phases: TwoPhases) -> tuple[Array, Array]:
    found = _upscaled(witness, phases, "periodic")
    return found.stiffness, error_of(witness, found)
