"""The solver's Green operator on the grid of blocks, scaled by the stiffness around each node."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom._base.pytrees import pytree
from jaxhom.solver.algebra import Vector
from jaxhom.solver.schemes import waves
from jaxhom.solver.schemes.base import Multiply, Parity
from jaxhom.solver.schemes.elements import Stabilized
from jaxhom.solver.schemes.green import Green, green_operator
from jaxhom.solver.schemes.physics import ELASTICITY
from jaxhom.surrogate.upscaling.elements import SPRINGS, Elements, contrast_of
from jaxhom.surrogate.upscaling.planes import Nodal


@pytree
@dataclass(frozen=True, eq=False)
class _Lockstep(Stabilized):
    """Waves for the six loads at once, on the nodes of `planes`."""

    def frequencies(self) -> list[np.ndarray]:
        return waves.real_frequencies(self.nodes, self.boundary == "periodic")

    def convolve(self, multiply: Multiply, u: Vector, parity: Parity) -> tuple[Vector, Array]:
        tables = [self._tables(axis, np.asarray(parity)).astype(u[0].dtype) for axis in range(3)]
        work = _along_all_axes(tables, u[0]).reshape(3, 6, *self.nodes)
        amplitudes = jnp.stack(multiply(tuple(work)))
        back = _along_all_axes([table.swapaxes(2, 3) for table in tables], amplitudes)
        return (back.reshape(u[0].shape),), (work * amplitudes).sum((0, 2, 3, 4))[:, None, None]

    def _tables(self, axis: int, parity: np.ndarray) -> Float[np.ndarray, "3 loads waves nodes"]:
        n, affine = self.shape[axis], self.boundary == "affine"
        periodic = self.boundary == "periodic" or n == 1
        rows = [
            [
                waves.table(self.nodes[axis], periodic, i == axis and not affine, odd or affine)
                for odd in parity[:, axis]
            ]
            for i in range(3)
        ]
        return np.take(rows, np.arange(n + 1), 3, mode="wrap")


def _along_all_axes(tables: list[np.ndarray], values: Array) -> Array:
    for table in reversed(tables):
        values = jnp.einsum("clmk,clnk->clmn", table, values.reshape(3, 6, -1, table.shape[3]), precision="highest")
    return values


class Preconditioner(NamedTuple):
    green: Green
    scale: Float[Array, "x+1 (y+1)*(z+1)"]

    def apply(self, r: tuple[Nodal]) -> tuple[Vector, Array]:
        (z,), rz = self.green.apply((self.scale * r[0],), self.green.scheme.parities)
        return (self.scale * z,), rz


def preconditioner_of(elements: Elements, moduli: Float[Array, "2 2"], spacing: Array, boundary: str) -> Preconditioner:
    scheme = _Lockstep(spacing, elements.doubt.shape, ELASTICITY, boundary)
    # As for the solver, the softer solid is the best reference. Towards a pore, that is the other phase.
    (root, strength), (K, G) = contrast_of(moduli), moduli.T + 1e-9
    soft = root / (root + 0.02)
    bulk = jnp.clip(jnp.exp(soft * jnp.log(K[0] / G[0]) + (1 - soft) * jnp.log(K[1] / G[1])), 0.1, 1e3)
    # This power of the stiffness saves a third of the steps.
    shear = sum(elements.factor[row, k] ** 2 for row in range(6) for k in (3, 4, 5))
    shear = jnp.pad(shear, 1, "wrap" if boundary == "periodic" else "edge")
    around = jax.lax.reduce_window(shear, 0.0, jax.lax.add, (2, 2, 2), (1, 1, 1), "VALID")
    scale = (around / around.mean() + 0.02) ** (-1 / 3)
    return Preconditioner(
        green_operator(scheme, bulk, 1.5 * (SPRINGS * strength + 1e-4)), scale.reshape(len(scale), -1)
    )
