"""How far a cell's softest phase acts as a pore. The default scheme and mixing follow this one number.

A phase is a pore beside the skeleton, the stiffest material that reaches across the cell. So a matrix around stiff
particles is none, however soft it is. The number runs smoothly from 0 at a contrast of 1000 to 1 at 100,000.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhom._base.tracing import for_any_in_batch
from jaxhom.materials.voigt import isotropic_moduli
from jaxhom.solver.devices.slabs import greatest, least
from jaxhom.solver.schemes import Scheme
from jaxhom.solver.schemes.physics import Physics

SOLID_RATIO, _PORE_RATIO = 1e-3, 1e-5


def rigidities(physics: Physics, moduli: Any) -> Any:
    """Each phase's shear modulus, or its conductivity, averaged over directions."""
    if moduli.ndim == 2:
        return moduli[:, -1]
    return moduli.trace(axis1=1, axis2=2) / 3 if physics.components == 1 else isotropic_moduli(moduli[:, :6, :6])[1]


def porosity(rigidity: Float[Array, " phases"], present: Bool[Any, " phases"], skeleton: Array) -> Float[Array, ""]:
    """`skeleton` holds the phases' weights in the geometric mean that is the skeleton's rigidity."""
    softest = rigidity.min(where=present, initial=jnp.inf)
    logs = jnp.log(jnp.where(rigidity > 0, rigidity, 1))
    beyond = (skeleton * logs).sum() + math.log(SOLID_RATIO) - jnp.log(jnp.where(softest > 0, softest, 1))
    t = jnp.where(softest > 0, jnp.clip(beyond / math.log(SOLID_RATIO / _PORE_RATIO), 0, 1), 1)
    # Squared, since the first weak springs do the most.
    weight = (t**2 * (3 - 2 * t)) ** 2
    # Weaker springs than this would only turn round-off into hourglass patterns.
    return jnp.where(weight > 1e-6, weight, 0)


def skeleton_of(scheme: Scheme, cell: Array, rigidity: Array, present: Array) -> Float[Array, " phases"]:
    """The weights for `porosity`, of a `cell` of rows or of fractions."""
    rigidity = jax.lax.stop_gradient(rigidity)
    softest, stiffest = rigidity.min(where=present, initial=jnp.inf), rigidity.max(where=present, initial=0)
    # Held faces load every particle that touches them. With voids or at a low contrast the skeleton changes nothing.
    search = (softest > 0) & (softest < SOLID_RATIO * stiffest) & (scheme.boundary != "affine")
    if jnp.issubdtype(cell.dtype, jnp.floating):
        first = rigidity[0] > rigidity[1]
        # A voxel that is half stiff counts as stiff.
        level = jnp.minimum(2 * jnp.where(first, 1 - cell, cell), 1).astype(rigidity.dtype) ** 2
        narrowest = level == _if_sought(scheme, jax.lax.stop_gradient(level), search)
        share = scheme.total(level.sum(where=narrowest)) / jnp.maximum(scheme.total(narrowest.sum()), 1)
        share = jnp.where(search, share, 1)
        return jnp.where(first == np.array([True, False]), share, 1 - share)
    chosen = rigidity == jnp.where(search, _if_sought(scheme, rigidity[cell], search), stiffest)
    return (chosen / jnp.maximum(chosen.sum(), 1)).astype(rigidity.dtype)


def _if_sought(scheme: Scheme, level: Array, search: Array) -> Float[Array, ""]:
    return jax.lax.cond(for_any_in_batch(search), lambda: _bottleneck(scheme, level, search), lambda: level.min())


def _bottleneck(scheme: Scheme, level: Float[Array, "x y z"], search: Array) -> Float[Array, ""]:
    """The highest level at or above which voxels join two opposite faces, by a flood from the first of each pair.

    An axis along which the cell is constant does not count: a slice of the cell must give the same answer.
    """
    slabs, floor = scheme.slabs, least(scheme.slabs, level.min())
    if not scheme.axes:
        return floor
    axes, real = jnp.array(scheme.axes), scheme.real()
    index = [jax.lax.broadcasted_iota(jnp.int32, level.shape, axis) for axis in range(3)]
    if slabs:
        index[slabs.axis] += slabs.positions().min()

    def neighbors(values: Array) -> list[tuple[int, int, Array]]:
        """Each axis, the index at which a step along it crosses a face, and the values one such step away."""
        around, found = scheme.surround(values), []
        for axis, (start, face) in ((a, side) for a in scheme.axes for side in ((0, 0), (2, scheme.shape[a] - 1))):
            corner = [start if other == axis else int(other in scheme.axes) for other in range(3)]
            found.append((axis, face, jax.lax.dynamic_slice(around, corner, values.shape)))
        return found

    def cross(across: Array) -> Array:
        def flood(state: tuple[Array, Array]) -> tuple[Array, Array]:
            reached = best = state[0]
            for axis, face, values in neighbors(reached):
                best = jnp.maximum(best, jnp.where((across == axis) & (index[axis] == face), 0, values))
            best = jnp.where(real, jnp.minimum(best, level), 0)
            return best, greatest(slabs, (best > reached).any())

        position = jax.lax.select_n(across, *index)
        reached = jax.lax.while_loop(lambda state: state[1], flood, (jnp.where(position == 0, level, 0), search))[0]
        return reached.max(where=position == jnp.array(scheme.shape)[across] - 1, initial=0)

    arrived = greatest(slabs, jax.lax.map(cross, axes))
    varies = greatest(slabs, jnp.stack([(real & (values != level)).any() for _, _, values in neighbors(level)[::2]]))
    return jnp.maximum(arrived.max(where=varies, initial=0), floor)
