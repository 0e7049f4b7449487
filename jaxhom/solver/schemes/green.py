"""The preconditioner: the Green operator of a homogeneous, isotropic reference medium with G = 1."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhom.solver.algebra import Vector, reciprocal, semidefinite_inverse
from jaxhom.solver.devices.xla import fenced
from jaxhom.solver.schemes.base import Parity, Scheme
from jaxhom.solver.schemes.elements import Stabilized


class Green(NamedTuple):
    """r -> (D^T C0 D)^-1 r, with 0 on the null space of D and on the nodes that are held.

    `entries` are the upper triangle of its symbol. Times D^T C0 D, it has no eigenvalue below `fit`.
    """

    scheme: Scheme
    entries: dict[tuple[int, int], Array]
    fit: Array

    def apply(self, r: Vector, parity: Parity) -> tuple[Vector, Array]:
        """z, and r.z."""
        return self.scheme.convolve(self._multiply, r, parity)

    def _multiply(self, r: Vector, part: slice = slice(None)) -> Vector:
        G, indices = {place: entry[part] for place, entry in self.entries.items()}, range(len(r))
        rows = [[(min(a, b), max(a, b), b) for b in indices] for a in indices]
        return tuple(jnp.asarray(sum(G[i, j] * r[b] for i, j, b in row if (i, j) in G)) for row in rows)


def green_operator(scheme: Scheme, bulk: Array, control: Array | None = None) -> Green:
    """For a medium with this `bulk` modulus, and hourglass springs of stiffness `control`."""
    size = scheme.physics.components
    dilation = (bulk + 1 / 3) * (size == 3)
    # No wave that vanishes on all faces separates the components, so there their coupling is left out.
    uncoupled = scheme.boundary == "affine"

    def upper_triangle() -> dict[tuple[int, int], Array]:
        q = scheme.symbols()
        Q = [[sum(mode[a] * mode[b] for mode in q) for b in range(3)] for a in range(3)]
        laplace = Q[0][0] + Q[1][1] + Q[2][2]
        if isinstance(scheme, Stabilized) and control is not None:
            laplace += control * scheme.hourglass_symbol()
        acoustic = [[dilation * Q[a][b] + (laplace if a == b else 0) for b in range(size)] for a in range(size)]
        if uncoupled:
            return {(a, a): reciprocal(acoustic[a][a]) for a in range(size)}
        inverse = semidefinite_inverse(acoustic)
        return {(a, b): inverse[a][b] for a, b in np.transpose(np.triu_indices(size)).tolist()}

    return Green(scheme, fenced(upper_triangle), 1 / (1 + uncoupled * dilation / 2))
