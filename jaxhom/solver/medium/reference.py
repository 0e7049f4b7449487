"""The homogeneous, isotropic medium that a cell is compared with."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhom.materials.voigt import BULK, MANDEL, isotropic_moduli, matmul
from jaxhom.solver.medium.pores import rigidities
from jaxhom.solver.schemes.physics import Physics


class Reference(NamedTuple):
    """A medium with G (or conductivity) 1 and this `bulk` modulus, and how the cell's stiffness compares with it.

    The preconditioned operator has its eigenvalues between `lowest` and `highest`; `lowest` is 0 with voids.
    `squeeze` is the least ratio of Young's modulus to C11 among the phases, which is small near nu = 0.5.
    `faintest` is the softest solid's share of the stiffest one's G.
    """

    bulk: Float[Array, ""]
    lowest: Float[Array, ""]
    highest: Float[Array, ""]
    squeeze: Float[Array, ""]
    faintest: Float[Array, ""]

    @property
    def contrast(self) -> Float[Array, ""]:
        return self.highest / self.lowest


def reference_medium(physics: Physics, moduli: Array, present: Bool[Array, " phases"]) -> Reference:
    """The reference for phases given by rows of `moduli`: scalar moduli, or matrices."""
    one, eps = jnp.ones((), moduli.dtype), jnp.finfo(moduli.dtype).eps

    def least(values: Array, among: Array = present) -> Array:
        return values.min(where=among, initial=jnp.inf)

    def greatest(values: Array) -> Array:
        return values.max(where=present, initial=0)

    def extremes(tensors: Array) -> tuple[Array, Array]:
        eigenvalues = jnp.linalg.eigvalsh(tensors)
        return least(jnp.maximum(eigenvalues[:, 0] - 4 * eps * eigenvalues[:, -1], 0)), greatest(eigenvalues[:, -1])

    rigidity = rigidities(physics, moduli)
    solid = present & (rigidity > 0)
    faintest = jnp.where(solid.any(), least(rigidity, solid) / greatest(rigidity), 1)
    if physics.components == 1:
        lowest, highest = extremes(moduli) if moduli.ndim == 3 else (least(moduli[:, 0]), greatest(moduli[:, 0]))
        return Reference(one, lowest, highest, one, faintest)

    K, G = isotropic_moduli(moduli[:, :6, :6]) if moduli.ndim == 3 else moduli.T
    # The softest moduli nest the ranges of K and G, which gives the least condition number. They also put the whole
    # matrix of a reinforced cell on one eigenvalue, which saves a quarter of the steps.
    bulk = least(K, solid) / least(G, solid)
    bulk = jnp.where(solid.any(), jnp.clip(bulk, 0.01, 0.01 / eps), 1)
    squeeze = least(27 * (K / (3 * K + G)) * (G / (3 * K + 4 * G)), solid)
    if moduli.ndim == 3:
        volumetric = (BULK / 3).astype(moduli.dtype)
        root = volumetric / jnp.sqrt(3 * bulk) + (jnp.eye(6, dtype=moduli.dtype) - volumetric) / 2**0.5
        bounds = extremes(matmul(matmul(root, moduli[:, :6, :6] * MANDEL.astype(moduli.dtype)), root))
        return Reference(bulk, *bounds, squeeze, faintest)
    # A homogeneous medium has the eigenvalues of its shear wave and of its pressure wave.
    lowest = jnp.minimum(least(G), (3 * least(K) + 4 * least(G)) / (3 * bulk + 4))
    highest = jnp.maximum(greatest(G), (3 * greatest(K) + 4 * greatest(G)) / (3 * bulk + 4))
    return Reference(bulk, lowest, highest, squeeze, faintest)
