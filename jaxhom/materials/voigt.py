"""Voigt algebra: order 11, 22, 33, 23, 13, 12, with engineering shear strains."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom.materials.checks import float_type, real

PAIRS = ((0, 0), (1, 1), (2, 2), (1, 2), (0, 2), (0, 1))
COMPONENTS = tuple(f"{i + 1}{j + 1}" for i, j in PAIRS)

# The stiffness of a unit bulk modulus and of a unit shear modulus.
BULK = np.outer([1.0, 1, 1, 0, 0, 0], [1.0, 1, 1, 0, 0, 0])
SHEAR = np.diag([2.0, 2, 2, 1, 1, 1]) - 2 / 3 * BULK

# A stiffness times this, entry by entry, is in Mandel's orthonormal basis, where eigenvalues mean something.
MANDEL = np.sqrt(np.outer([1.0, 1, 1, 2, 2, 2], [1.0, 1, 1, 2, 2, 2]))

# The strain of a displacement gradient is STRAIN[I, i, j] du_i/dx_j.
STRAIN = np.array([[[float(pair in ((i, j), (j, i))) for j in range(3)] for i in range(3)] for pair in PAIRS])
# The symmetric gradient that has a strain is strain[I] GRADIENT[I, i, j].
GRADIENT = STRAIN / STRAIN.sum((1, 2), keepdims=True)


def matmul(a: Any, b: Any) -> Array:
    """Matrix product in full precision: a GPU rounds float32 factors to 10 bits by default."""
    return jnp.matmul(a, b, precision=jax.lax.Precision.HIGHEST)


def isotropic_stiffness(K: Any, G: Any, xp: Any = jnp) -> Float[Array, "*batch 6 6"]:
    """C = 3 K J + 2 G (I - J), with J the projector on volumetric strain."""
    dtype = float_type(K, G)
    K, G = xp.broadcast_arrays(*(xp.asarray(real(modulus), dtype)[..., None, None] for modulus in (K, G)))
    bulk, shear = (np.array(part, dtype, ndmin=K.ndim) for part in (BULK, SHEAR))
    return K * bulk + G * shear


def isotropic_moduli(stiffness: Float[Array, "*batch 6 6"]) -> tuple[Float[Array, "*batch"], Float[Array, "*batch"]]:
    """K and G of the isotropic tensor nearest in the Frobenius norm."""
    normal = stiffness[..., :3, :3].sum((-2, -1))
    trace = sum(stiffness[..., i, i] * (1 if i < 3 else 2) for i in range(6))
    return normal / 9, (trace - normal / 3) / 10


def stress_rotation(rotation: Float[Array, "*batch 3 3"]) -> Float[Array, "*batch 6 6"]:
    """Bond's matrix M, for which the stress R s R^T is M s."""
    i, j = np.array(PAIRS).T
    same = rotation[..., i[:, None], i] * rotation[..., j[:, None], j]
    crossed = rotation[..., i[:, None], j] * rotation[..., j[:, None], i]
    return same + jnp.where(np.array(i != j, ndmin=crossed.ndim), crossed, 0)


def rotate_stiffness(
    stiffness: Float[Array, "*#batch 6 6"], rotation: Float[Array, "*#batch 3 3"]
) -> Float[Array, "*batch 6 6"]:
    """C'_ijkl = R_ia R_jb R_kc R_ld C_abcd."""
    bond = stress_rotation(rotation)
    rank = max(bond.ndim, stiffness.ndim)
    bond, stiffness = (jnp.expand_dims(factor, range(rank - factor.ndim)) for factor in (bond, stiffness))
    return matmul(matmul(bond, stiffness), bond.mT)


def split_inverse(matrix: Float[Array, "*batch n n"], floor: Any) -> tuple[Array, Array]:
    """The pseudo-inverse of a semidefinite matrix of about unit size, and the projector on its null space.

    Eigenvalues up to `floor` count as zero. The first derivatives hold while the rank stays the same.
    """
    fixed = jax.lax.stop_gradient(matrix)
    values, vectors = jnp.linalg.eigh(fixed)
    zero = (values <= floor)[..., None, :]
    null = matmul(jnp.where(zero, vectors, 0), vectors.mT)
    inverse = matmul(jnp.where(zero, 0, vectors / jnp.where(zero, 1, values[..., None, :])), vectors.mT)
    # Zero in value: how the null space turns with the matrix.
    turn = matmul(matmul(inverse, matrix - fixed), null)
    null = null - turn - turn.mT
    return jnp.linalg.inv(matrix + null) - null, null
