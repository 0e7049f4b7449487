"""Turning each voxel's material."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhom.materials.checks import is_rotation
from jaxhom.materials.voigt import stress_rotation
from jaxhom.solver.medium.mixing import product
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.schemes.physics import Physics

# Only an isotropic tensor is the same after each of these two turns, by 53 degrees about z and 67 about x.
_TURNS = np.array(
    [[[0.6, -0.8, 0], [0.8, 0.6, 0], [0, 0, 1]], [[1, 0, 0], [0, 5 / 13, -12 / 13], [0, 12 / 13, 5 / 13]]]
)


def turned(
    physics: Physics, tensors: Float[Array, "S S #voxels"], rotations: Float[Array, "3 3 voxels"]
) -> Float[Array, "S S voxels"]:
    bond = rotations
    if physics.components == 3:
        identity = jnp.tile(jnp.eye(physics.strains, dtype=rotations.dtype), (rotations.shape[-1], 1, 1))
        bond = jnp.moveaxis(identity.at[:, :6, :6].set(stress_rotation(jnp.moveaxis(rotations, -1, 0))), 0, -1)
    return product(product(bond, tensors), bond.swapaxes(0, 1))


def usable(rotations: Float[Array, "x y z 3 3"]) -> Float[Array, "x y z 3 3"]:
    """`rotations`, with the identity in place of a matrix that is none."""
    return jnp.where(is_rotation(rotations)[..., None, None], rotations, jnp.eye(3, dtype=rotations.dtype))


@jax.jit
def misturned(problem: Problem) -> Bool[Array, "x y z"]:
    """The voxels that hold an anisotropic phase and no rotation. In an isotropic one any matrix will do."""
    tensors = jnp.moveaxis(jax.lax.stop_gradient(problem.moduli), 0, -1)
    turns = np.repeat(_TURNS[..., None], len(problem.labels), -1).astype(tensors.dtype)
    change = jnp.stack([abs(turned(problem.physics, tensors, jnp.asarray(turn)) - tensors) for turn in turns])
    directed = change.max((0, 1, 2)) > 1e-5 * abs(tensors).max((0, 1))
    cell = problem.cell
    needed = directed[0] & (cell < 1) | directed[1] & (cell > 0) if problem.fractional else directed[problem.rows()]
    return needed & ~is_rotation(problem.rotations)
