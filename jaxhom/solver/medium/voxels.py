"""From a cell and a table of phases to the discrete medium that the solver works on."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhom.materials.table import admissible_rows
from jaxhom.materials.voigt import BULK, SHEAR
from jaxhom.solver.devices.slabs import greatest, least
from jaxhom.solver.devices.xla import fenced, voxels_at_a_time
from jaxhom.solver.medium import mixing, pores
from jaxhom.solver.medium.discrete import Medium, Springs
from jaxhom.solver.medium.laws import LameLaw, Law, ScalarLaw, TensorLaw
from jaxhom.solver.medium.problem import FEW_PHASES, Problem, fraction_slack
from jaxhom.solver.medium.reference import reference_medium
from jaxhom.solver.medium.rotations import misturned, turned, usable
from jaxhom.solver.schemes import SCHEMES, Scheme
from jaxhom.solver.schemes.elements import Stabilized
from jaxhom.solver.schemes.physics import Physics


class Discretized(NamedTuple):
    """A medium, the `modulus` and `length` that it is measured in, and whether the input was `valid`."""

    medium: Medium
    modulus: Array
    length: Array
    valid: Bool[Array, ""]


def discretize(problem: Problem) -> Discretized:
    """The medium of `problem`. Bad traced input makes it NaN, on which CG stops at once."""
    cell, present, valid = occupancy(problem)
    valid &= admissible_rows(problem.moduli).all() & ((problem.spacing > 0) & (problem.spacing < jnp.inf)).all()
    if problem.rotations is not None:
        valid &= ~greatest(problem.slabs, misturned(problem).any())

    sizes = abs(problem.moduli).reshape(len(present), -1).max(1)
    modulus, length = jax.lax.stop_gradient((sizes.max(where=present, initial=0), problem.spacing.min()))
    modulus = jnp.where(valid, jnp.where(modulus > 0, modulus, 1), jnp.nan)
    moduli = problem.moduli / modulus
    scheme = SCHEMES[problem.scheme](
        problem.spacing / length, problem.shape, problem.physics, problem.boundary, problem.slabs
    )

    rigidity, porosity = pores.rigidities(problem.physics, moduli), porosity_of(problem, scheme, cell, moduli, present)
    extremes = jax.lax.stop_gradient(moduli)
    if problem.fractional and not problem.laminated:
        ends = least(problem.slabs, cell.min()), greatest(problem.slabs, cell.max())
        extremes, present = jnp.stack([(1 - f) * extremes[0] + f * extremes[1] for f in ends]), jnp.ones(2, bool)
    reference = reference_medium(problem.physics, extremes, present)
    law = fenced(lambda: voxel_law(problem, scheme, cell, moduli, porosity))
    springs = None
    if isinstance(scheme, Stabilized) and len(scheme.axes) > 1:
        springs = Springs(control_of(problem.scheme, problem.physics, porosity), spring_field(scheme, cell, rigidity))
    return Discretized(Medium(scheme, law, reference, springs), modulus, length, valid)


def occupancy(problem: Problem) -> tuple[Array, Bool[Array, " phases"], Bool[Array, ""]]:
    """The cell as fractions or as rows of the moduli, the phases present, and whether it holds nothing else."""
    count = len(problem.labels)
    if problem.fractional:
        cell, slack = problem.cell.astype(problem.moduli.dtype), fraction_slack(problem.cell)
        low, high = least(problem.slabs, cell.min()), greatest(problem.slabs, cell.max())
        # Clipping must not touch the gradient of voxels that are exactly 0 or 1.
        cell += jax.lax.stop_gradient(jnp.clip(cell, 0, 1) - cell)
        return cell, jnp.stack([low < 1, high > 0]), (low >= -slack) & (high <= 1 + slack)
    cell = problem.rows()
    if count <= FEW_PHASES:
        present = jnp.stack([(cell == row).any() for row in range(count)])
    else:
        present = jnp.zeros(count, bool).at[cell].set(True)
    return cell, greatest(problem.slabs, present), least(problem.slabs, cell.min()) >= 0


def porosity_of(problem: Problem, scheme: Scheme, cell: Array, moduli: Array, present: Array) -> Float[Array, ""]:
    if not problem.adaptive:
        return jnp.zeros((), moduli.dtype)
    # Both phases of a cell of fractions count, so that a first trace of one changes nothing.
    rigidity, counted = pores.rigidities(problem.physics, moduli), present | problem.fractional
    return pores.porosity(rigidity, counted, pores.skeleton_of(scheme, cell, rigidity, counted))


def control_of(scheme: str, physics: Physics, porosity: Array) -> Array:
    """The springs' share of a voxel's rigidity."""
    return Stabilized.control[physics.components] * (porosity if scheme == "auto" else jnp.ones_like(porosity))


def spring_field(scheme: Scheme, cell: Array, rigidity: Float[Array, " phases"]) -> Array:
    return fenced(lambda: scheme.confine(spread(rigidity, scheme.extend(cell))))


def as_matrices(moduli: Any) -> Any:
    """Rows of moduli as [phases, strains, strains]."""
    if moduli.ndim == 3:
        return moduli
    units = np.array([BULK, SHEAR]) if moduli.shape[1] == 2 else np.eye(3)[None]
    return (moduli[:, :, None, None] * units.astype(moduli.dtype)).sum(1)


def voxel_law(problem: Problem, scheme: Scheme, cell: Array, moduli: Array, porosity: Array | float = 0.0) -> Law:
    """The law of a `cell` of fractions, or of rows of `moduli`."""
    voxels, upper = scheme.extend(cell), np.triu_indices(problem.physics.strains)
    law: Law
    if problem.rotations is not None or problem.laminated:
        law = TensorLaw(tuple(_tensors(problem, scheme, cell, as_matrices(moduli), porosity)))
    elif problem.tensorial:
        law = TensorLaw(tuple(spread(values, voxels) for values in moduli[:, *upper].T))
    elif moduli.shape[1] == 1:
        law = ScalarLaw(spread(moduli[:, 0], voxels))
    else:
        law = LameLaw(spread(moduli[:, 0] - 2 / 3 * moduli[:, 1], voxels), spread(moduli[:, 1], voxels))
    return jax.tree.map(scheme.confine, law)


def _tensors(problem: Problem, scheme: Scheme, cell: Array, matrices: Array, porosity: Array | float) -> Array:
    """The upper triangle of each voxel's own tensor."""
    physics, upper = problem.physics, np.triu_indices(problem.physics.strains)

    def tensors(voxels: Array, structure: Array | None, rotations: Array | None) -> Array:
        phases = matrices[..., None] if problem.fractional else jnp.moveaxis(matrices[voxels], 0, -1)[None]
        if rotations is not None:
            phases = jnp.stack([turned(physics, C, rotations) for C in phases])
        if structure is None:
            return ((1 - voxels) * phases[0] + voxels * phases[1] if problem.fractional else phases[0])[upper]
        normal, weight = mixing.layers(problem.mixing, voxels, structure, scheme.spacing)
        # A layer of void, however thin, would cut the voxel in two.
        weight *= 1 - porosity * (problem.mixing == "auto")
        return mixing.laminate(physics, phases, voxels, mixing.Layers(normal, weight))[upper]

    def voxels_last(matrices: Array) -> Array:
        return jnp.moveaxis(scheme.extend(matrices).reshape(-1, 3, 3), 0, -1)

    voxels, structure, rotations = scheme.extend(cell), None, None
    if problem.laminated:
        structure = mixing.structure_tensor(scheme, cell)
        structure = voxels_last(jnp.moveaxis(structure, (0, 1), (3, 4)))
    if problem.rotations is not None:
        rotations = voxels_last(usable(problem.rotations))
    return _in_chunks(tensors, voxels.ravel(), structure, rotations).reshape(-1, *voxels.shape)


def spread(values: Float[Array, " phases"], voxels: Array) -> Array:
    """One value per phase as a field over rows or fractions."""
    if jnp.issubdtype(voxels.dtype, jnp.floating):
        return (1 - voxels) * values[0] + voxels * values[1]
    if len(values) > FEW_PHASES:
        return values[voxels]
    result = jnp.broadcast_to(values[0], voxels.shape)
    for row in range(1, len(values)):
        result = jnp.where(voxels == row, values[row], result)
    return result


def _in_chunks(function: Callable[..., Array], *arrays: Array | None) -> Array:
    """`function` over the last axis of its arguments, a few voxels at a time to bound its temporaries."""
    count = jax.tree.leaves(arrays)[0].shape[-1]
    chunks = math.ceil(count / voxels_at_a_time())
    size = math.ceil(count / chunks)

    def split(array: Array) -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, chunks * size - count)])
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], chunks, size), -2, 0)

    parts = jax.lax.map(jax.checkpoint(lambda chunk: function(*chunk)), jax.tree.map(split, arrays))
    return jnp.moveaxis(parts, 0, 1).reshape(parts.shape[1], -1)[:, :count]
