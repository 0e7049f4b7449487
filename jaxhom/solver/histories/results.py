"""What a step leaves: means over the cell and its phases, and the voxels' fields."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom.materials.voigt import PAIRS
from jaxhom.solver.algebra import reciprocal
from jaxhom.solver.fields import phase_means, von_mises
from jaxhom.solver.histories.balance import Past
from jaxhom.solver.histories.body import Body
from jaxhom.solver.histories.points import Values, voxel_mean
from jaxhom.solver.medium.problem import Problem


class Means(NamedTuple):
    strain: Float[Array, " components"]
    stress: Float[Array, " components"]
    phase_strain: Float[Array, "phases components"]
    phase_stress: Float[Array, "phases components"]


class Local(NamedTuple):
    """Means over each voxel, with the grid's axes first; and the fluctuation at its lowest corner."""

    strain: Float[Array, "x y z components"]
    stress: Float[Array, "x y z components"]
    von_mises: Float[Array, "x y z"]
    fluctuation: Float[Array, "x y z 3"]
    state: dict[str, Array]


def means_of(problem: Problem, body: Body, past: Past, stress: Values) -> Means:
    scheme, (strains, stresses) = body.scheme, _in_voxels(body, past, stress)
    of_phases = (phase_means(problem, scheme, field) for field in (strains, stresses))
    # What one of a mirrored cell's copies has of a shear, another has with the other sign.
    even = ~scheme.parities.any(1)
    return Means(past.mean_strain, *[values * even for values in (scheme.average(stresses), *of_phases)])


def local_fields(body: Body, past: Past, stress: Values) -> Local:
    strains, stresses = _in_voxels(body, past, stress)
    true = _cauchy(strains, stresses) if body.finite else stresses
    fluctuation = body.length * jnp.stack(body.scheme.displacement(past.u), -1)
    strains, stresses = (jnp.moveaxis(field, 0, -1) for field in (strains, stresses))
    return Local(strains, stresses, von_mises(true), fluctuation, _variables(body, past))


@jax.jit
def last_fields(body: Body, past: Past) -> Local:
    """From the state after a step, to which a further one of no length adds nothing."""
    return local_fields(body, past, body.respond(0, past.loaded[0], jnp.zeros_like(body.modulus))[0])


def _in_voxels(body: Body, past: Past, stress: Values) -> tuple[Array, Array]:
    strains, stresses = (jnp.stack([_voxel_mean(body, c) for c in field]) for field in (past.loaded[0].strain, stress))
    return strains, body.modulus * stresses


def _voxel_mean(body: Body, values: Array) -> Array:
    return body.scheme.interior(voxel_mean(body.scheme, values))


def _cauchy(H: Float[Array, "9 x y z"], P: Float[Array, "9 x y z"]) -> Float[Array, "6 x y z"]:
    F = H + np.eye(3, dtype=H.dtype).reshape(9, 1, 1, 1)
    volume = sum(
        F[k] * (F[3 + (k + 1) % 3] * F[6 + (k + 2) % 3] - F[3 + (k + 2) % 3] * F[6 + (k + 1) % 3]) for k in range(3)
    )
    return jnp.stack([sum(P[3 * i + k] * F[3 * j + k] for k in range(3)) for i, j in PAIRS]) * reciprocal(
        jnp.asarray(volume)
    )


def _variables(body: Body, past: Past) -> dict[str, Array]:
    """The internal variables by name, and 0 in the phases that lack them. Those of unlike shapes are numbered."""
    found: dict[str, Any] = {}
    for number, (part, state) in enumerate(zip(body.parts, past.loaded[0].states, strict=True)):
        for path, values in jax.tree.leaves_with_path(state):
            name = jax.tree_util.keystr(path, simple=True, separator=".") or "state"
            flat = jax.vmap(lambda own: _voxel_mean(body, own), out_axes=-1)(
                (part.share * values).reshape(-1, *values.shape[-4:])
            )
            field = flat.reshape(*flat.shape[:3], *values.shape[:-4])
            name += f".{number}" * (name in found and found[name].shape != field.shape)
            found[name] = found.get(name, 0) + field
    return found
