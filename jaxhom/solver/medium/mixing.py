"""Voxels that hold two phases, treated as laminates across the interface (Kabel, Merkert and Schneider, 2015)."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhom.solver.algebra import reciprocal, semidefinite_inverse
from jaxhom.solver.schemes import Scheme
from jaxhom.solver.schemes.physics import Physics

MIXINGS = "auto", "laminate", "density"


class Layers(NamedTuple):
    """The interface's `normal`, up to its length, and how far each voxel is a laminate and not a plain mean."""

    normal: Float[Array, "3 voxels"]
    weight: Float[Array, " #voxels"]


def product(a: Float[Array, "i k #voxels"], b: Float[Array, "k j #voxels"]) -> Float[Array, "i j voxels"]:
    """Matrix products with the voxels on the last axis, along which they vectorize.

    Term by term: on a CPU, jaxlib 0.10.2 gets a chain of broadcast sums wrong from some thousand voxels on.
    """
    return jnp.asarray(sum(a[:, k, None] * b[None, k] for k in range(len(b))))


def structure_tensor(scheme: Scheme, fraction: Float[Array, "x y z"]) -> Float[Array, "3 3 x y z"]:
    """g g^T summed over each voxel's corners, with g the differences of the fraction.

    Unlike a central difference, it finds the normal of a layer that is thinner than a voxel.
    """

    def corners(values: Array) -> dict[tuple[int, ...], Array]:
        x, y, z = (n - 1 for n in values.shape[-3:])
        offsets = itertools.product((0, 1), repeat=3)
        return {(i, j, k): values[..., i : i + x, j : j + y, k : k + z] for i, j, k in offsets}

    around = corners(jnp.pad(scheme.surround(fraction), [(int(n == 1),) * 2 for n in scheme.shape], mode="edge"))
    steps = [sum(v - around[(*o[:a], 0, *o[a + 1 :])] for o, v in around.items() if o[a]) for a in range(3)]
    gradient = jnp.stack(steps)
    window = (1, 1, 2, 2, 2)
    return jax.lax.reduce_window(gradient[:, None] * gradient[None], 0.0, jax.lax.add, window, (1,) * 5, "VALID")


def layers(mixing: str, fraction: Float[Array, " voxels"], structure: Array, spacing: Float[Array, "3"]) -> Layers:
    """The normal is the leading eigenvector of the `structure` tensor, and 0 where the fraction is uniform.

    It is the largest column of the tensor's eighth power. That jumps where two columns tie, so there "auto" joins
    them, or fades to the plain mean if they have no direction in common.
    """
    power = structure / (spacing[:, None] * spacing)[..., None]
    trace = jnp.trace(power)
    # Below this, differences between neighbors are round-off.
    power *= reciprocal(jnp.where(trace > (100 * jnp.finfo(trace.dtype).eps) ** 2, trace, 0))
    for _ in range(3):
        power = product(power, power)
        power *= reciprocal(jnp.trace(power))
    x, y, z = diagonal = jnp.stack([power[a, a] for a in range(3)])
    normal = jnp.where((x >= y) & (x >= z), power[0], jnp.where(y >= z, power[1], power[2]))
    if mixing != "auto":
        return Layers(normal, jnp.ones(1, power.dtype))

    scale = reciprocal(jnp.maximum(jnp.maximum(x, y), z))
    tied, aligned = jnp.maximum(1 - (1 - diagonal * scale) / 0.02, 0), jnp.clip(normal * scale / 0.05, -1, 1)
    # 1 for an interface that is up to eight voxels wide, and for a layer down to a hundredth of a voxel.
    steps, width = jnp.trace(structure), 8 * (jnp.minimum(fraction, 1 - fraction) ** 2 + 0.02**2)
    sharp = jnp.minimum(steps / width, 1)
    weight = math.prod((1 - tied * (1 - abs(aligned))) ** 2, start=sharp * (2 - sharp))
    return Layers(product(power, (tied * aligned)[:, None])[:, 0], weight)


def laminate(
    physics: Physics,
    phases: Float[Array, "2 strains strains #voxels"],
    fraction: Float[Array, " voxels"],
    layers: Layers,
) -> Float[Array, "strains strains voxels"]:
    """The tensor of two layers; their plain mean where the normal is 0.

    The strain jumps by B a across the interface, where a balances the tractions. The tensor is then taken from the
    layers' energies, which keeps it positive and accurate at any contrast.
    """
    (C0, C1), (normal, weight) = phases, layers
    B = jnp.asarray(sum(physics.gradient()[..., a, None].astype(normal.dtype) * normal[a] for a in range(3)))
    Bt = B.swapaxes(0, 1)
    acoustic: Any = product(Bt, product((1 - fraction) * C1 + fraction * C0, B))
    inverse = jnp.array(semidefinite_inverse(list(acoustic)))
    jump = product(B, product(inverse, product(Bt, C0 - C1)))
    identity = jnp.eye(physics.strains, dtype=normal.dtype)[..., None]
    T0, T1 = identity - fraction * jump, identity + (1 - fraction) * jump
    energy0, energy1 = (product(T.swapaxes(0, 1), product(C, T)) for T, C in ((T0, C0), (T1, C1)))
    return (1 - fraction) * (weight * energy0 + (1 - weight) * C0) + fraction * (weight * energy1 + (1 - weight) * C1)
