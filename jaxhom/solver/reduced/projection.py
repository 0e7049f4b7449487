"""The cell problem projected on a few fields.

The energy of any two fields is linear in the phases' moduli, so their products are tabulated once for each modulus.
Laminate voxels are the exception; there the fields' strains are kept, and weighted anew for each material.
"""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhom._base.pytrees import STATIC, pytree
from jaxhom.materials.table import admissible_rows
from jaxhom.materials.voigt import BULK, matmul
from jaxhom.solver.algebra import unit_diagonal
from jaxhom.solver.failure import withheld
from jaxhom.solver.medium import pores
from jaxhom.solver.medium.laws import triangle_index
from jaxhom.solver.medium.mixing import Layers, laminate
from jaxhom.solver.medium.rotations import turned
from jaxhom.solver.medium.voxels import as_matrices, control_of
from jaxhom.solver.schemes.physics import Physics, alike


class Layout(NamedTuple):
    """What a projection is made of.

    The fields come in blocks, of one for each unit load and with its `parities`: a solution's total fields, `probes`
    blocks of random fields, and the fluctuations of the basis. `terms` names the entries of a phase's moduli that are
    tabulated, by their flat index.
    """

    physics: Physics
    scheme: str
    mixing: str
    parities: tuple[tuple[bool, ...], ...]
    probes: int
    terms: tuple[int, ...]

    def alike(self, blocks: int = 1) -> Bool[np.ndarray, "fields fields"]:
        parities = np.tile(np.array(self.parities), (blocks, 1))
        return alike(parities, parities)


class Interface(NamedTuple):
    """The laminate voxels. Strains are divided by the root of the cell's voxel count."""

    fraction: Float[Array, " voxels"]
    layers: Layers
    strain: Float[Array, "modes voxels strains fields"]
    rotations: Float[Array, "3 3 voxels"] | None


@pytree
@dataclass(frozen=True, eq=False)
class Projection:
    """`products[term]` is the mean energy product of the fields when that one modulus is 1 and all others 0.

    `springs[phase]` is the same for the hourglass springs. `pores` holds the phases that count for `pores.porosity`
    and its skeleton, where the scheme or the mixing follows it.
    """

    products: Float[Array, "terms fields fields"]
    springs: Float[Array, "phases fields fields"] | None
    interface: Interface | None
    pores: tuple[Bool[Array, " phases"], Float[Array, " phases"]] | None
    layout: Layout = field(metadata=STATIC)


def terms_for(moduli: np.ndarray, isotropic: bool) -> tuple[tuple[int, ...], np.ndarray]:
    """The flat indices of the independent entries of one phase's `moduli`, and the moduli that each stands for."""
    size = len(moduli)
    if moduli.ndim == 1:
        return tuple(range(size)), np.eye(size)
    if not isotropic:
        upper = np.triu_indices(size)
        return tuple(np.ravel_multi_index(upper, moduli.shape).tolist()), np.eye(len(upper[0]))[:, triangle_index(size)]
    # Lame's two constants, the thermal stress and the thermal energy.
    units = np.zeros((4, 7, 7))
    units[0, :6, :6], units[1, :6, :6] = BULK, np.diag([2, 2, 2, 1, 1, 1])
    units[2, :3, 6] = units[2, 6, :3] = units[3, 6, 6] = 1
    return (1, 24, 6, 48), units


@jax.jit
def project(projection: Projection, moduli: Array) -> tuple[Float[Array, "loads loads"], Float[Array, ""]]:
    """The Galerkin tensor, and a residual that is about proportional to its error.

    The residual is the work of the unbalanced forces on the random probes (Smetana, Zahm and Patera, 2019).
    """
    layout, loads = projection.layout, projection.layout.physics.strains
    valid, unit = admissible_rows(moduli).all(), jax.lax.stop_gradient(abs(moduli).max())
    energy = _energy(projection, moduli / unit)
    alike = layout.alike(len(energy) // loads)
    energy = jnp.where(alike, energy, 0)
    total, probes, basis = (
        slice(loads),
        slice(loads, loads * (1 + layout.probes)),
        slice(loads * (1 + layout.probes), None),
    )

    weights = _solved(energy[basis, basis], energy[basis, total])
    tensor = energy[total, total] - matmul(energy[total, basis], weights)
    tensor = (tensor + tensor.T) / 2

    work, settled = jax.lax.stop_gradient((energy[probes, total] - matmul(energy[probes, basis], weights), tensor))
    work /= np.sqrt(alike[probes, total].sum(0)).astype(work.dtype)
    settled += jnp.finfo(settled.dtype).eps * settled.trace() * jnp.eye(loads, dtype=settled.dtype)
    return withheld((unit * tensor, (work.T * _solved(settled, work.T)).sum()), valid)


def _energy(projection: Projection, moduli: Array) -> Float[Array, "fields fields"]:
    layout, physics = projection.layout, projection.layout.physics
    rigidity, porosity = pores.rigidities(physics, moduli), jnp.zeros((), moduli.dtype)
    if projection.pores is not None:
        porosity = pores.porosity(rigidity, *projection.pores)
    energy = _weighted(moduli.reshape(len(moduli), -1)[:, np.array(layout.terms)].ravel(), projection.products)
    if projection.springs is not None:
        energy += control_of(layout.scheme, physics, porosity) * _weighted(rigidity, projection.springs)
    if projection.interface is None:
        return energy
    fraction, (normal, weight), strain, rotations = projection.interface
    phases: Any = as_matrices(moduli)[..., None]
    if rotations is not None:
        phases = jnp.stack([turned(physics, C, rotations) for C in phases])
    layers = Layers(normal, weight * (1 - porosity * (layout.mixing == "auto")))
    C = jnp.moveaxis(laminate(physics, phases, fraction, layers), -1, 0)
    stress = jnp.asarray(sum(C[:, :, j, None] * strain[:, :, j, None] for j in range(physics.strains)))
    return energy + matmul(strain.reshape(-1, len(energy)).T, stress.reshape(-1, len(energy)))


def _weighted(weights: Float[Array, " terms"], products: Float[Array, "terms fields fields"]) -> Array:
    # A matrix product, since jaxlib 0.12.1 crashes on the gradient of the same sum written with broadcasting.
    return matmul(weights, products.reshape(len(products), -1)).reshape(products.shape[1:])


def _solved(matrix: Float[Array, "n n"], right: Float[Array, "n cases"]) -> Float[Array, "n cases"]:
    """matrix^-1 right. The unused places of a basis are zero fields, which get the weight 0."""
    unit, root = unit_diagonal(matrix)
    unused = unit.diagonal() == 0
    return (
        jnp.linalg.solve(unit + jnp.diag(unused), jnp.where(unused[:, None], 0, right) / root[:, None]) / root[:, None]
    )
