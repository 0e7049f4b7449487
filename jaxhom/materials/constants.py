"""Engineering constants of a stiffness."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhom._base.display import readable
from jaxhom.materials.phases import Isotropic, Material, stiffness_of
from jaxhom.materials.voigt import isotropic_moduli


@readable
class EngineeringConstants(NamedTuple):
    """Moduli on the axes x, y, z. Under stress along i alone, nu_ij = -strain_j / strain_i."""

    E1: Array
    E2: Array
    E3: Array
    G12: Array
    G13: Array
    G23: Array
    nu12: Array
    nu13: Array
    nu23: Array


@readable
class IsotropicConstants(NamedTuple):
    """Young's modulus, Poisson's ratio, bulk modulus and shear modulus."""

    E: Array
    nu: Array
    K: Array
    G: Array


def engineering_constants(stiffness: Material) -> EngineeringConstants:
    """The nine constants read from the compliance, over any leading axes.

    Along a direction that carries no load, the modulus and its Poisson's ratios are 0.
    """
    return _engineering_constants(stiffness_of(stiffness))


def isotropic_constants(stiffness: Material) -> IsotropicConstants:
    """Constants of the isotropic tensor nearest to `stiffness` in the Frobenius norm, over any leading axes."""
    nearest = Isotropic(*isotropic_moduli(jnp.asarray(stiffness_of(stiffness))))
    return IsotropicConstants(nearest.E, nearest.nu, nearest.K, nearest.G)


def unit_diagonal(stiffness: Float[Array, "*batch 6 6"]) -> tuple[Array, Array, Array]:
    """`(unit, root, loaded)` with C_ij = root_i unit_ij root_j. A direction that is not loaded is 1 on the diagonal."""
    diagonal = jax.lax.stop_gradient(jnp.diagonal(stiffness, axis1=-2, axis2=-1))
    # Written so that a NaN tensor counts as loaded, and gives NaN.
    loaded = ~(diagonal <= jnp.finfo(stiffness.dtype).eps * diagonal.max(-1, keepdims=True))
    root = jnp.sqrt(jnp.where(loaded, diagonal, 1))
    unit = stiffness / root[..., :, None] / root[..., None, :]
    identity = jnp.broadcast_to(jnp.eye(6, dtype=unit.dtype), unit.shape)
    return jnp.where(loaded[..., :, None] & loaded[..., None, :], unit, identity), root, loaded


@jax.jit
def _engineering_constants(stiffness: Float[Array, "*batch 6 6"]) -> EngineeringConstants:
    unit, root, loaded = unit_diagonal(stiffness)
    eps, identity = jnp.finfo(unit.dtype).eps, jnp.broadcast_to(jnp.eye(6, dtype=unit.dtype), unit.shape)
    # A tensor may also be singular obliquely. Lifting it to round-off level makes the moduli concerned vanish.
    lowest = jnp.linalg.eigvalsh(jax.lax.stop_gradient(unit))[..., :1, None]
    S = jnp.linalg.inv(unit + jnp.maximum(8 * eps - lowest, 0) * identity)
    E1, E2, E3, G23, G13, G12 = (jnp.where(loaded[..., i], root[..., i] ** 2 / S[..., i, i], 0) for i in range(6))
    ratios = (0 - S[..., i, j] / S[..., i, i] * root[..., i] / root[..., j] for i, j in ((0, 1), (0, 2), (1, 2)))
    return EngineeringConstants(E1, E2, E3, G12, G13, G23, *ratios)
