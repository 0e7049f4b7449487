"""The strain under a stress, for a cell that may give way freely in some directions."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhom.materials.voigt import matmul
from jaxhom.solver.algebra import unit_diagonal
from jaxhom.solver.failure import Verdict


class Compliance(NamedTuple):
    """A stiffness `root` `unit` `root` with a unit diagonal, and the projector on the strains that are `free`.

    An eigenvalue of `unit` below `blur` cannot be told from 0, and `free` is known to within `slack`.
    """

    unit: Float[Array, "n n"]
    root: Float[Array, " n"]
    free: Float[Array, "n n"]
    blur: Float[Array, ""]
    slack: Float[Array, ""]

    def strain(self, stress: Float[Array, "n *cases"]) -> Float[Array, "n *cases"]:
        """With no part along the free strains."""
        scaled = (stress.T / self.root).T
        return (jnp.linalg.solve(self.unit + self.free, scaled - matmul(self.free, scaled)).T / self.root).T

    def bears(self, stress: Float[Array, " n"]) -> Bool[Array, ""]:
        """Whether `stress` does no work on a free strain."""
        scaled = jax.lax.stop_gradient(stress) / self.root
        cut = (self.unit.diagonal() == 0) & (scaled != 0)
        return ~cut.any() & ~(abs(matmul(self.free, scaled)).max() > self.slack * abs(scaled).max())

    @property
    def determined(self) -> Bool[Array, " n"]:
        """The components of the strain that no free strain changes."""
        return self.free.diagonal() <= self.slack**2


def compliance_of(stiffness: Float[Array, "n n"], verdict: Verdict) -> Compliance:
    """Only a cell with voids has free strains, which need not lie along the axes."""
    unit, root = unit_diagonal(stiffness)
    # The errors of the energies form a semidefinite matrix, whose eigenvalues its trace bounds.
    blur = jnp.where(jnp.isinf(verdict.contrast), len(unit) * jnp.minimum(verdict.error, 1e-2), 0)
    settled = jax.lax.stop_gradient(unit)
    cut = settled.diagonal() == 0
    values, vectors = jnp.linalg.eigh(settled + jnp.diag(cut))
    null = (values <= blur) & (blur > 0)
    slack = jnp.where(null.any(), jnp.minimum(4 * blur / values.min(where=~null, initial=1), 0.05), 0)
    return Compliance(unit, root, matmul(vectors * null, vectors.T) + jnp.diag(cut), blur, slack)
