"""From a cell and a table of phases to the discrete medium that the solver works on."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhom.materials.checks import is_rotation
from jaxhom.materials.table import admissible_rows
from jaxhom.materials.voigt import isotropic_stiffness, stress_rotation
from jaxhom.solver.devices.xla import fenced
from jaxhom.solver.equilibrium.energies import Medium
from jaxhom.solver.medium import mixing
from jaxhom.solver.medium.laws import LameLaw, Law, ScalarLaw, TensorLaw
from jaxhom.solver.medium.problem import FEW_PHASES, Problem, fraction_slack
from jaxhom.solver.schemes import SCHEMES, Scheme
from jaxhom.solver.schemes.green import reference_medium
from jaxhom.solver.schemes.physics import Physics

_CHUNK = 1024


class Discretized(NamedTuple):
    """A medium, the `modulus` and `length` that it is measured in, and whether the input was `valid`."""

    medium: Medium
    modulus: Array
    length: Array
    valid: Bool[Array, ""]


def discretize(problem: Problem) -> Discretized:
    """The medium of `problem`. Bad traced input makes it NaN, on which CG stops at once."""
    cell, count = problem.cell, len(problem.labels)
    if problem.fractional:
        low, high = jax.lax.stop_gradient(cell).min(), jax.lax.stop_gradient(cell).max()
        valid, present = (
            (low >= -fraction_slack(cell)) & (high <= 1 + fraction_slack(cell)),
            jnp.stack([low < 1, high > 0]),
        )
    else:
        cell = problem.rows()
        valid = cell.min() >= 0
        if count <= FEW_PHASES:
            present = jnp.stack([(cell == row).any() for row in range(count)])
        else:
            present = jnp.zeros(count, bool).at[cell].set(True)
    valid &= admissible_rows(problem.moduli).all() & ((problem.spacing > 0) & (problem.spacing < jnp.inf)).all()
    if problem.rotations is not None:
        valid &= is_rotation(problem.rotations).all()

    sizes = abs(problem.moduli).reshape(count, -1).max(1)
    modulus, length = jax.lax.stop_gradient((sizes.max(where=present, initial=0), problem.spacing.min()))
    modulus = jnp.where(valid, jnp.where(modulus > 0, modulus, 1), jnp.nan)
    moduli = problem.moduli / modulus
    scheme = SCHEMES[problem.scheme](problem.spacing / length, cell.shape, problem.physics)

    extremes = jax.lax.stop_gradient(moduli)
    if problem.fractional and not problem.laminated:
        extremes = jnp.stack([(1 - f) * extremes[0] + f * extremes[1] for f in jnp.clip(jnp.stack([low, high]), 0, 1)])
        present = jnp.ones(2, bool)
    reference = reference_medium(problem.physics, extremes, present)
    law = fenced(lambda: voxel_law(problem, scheme, cell, moduli))
    return Discretized(Medium(scheme, law, reference), modulus, length, valid)


def as_matrices(moduli: Array) -> Float[Array, "phases strains strains"]:
    if moduli.ndim == 3:
        return moduli
    return isotropic_stiffness(*moduli.T) if moduli.shape[1] == 2 else moduli[:, None] * jnp.eye(3, dtype=moduli.dtype)


def voxel_law(problem: Problem, scheme: Scheme, cell: Array, moduli: Array) -> Law:
    """The law of a `cell` of fractions, or of rows of `moduli`."""
    if problem.fractional:
        cell = cell.astype(moduli.dtype)
        # Clipping must not touch the gradient of voxels that are exactly 0 or 1.
        cell = cell + jax.lax.stop_gradient(jnp.clip(cell, 0, 1) - cell)
    voxels = scheme.extend(cell)
    if not problem.tensorial:
        if moduli.shape[1] == 1:
            return ScalarLaw(_spread(moduli[:, 0], voxels))
        return LameLaw(_spread(moduli[:, 0] - 2 / 3 * moduli[:, 1], voxels), _spread(moduli[:, 1], voxels))

    physics, matrices = problem.physics, as_matrices(moduli)
    upper = np.triu_indices(physics.strains)
    if problem.rotations is None and not problem.laminated:
        return TensorLaw(tuple(_spread(values, voxels) for values in matrices[:, *upper].T))

    def tensors(voxels: Array, structure: Array | None, rotations: Array | None) -> Array:
        phases = matrices[..., None] if problem.fractional else jnp.moveaxis(matrices[voxels], 0, -1)[None]
        if rotations is not None:
            bond = _strain_basis_change(physics, jnp.moveaxis(rotations, -1, 0))
            phases = jnp.stack([mixing.product(mixing.product(bond, C), bond.swapaxes(0, 1)) for C in phases])
        if structure is not None:
            return mixing.laminate(physics, phases, voxels, mixing.dominant_direction(structure))[upper]
        return ((1 - voxels) * phases[0] + voxels * phases[1] if problem.fractional else phases[0])[upper]

    def voxels_last(matrices: Array) -> Array:
        return jnp.moveaxis(scheme.extend(matrices).reshape(-1, 3, 3), 0, -1)

    structure = rotations = None
    if problem.laminated:
        structure = voxels_last(jnp.moveaxis(mixing.structure_tensor(cell, scheme.spacing), (0, 1), (3, 4)))
    if problem.rotations is not None:
        rotations = voxels_last(problem.rotations)
    entries = _in_chunks(tensors, voxels.ravel(), structure, rotations)
    return TensorLaw(tuple(entry.reshape(voxels.shape) for entry in entries))


def _spread(values: Float[Array, " phases"], voxels: Array) -> Array:
    """One value per phase as a field over rows or fractions."""
    if jnp.issubdtype(voxels.dtype, jnp.floating):
        return (1 - voxels) * values[0] + voxels * values[1]
    if len(values) > FEW_PHASES:
        return values[voxels]
    result = jnp.broadcast_to(values[0], voxels.shape)
    for row in range(1, len(values)):
        result = jnp.where(voxels == row, values[row], result)
    return result


def _strain_basis_change(physics: Physics, rotations: Float[Array, "voxels 3 3"]) -> Float[Array, "S S voxels"]:
    if physics.components == 1:
        return jnp.moveaxis(rotations, 0, -1)
    identity = jnp.broadcast_to(
        jnp.eye(physics.strains, dtype=rotations.dtype), (len(rotations), *(physics.strains,) * 2)
    )
    return jnp.moveaxis(identity.at[:, :6, :6].set(stress_rotation(rotations)), 0, -1)


def _in_chunks(function: Callable[..., Array], *arrays: Array | None) -> Array:
    """`function` over the last axis of its arguments, a few voxels at a time to bound its temporaries."""
    count = jax.tree.leaves(arrays)[0].shape[-1]
    chunks = math.ceil(count / _CHUNK)
    size = math.ceil(count / chunks)

    def split(array: Array) -> Array:
        padded = jnp.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, chunks * size - count)])
        return jnp.moveaxis(padded.reshape(*array.shape[:-1], chunks, size), -2, 0)

    parts = jax.lax.map(jax.checkpoint(lambda chunk: function(*chunk)), jax.tree.map(split, arrays))
    return jnp.moveaxis(parts, 0, 1).reshape(parts.shape[1], -1)[:, :count]
