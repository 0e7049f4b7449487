"""Bounds on the effective stiffness, and a mean-field estimate, from volume fractions alone."""

from collections.abc import Mapping, Sequence
from typing import Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxhom._base.display import readable
from jaxhom.materials.checks import demand, namespace, real
from jaxhom.materials.table import Materials, PhaseTable, by_label, phase_table
from jaxhom.materials.voigt import STRAIN, isotropic_moduli, isotropic_stiffness, matmul, split_inverse

Fractions = Sequence[ArrayLike] | Mapping[int, ArrayLike] | ArrayLike

# Normals that average a quartic exactly: the axes of an icosahedron for a sphere, of an octagon for a cylinder.
_GOLDEN = (1 + 5**0.5) / 2
_NORMALS = {
    "sphere": np.array([np.roll([0, sign, _GOLDEN], shift) for sign in (1, -1) for shift in range(3)]),
    "fiber": np.array([[0.0, 1, 0], [0, 1, 1], [0, 0, 1], [0, -1, 1]]),
}
# The squared angle below which two phases count as slack in the same direction.
_PARALLEL = 1e-5


@readable
class Bounds(NamedTuple):
    """A lower and an upper bound on the stiffness."""

    lower: Float[Array, "6 6"]
    upper: Float[Array, "6 6"]


def voigt_bound(materials: Materials, fractions: Fractions) -> Float[Array, "6 6"]:
    """The upper bound <C>."""
    table, weights = _mixture(materials, fractions)
    return _mean(weights, table.stiffness)


def reuss_bound(materials: Materials, fractions: Fractions) -> Float[Array, "6 6"]:
    """The lower bound <C^-1>^-1, on the stresses that every phase can carry: a pressure in a fluid, none in a void."""
    table, weights = _mixture(materials, fractions)
    if table.isotropic:
        return isotropic_stiffness(*(_harmonic_mean(weights, moduli) for moduli in table.moduli.T))
    return _reuss(table.moduli, weights)


def hashin_shtrikman_bounds(materials: Materials, fractions: Fractions) -> Bounds:
    """Bounds for an isotropic mixture of any number of isotropic phases, in Walpole's form.

    Each modulus M is bounded by <1 / (M + M*)>^-1 - M*, with K* = 4 G / 3 and G* = G (9 K + 8 G) / (6 K + 12 G)
    taken at the least and at the greatest moduli present.
    """
    table, weights = _mixture(materials, fractions)
    if not table.isotropic:
        raise ValueError("The Hashin-Shtrikman bounds need phases from jh.isotropic. Use voigt_bound and reuss_bound.")
    moduli, present = jnp.asarray(table.moduli), weights[:, None] > 0

    def bound(K: Array, G: Array) -> Array:
        stars = 4 * G / 3, G * ((9 * K + 8 * G) / jnp.where(K + G > 0, 6 * K + 12 * G, 1))
        pairs = zip(moduli.T, stars, strict=True)
        return isotropic_stiffness(*(_harmonic_mean(weights, M + star) - star for M, star in pairs))

    return Bounds(
        bound(*moduli.min(0, where=present, initial=jnp.inf)), bound(*moduli.max(0, where=present, initial=0))
    )


def mori_tanaka(
    materials: Materials, fractions: Fractions, *, inclusion: Literal["sphere", "fiber"] = "sphere"
) -> Float[Array, "6 6"]:
    """The estimate <C A> <A>^-1 with A = (I + P (C - C0))^-1, for spheres or for fibers along x.

    The first phase is the matrix C0, which must be isotropic and solid; P is its Hill tensor.
    """
    if inclusion not in _NORMALS:
        raise ValueError(f'inclusion must be "sphere" or "fiber"; got {inclusion!r}.')
    table, weights = _mixture(materials, fractions)
    scale = jax.lax.stop_gradient(table.stiffness[0].max())
    C = table.stiffness / scale
    K, G = isotropic_moduli(C[0])
    suitable = (G > 0) & (abs(C[0] - isotropic_stiffness(K, G)).max() < 1e-5)
    demand(suitable, "Mori-Tanaka takes the first phase as the matrix, which must be isotropic and solid")
    B = np.einsum("Iij,nj->nIi", STRAIN, _NORMALS[inclusion]).astype(C.dtype)
    hill = matmul(B, jnp.linalg.solve(matmul(matmul(B.mT, C[:1]), B), B.mT)).mean(0, keepdims=True)
    A = jnp.linalg.inv(jnp.eye(6, dtype=C.dtype)[None] + matmul(hill, C - C[:1]))
    estimate = scale * matmul(_mean(weights, matmul(C, A)), jnp.linalg.inv(_mean(weights, A)))
    return jnp.where(suitable, estimate, jnp.nan)


@jax.jit
def _reuss(stiffness: Float[Array, "phases 6 6"], weights: Float[Array, " phases"]) -> Float[Array, "6 6"]:
    sizes = jax.lax.stop_gradient(stiffness.max((1, 2), keepdims=True))
    scale = jnp.where(sizes.max() > 0, sizes.max(), 1)
    sizes, identity = jnp.where(sizes > 0, sizes, scale), jnp.eye(6, dtype=stiffness.dtype)
    compliances, slack = split_inverse(stiffness / sizes, 8 * jnp.finfo(stiffness.dtype).eps)
    carried = split_inverse(_mean((weights > 0).astype(slack.dtype), slack), _PARALLEL)[1]
    compliance = matmul(matmul(carried, _mean(weights, compliances * (scale / sizes))), carried)
    filler = jax.lax.stop_gradient(jnp.maximum(compliance.max(), 1)) * (identity - carried)
    return scale * matmul(matmul(carried, jnp.linalg.inv(compliance + filler)), carried)


def _mixture(materials: Materials, fractions: Fractions) -> tuple[PhaseTable, Float[Array, " phases"]]:
    """The phases and their fractions, which are NaN where traced input is bad."""
    table = phase_table(materials)
    labels, entries = by_label(fractions)
    weights = namespace(entries).asarray(real(entries))
    if weights.shape != (len(table.labels),) or (isinstance(fractions, Mapping) and labels != table.labels):
        raise ValueError(f"Give one fraction for each of the labels {list(table.labels)}.")
    whole = (weights >= 0).all() & (abs(weights.sum() - 1) <= 1e-5)
    demand(whole, "Fractions must not be negative, and must add up to 1", least=weights.min(), sum=weights.sum())
    return table, jnp.where(whole & table.valid, jnp.asarray(weights, table.moduli.dtype), jnp.nan)


def _mean(weights: Float[Array, " phases"], tensors: Float[Array, "phases 6 6"]) -> Float[Array, "6 6"]:
    return (weights[:, None, None] * tensors).sum(0)


def _harmonic_mean(weights: Float[Array, " phases"], values: Float[Array, " phases"]) -> Float[Array, ""]:
    void = values == 0
    scale = jax.lax.stop_gradient(jnp.where(void.all(), 1, values.max()))
    mean = scale / (weights / jnp.where(void, 1, values / scale)).sum()
    return jnp.where((void & (weights > 0)).any(), 0, mean)
