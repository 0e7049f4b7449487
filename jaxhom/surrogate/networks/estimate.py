"""The Hashin-Shtrikman-Willis estimate from a cell's two-point statistics, which the network corrects."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom.materials.voigt import MANDEL, STRAIN, isotropic_stiffness, matmul
from jaxhom.surrogate.networks.layers import small_product

_HIGHEST = jax.lax.Precision.HIGHEST
_UNIT_STRAIN = STRAIN / np.sqrt(STRAIN.sum((1, 2), keepdims=True))
# Takes the 6x6 of <n n n n> to the symmetrized product of the identity and <n n>, in Mandel's basis.
_PROJECTION = np.einsum("Iik,Jil,Kkl->KIJ", _UNIT_STRAIN, _UNIT_STRAIN, STRAIN)


def willis_estimate(fraction: Any, moments: Float[Array, "6 6"], moduli: Float[Array, "2 2"]) -> Float[Array, "6 6"]:
    """C = C0 + f D (I + (1 - f) P D)^-1 in Mandel's basis, with D = C1 - C0 and the polarization tensor P.

    It is exact for a laminate. A row of `moduli` is (K, G).
    """
    dtype = moments.dtype
    mandel = MANDEL.astype(dtype)
    K, G = moduli[0]
    matrix, inclusion = isotropic_stiffness(moduli[:, 0], moduli[:, 1]) * mandel
    across = jnp.tensordot(moments[:, :3].sum(1), _PROJECTION.astype(dtype), 1, precision=_HIGHEST)
    polarization = (across - moments * mandel) / G + moments * mandel / (K + 4 * G / 3)
    jump = inclusion - matrix
    screening = jnp.eye(6, dtype=dtype) + (1 - fraction) * matmul(jump, polarization)
    estimate = matrix + fraction * jnp.linalg.solve(screening, jump)
    return (estimate + estimate.T) / 2


def square_root(tensor: Float[Array, "6 6"]) -> Float[Array, "6 6"]:
    """The symmetric root, by Newton-Schulz steps: `eigh` has no derivative where eigenvalues coincide."""
    identity, scale = jnp.eye(6, dtype=tensor.dtype), jnp.trace(tensor)

    def step(_: int, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        root, inverse = pair
        update = 1.5 * identity - 0.5 * small_product(inverse, root)
        return small_product(root, update), small_product(update, inverse)

    # Each step gains a factor of 2.25 on the smallest eigenvalue, so these serve a condition number of 1e6.
    root = jax.lax.fori_loop(0, 22, step, (tensor / scale, identity))[0]
    return (root + root.T) * (jnp.sqrt(scale) / 2)
