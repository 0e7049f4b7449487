"""The stiffness of one cell as a cheap function of its materials: the cell problem projected on a few solutions.

The energy of any two fields is linear in the phases' moduli, so their products are tabulated once for each modulus.
Laminate voxels are the exception; there the fields' strains are kept, and weighted anew for each material.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom._base.pytrees import pytree
from jaxhom.materials.table import Materials, admissible_rows, phase_table
from jaxhom.materials.voigt import matmul
from jaxhom.solver.effective import strain_under
from jaxhom.solver.failure import withheld
from jaxhom.solver.medium.mixing import laminate
from jaxhom.solver.medium.voxels import as_matrices
from jaxhom.solver.schemes.physics import ELASTICITY

# The fields come in this order: one solution's six total fields, random probes, and the fluctuations of the basis.
PROBES = slice(6, 18)
BASIS = slice(18, None)


class Interface(NamedTuple):
    """The laminate voxels. Strains are divided by the root of the cell's voxel count."""

    fraction: Float[Array, " voxels"]
    normal: Float[Array, "3 voxels"]
    strain: Float[Array, "modes voxels 6 fields"]


class Projection(NamedTuple):
    """`products[term]` is the mean energy product of the fields when that one modulus is 1 and all others 0."""

    products: Float[Array, "terms fields fields"]
    interface: Interface | None


@pytree
@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """What `reduced_basis` returns: call it on materials for their 6x6 stiffness.

    `solves` homogenizations went into it, and `error` is its greatest estimated error among the candidates.
    """

    _projection: Projection
    _effectivity: float
    solves: int
    error: float
    _labels: tuple[int, ...] = field(metadata={"static": True})

    def __call__(self, materials: Materials) -> Float[Array, "6 6"]:
        return project(self._projection, self._moduli(materials))[0]

    def error_at(self, materials: Materials) -> Float[Array, ""]:
        """The estimated relative error of the energy under any strain, which grows away from the candidates."""
        return self._effectivity * project(self._projection, self._moduli(materials))[1]

    def _moduli(self, materials: Materials) -> Array:
        table = phase_table(materials)
        if table.labels != self._labels:
            raise ValueError(f"This basis takes materials for the labels {self._labels}; got {table.labels}.")
        if len(self._projection.products) != 2 * len(table.labels):
            return table.stiffness
        if not table.isotropic:
            raise ValueError("This basis was built from isotropic candidates, and takes materials from jh.isotropic.")
        return table.moduli


def terms_of(moduli: Array) -> Float[Array, " terms"]:
    """The independent entries of a table of moduli."""
    return (moduli[:, *np.triu_indices(6)] if moduli.ndim == 3 else moduli).ravel()


@jax.jit
def project(projection: Projection, moduli: Array) -> tuple[Float[Array, "6 6"], Float[Array, ""]]:
    """The Galerkin stiffness, and a residual that is about proportional to its error.

    The residual is the work of the unbalanced forces on the random probes (Smetana, Zahm and Patera, 2019).
    """
    valid, unit = admissible_rows(moduli).all(), jax.lax.stop_gradient(abs(moduli).max())
    moduli = moduli / unit
    # A matrix product, since jaxlib 0.12.1 crashes on the gradient of the same sum written with broadcasting.
    products = projection.products
    energy = matmul(terms_of(moduli), products.reshape(len(products), -1)).reshape(products.shape[1:])
    if projection.interface is not None:
        fraction, normal, strain = projection.interface
        C = jnp.moveaxis(laminate(ELASTICITY, as_matrices(moduli)[..., None], fraction, normal), -1, 0)
        stress = jnp.asarray(sum(C[:, :, j, None] * strain[:, :, j, None] for j in range(6)))
        energy += matmul(strain.reshape(-1, len(energy)).T, stress.reshape(-1, len(energy)))

    # Unused places of the basis are zero fields, which strain_under leaves out.
    weights = strain_under(energy[BASIS, BASIS], energy[BASIS, :6])[0]
    stiffness = energy[:6, :6] - matmul(energy[:6, BASIS], weights)
    stiffness = (stiffness + stiffness.T) / 2

    work, settled = jax.lax.stop_gradient((energy[PROBES, :6] - matmul(energy[PROBES, BASIS], weights), stiffness))
    settled += jnp.finfo(settled.dtype).eps * settled.trace() * jnp.eye(6, dtype=settled.dtype)
    residual = (work.T * strain_under(settled, work.T)[0]).sum() / len(work)
    return withheld((unit * stiffness, residual), valid)
