"""The in-plane stiffness and constants of a plate, or of a 2D image."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom._base.display import readable
from jaxhom.materials.constants import engineering_constants, unit_diagonal
from jaxhom.materials.phases import Material, stiffness_of
from jaxhom.materials.voigt import matmul, split_inverse

_NORMALS = {0: 0, 1: 1, 2: 2, "x": 0, "y": 1, "z": 2}
# For each normal, the Voigt components in the plane (11, 22, 12), and the others.
_INSIDE = (1, 2, 3), (0, 2, 4), (0, 1, 5)
_OUTSIDE = (0, 4, 5), (1, 3, 5), (2, 3, 4)


@readable
class PlaneConstants(NamedTuple):
    """Constants on the plane's axes 1 and 2, which are the two of x, y, z that lie in it, in that order.

    `stiffness` takes the strains 11, 22 and the engineering shear 12 to the stresses in the plane.
    """

    E1: Array
    E2: Array
    G12: Array
    nu12: Array
    nu21: Array
    stiffness: Float[Array, "*batch 3 3"]


def plane_stress(stiffness: Material, normal: int | str = "z") -> PlaneConstants:
    """The constants of a thin plate, whose faces are free: Q = C_pp - C_po C_oo^-1 C_op, over any leading axes.

    `normal` is "x", "y" or "z", or its number. Void above and below a plate counts in the cell's thickness.
    """
    return _plane_constants(stiffness_of(stiffness), _axis(normal), free=True)


def plane_strain(stiffness: Material, normal: int | str = "z") -> PlaneConstants:
    """The constants of a section through a long body, which cannot strain out of its plane: Q = C_pp.

    An isotropic material has E / (1 - nu^2) and nu / (1 - nu). The arguments are those of `plane_stress`.
    """
    return _plane_constants(stiffness_of(stiffness), _axis(normal), free=False)


def _axis(normal: int | str) -> int:
    key = normal.lower() if isinstance(normal, str) else normal
    if isinstance(key, bool) or not isinstance(key, str | int | np.integer) or key not in _NORMALS:
        raise ValueError(f'normal must be "x", "y" or "z", or 0, 1 or 2; got {normal!r}. For another, use jh.rotate.')
    return _NORMALS[key]


@partial(jax.jit, static_argnames=("axis", "free"))
def _plane_constants(stiffness: Float[Array, "*batch 6 6"], axis: int, free: bool) -> PlaneConstants:
    inside, outside = np.array(_INSIDE[axis]), np.array(_OUTSIDE[axis])
    plane = stiffness[..., inside[:, None], inside]
    if free:
        unit, root, _ = unit_diagonal(stiffness)
        coupling = root[..., inside, None] * unit[..., inside[:, None], outside]
        compliance, _ = split_inverse(unit[..., outside[:, None], outside], 8 * jnp.finfo(unit.dtype).eps)
        plane = plane - matmul(matmul(coupling, compliance), coupling.mT)
    # The constants of a sheet that carries nothing out of its plane, as it is and with its axes swapped.
    sheet = jnp.zeros_like(stiffness)
    both = engineering_constants(
        jnp.stack([sheet.at[..., *np.ix_(at, at)].set(plane) for at in ([0, 1, 5], [1, 0, 5])])
    )
    return PlaneConstants(both.E1[0], both.E2[0], both.G12[0], both.nu12[0], both.nu12[1], plane)
