"""The elements' forces and energies under all six loads at once, some planes of blocks at a time.

The elements' entries are most of the data, and this way they are read once for a step of CG. A plane is flat, so that
neighbors lie at fixed offsets; the places that hold no block have no stiffness. Every face has nodes of its own, which
only the waves of `preconditioner` join or hold.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom._base.pytrees import STATIC, pytree
from jaxhom.materials.voigt import GRADIENT
from jaxhom.solver.devices.xla import fenced, planes_in_turn
from jaxhom.solver.schemes.physics import ELASTICITY
from jaxhom.surrogate.upscaling.elements import PATTERNS, Elements

T = TypeVar("T")
Nodal = Float[Array, "3 loads x+1 (y+1)*(z+1)"]

# Each component varies over the corners in seven ways, which are three slopes and four hourglass patterns.
_WAYS = ((0,), (1,), (2,), *(odd for _, odd in PATTERNS[:4]))
_SIGNS = np.array([[math.prod(2 * corner[a] - 1 for a in odd) / 4 for corner in np.ndindex(2, 2, 2)] for odd in _WAYS])
_COLUMNS = np.array([[ELASTICITY.row(i, w) if w < 3 else 3 + 4 * i + w for i in range(3)] for w in range(7)], "i4")


@pytree
@dataclass(frozen=True, eq=False)
class Planes:
    factor: Float[Array, "x 6 7 3 places"]
    springs: Float[Array, "x 7 3 places"]
    signs: Float[Array, "7 8"]
    shape: tuple[int, ...] = field(metadata=STATIC)

    def forces(self, u: Nodal, loads: np.ndarray | None = None) -> Nodal:
        def of_plane(factor: Array, springs: Array, ways: Array, roots: Array) -> Array:
            work = fenced(lambda: sum(factor[r, :, :, None] * roots[r] for r in range(6)) + springs[:, :, None] * ways)
            signs = self.signs.reshape(7, 2, 4, 1, 1, 1)
            parts = (
                signs[way, :, corner] * work[way, :, :, self._margin - offset :][..., : u.shape[-1]]
                for way in range(7)
                for corner, offset in enumerate(self._offsets)
            )
            return jnp.asarray(sum(parts))

        low, high = jnp.moveaxis(self._over_planes(of_plane, u, loads), 0, 3)
        return jnp.concatenate([low[:, :, :1], low[:, :, 1:] + high[:, :, :-1], high[:, :, -1:]], 2)

    def energies(self, u: Nodal, loads: np.ndarray) -> tuple[Float[Array, "6 6"], Float[Array, "x 6 y z"]]:
        """The loads' energy products, summed over the blocks, and each load's energy in each block."""

        def of_plane(_: Array, springs: Array, ways: Array, roots: Array) -> tuple[Array, Array]:
            left, right = (
                jnp.concatenate([roots, part[3:].reshape(12, 6, -1)]) for part in (springs[:, :, None] * ways, ways)
            )
            products = jnp.einsum("kip,kjp->kij", left, right, precision="highest").sum(0)
            return products, jnp.asarray(sum(left[k] * right[k] for k in range(18)))

        products, densities = self._over_planes(jax.checkpoint(of_plane), u, loads)
        _, y, z = self.shape
        return products.sum(0), densities[..., self._margin :][..., : y * (z + 1)].reshape(-1, 6, y, z + 1)[..., :z]

    @property
    def _offsets(self) -> tuple[int, ...]:
        return 0, 1, self.shape[2] + 1, self._margin

    @property
    def _margin(self) -> int:
        return self.shape[2] + 2

    def _over_planes(self, function: Callable[..., T], u: Nodal, loads: np.ndarray | None) -> T:
        """`function` of each plane's entries, the ways in which its elements deform, and F (e + A h)."""
        places, mean = self.springs.shape[-1], np.zeros((7, 3, 6, 1), u.dtype)
        if loads is not None:
            mean[:3, ..., 0] = np.einsum("lI,Iia->ail", loads, GRADIENT)
        margins = [(0, 0)] * 3 + [(self._margin, places - u.shape[-1])]
        sides = fenced(lambda: [jnp.pad(jnp.moveaxis(part, 2, 0), margins) for part in (u[:, :, :-1], u[:, :, 1:])])

        def of_plane(plane: tuple[Array, Array, list[Array]]) -> T:
            factor, springs, sides = plane

            def deformations() -> Array:
                corners = (side[..., offset : offset + places] for side in sides for offset in self._offsets)
                return jnp.asarray(sum(self.signs[:, k, None, None, None] * c for k, c in enumerate(corners))) + mean

            ways = fenced(deformations)
            roots = fenced(lambda: sum(factor[:, w, i, None] * ways[w, i] for w, i in np.ndindex(7, 3)))
            return function(factor, springs, ways, roots)

        return planes_in_turn(of_plane, (self.factor, self.springs, sides), places)


def planes_of(elements: Elements, spacing: Float[Array, " 3"]) -> Planes:
    x, y, z = shape = elements.doubt.shape
    places = 16 * math.ceil(((y + 2) * (z + 1) + 1) / 16)

    def laid_out(fields: Array) -> Array:
        unpadded: Any = [(0, 0)] * (fields.ndim - 2)
        rows = jnp.pad(jnp.moveaxis(fields, -3, 0), [*unpadded, (0, 0), (0, 1)]).reshape(x, *fields.shape[:-3], -1)
        return jnp.pad(rows, [*unpadded, (z + 2, places - z - 2 - y * (z + 1))])

    springs = jnp.concatenate([jnp.zeros_like(elements.springs[:6]), elements.springs])
    signs = _SIGNS.astype(spacing.dtype) / jnp.pad(spacing, (0, 4), constant_values=1)[:, None]
    return Planes(
        *fenced(lambda: (laid_out(elements.factor)[:, :, _COLUMNS], laid_out(springs)[:, _COLUMNS])), signs, shape
    )
