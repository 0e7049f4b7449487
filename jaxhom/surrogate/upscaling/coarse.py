"""The cell problem on the grid of blocks, by the solver's CG."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom._base.tracing import standard_promotion, with_its_rule
from jaxhom.materials.voigt import matmul
from jaxhom.solver.algebra import Vector, reciprocal
from jaxhom.solver.devices.xla import one_by_one
from jaxhom.solver.equilibrium import cg
from jaxhom.solver.schemes.physics import alike
from jaxhom.surrogate.upscaling.elements import Elements
from jaxhom.surrogate.upscaling.planes import Nodal, Planes, planes_of
from jaxhom.surrogate.upscaling.preconditioner import Preconditioner, preconditioner_of

# One change of volume and five of shape. Near nu = 0.5 each then has its own energy to the same relative error.
LOADS = np.eye(6)
LOADS[:3, :3] = [[1, 1, 1], [1, -1, 0], [1, 1, -2]]

# The share of an energy that is left to be extrapolated; and that behind a derivative, where none is.
_AIM, _AIM_OF_DERIVATIVES = 1.8e-2, 1e-6
# CG slows down, so that a geometric series falls short of the drops to come by about this factor.
_SLOWING = 1.4
_MOST_STEPS = 255


class Coarse(NamedTuple):
    """`first` are the energies of `LOADS` in the cell at rest."""

    planes: Planes
    preconditioner: Preconditioner
    first: Float[Array, "6 1 1"]


class Energies(NamedTuple):
    """The energy products of `LOADS`, each block's share of them, and the greatest share that is extrapolated."""

    products: Float[Array, "6 6"]
    shares: Float[Array, "x y z"]
    extrapolated: Float[Array, ""]


class _Watch(NamedTuple):
    """What each load's energy has `gained` after each step, and the share of it that is thought to be `left`."""

    gained: Float[Array, "steps 6 1 1"]
    left: Float[Array, "6 1 1"]
    steps: Array
    stop: Array


class _Rule(NamedTuple):
    """The drops to come continue those of the last two quarters of the steps. The energy falls from `first`, if any."""

    aim: float
    first: Array | None

    def step_length(self, watch: _Watch, rz: Array, beta: Array, curvature: Array) -> tuple[Array, _Watch]:
        before, steps = watch.gained[watch.steps], watch.steps + 1
        # A load that is down to round-off waits for the others.
        alpha = jnp.where(watch.left > 1e-3 * self.aim, rz * reciprocal(curvature), 0)
        now, quarter = before + alpha * rz, jnp.maximum(steps // 4, 1)
        middle, early = (watch.gained[jnp.maximum(steps - k * quarter, 0)] for k in (1, 2))
        ratio = jnp.where(steps > 1, jnp.clip((now - middle) * reciprocal(middle - early), 0.1, 0.75), 0.5)
        # Below a ten-thousandth of its first value, an energy counts as that of a cut cell.
        energy = now if self.first is None else 1.0001 * self.first - now
        left = _SLOWING * (now - middle) * ratio / (1 - ratio) * reciprocal(energy)
        going = ((left.max() > self.aim) | (steps < 3)) & (steps < _MOST_STEPS)
        return alpha, _Watch(watch.gained.at[steps].set(now), left, steps, ~going)


def coarse_of(elements: Elements, moduli: Float[Array, "2 2"], spacing: Array, boundary: str) -> Coarse:
    fixed = jax.lax.stop_gradient((elements, moduli, spacing))
    strains = fixed[0].factor[:, :6].reshape(6, 6, -1)
    loads = LOADS.astype(strains.dtype)
    first = (matmul(loads, matmul(strains, strains.mT).sum(0)) * loads).sum(1)
    return Coarse(planes_of(elements, spacing), preconditioner_of(*fixed, boundary), first[:, None, None])


def _solve(coarse: Coarse, forces: Nodal, rule: _Rule) -> tuple[Nodal, _Watch]:
    def dot(a: Vector, b: Vector) -> Array:
        return (a[0] * b[0]).reshape(3, 6, -1).sum(2).sum(0)[:, None, None]

    none = jnp.zeros_like(coarse.first)
    watch = _Watch(jnp.zeros((_MOST_STEPS + 1, 6, 1, 1), none.dtype), none + 1, jnp.int32(0), jnp.array(False))
    recurrence = cg.Recurrence(lambda u: (coarse.planes.forces(u[0]),), coarse.preconditioner.apply, dot, rule)  # type: ignore[arg-type]
    (u,), watch = cg.from_zero(recurrence, (forces,), watch)
    return u, watch


def _imbalance(coarse: Coarse) -> Nodal:
    return -coarse.planes.forces(jnp.zeros((3, 6, *coarse.preconditioner.scale.shape), coarse.first.dtype), LOADS)


def _energies(coarse: Coarse, u: Nodal, left: Array) -> Energies:
    scheme = coarse.preconditioner.green.scheme
    products, densities = coarse.planes.energies(u, LOADS)
    weights = reciprocal(6 * products.diagonal())
    shares = jnp.asarray(sum(weights[load] * densities[:, load] for load in range(6)))
    kept, coupled = jax.lax.rsqrt(1 + left.ravel()), alike(scheme.parities, scheme.parities)
    return Energies(products * kept * kept[:, None] * coupled / scheme.voxels, shares, left.max())


@jax.custom_jvp
def energies(coarse: Coarse) -> Energies:
    def solved(coarse: Coarse) -> Energies:
        u, watch = _solve(coarse, _imbalance(coarse), _Rule(_AIM, coarse.first))
        return _energies(coarse, u, watch.left)

    return one_by_one(solved)(coarse)


@energies.defjvp
@standard_promotion
def _energies_jvp(primals: Any, tangents: Any) -> Any:
    # The energy is stationary in u, so only a second derivative needs that of u.
    (coarse,), found = primals, with_its_rule(energies, *primals)

    def solve(_: Any, forces: Nodal) -> Nodal:
        size = abs(forces).max()
        return size * _solve(coarse, forces * reciprocal(size), _Rule(_AIM_OF_DERIVATIVES, None))[0]

    u = jax.lax.custom_linear_solve(coarse.planes.forces, _imbalance(coarse), solve, symmetric=True)
    change = jax.jvp(lambda coarse: _energies(coarse, u, jnp.zeros_like(coarse.first)).products, primals, tangents)[1]
    return found, jax.tree.map(jnp.zeros_like, found)._replace(products=change)


def stiffness_of(products: Float[Array, "*batch 6 6"]) -> Float[Array, "*batch 6 6"]:
    inverse = np.linalg.inv(LOADS).astype(products.dtype)
    stiffness = matmul(matmul(inverse, products), inverse.T)
    return (stiffness + stiffness.mT) / 2
