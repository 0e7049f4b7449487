"""The cell problem D^T C (load + D u) = 0 and the energies of its solutions, with their derivatives."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhom._base.tracing import with_its_rule
from jaxhom.materials.voigt import matmul
from jaxhom.solver.algebra import Vector, add_scaled, dot, grid_mean, reciprocal, scaled
from jaxhom.solver.devices.xla import fenced, one_by_one
from jaxhom.solver.equilibrium.cg import Status, System, conjugate_gradients
from jaxhom.solver.medium.laws import Law, TensorLaw, triangle_index
from jaxhom.solver.schemes import Scheme
from jaxhom.solver.schemes.base import Modes
from jaxhom.solver.schemes.green import Green, Reference, green_operator

Loads = Float[Array, "loads strains"]


class Medium(NamedTuple):
    """A discretized cell, in units where its greatest modulus and its least spacing are 1."""

    scheme: Scheme
    law: Law
    reference: Reference

    def strain(self, u: Vector, load: Array | None = None) -> Modes:
        mean, *others = self.scheme.strain(u)
        return [mean if load is None else [load[i] + e for i, e in enumerate(mean)], *others]

    def stress(self, u: Vector, load: Array | None = None) -> Modes:
        # Each entry of a full tensor reads every strain, so there the strains are worth storing.
        stored = isinstance(self.law, TensorLaw)
        strain = fenced(lambda: self.strain(u, load)) if stored else self.strain(u, load)
        return [self.law(mode) for mode in strain]

    def respond(self, u: Vector, load: Array) -> tuple[Float[Array, " strains"], Vector]:
        """Mean stress and unbalanced forces."""
        stress = self.stress(u, load)
        return fenced(lambda: (jnp.stack([self.mean(s) for s in stress[0]]), self.scheme.force(stress)))

    def operator(self, u: Vector) -> Vector:
        return self.scheme.force(self.stress(u))

    def mean(self, field: Array) -> Array:
        return grid_mean(self.scheme.interior(field))


class Goal(NamedTuple):
    """The relative error of the energy to `aim` at for each load, and the most that is `accepted`.

    `reached` holds each load's solution where it was found beforehand.
    """

    aim: Float[Array, " loads"]
    accepted: Float[Array, ""]
    max_iter: Array
    reached: list[tuple[Vector, Status]] | None = None


def solve_load(medium: Medium, green: Green, load: Array, aim: Array, max_iter: Array) -> tuple[Vector, Status]:
    def evaluate(u: Vector) -> tuple[Vector, Array]:
        stress = medium.stress(u, load)
        force = medium.scheme.force(stress)
        power = sum(load[i] * medium.scheme.interior(s) for i, s in enumerate(stress[0]))
        return scaled(-1.0, force), jnp.sum(power) + dot(u, force)

    return conjugate_gradients(_system(medium, green, evaluate), medium.scheme.zeros(), aim, max_iter)


def _solve_loads(medium: Medium, loads: Loads, goal: Goal) -> tuple[Vector, Status]:
    if goal.reached is not None:
        return jax.tree.map(lambda *parts: jnp.stack(parts), *goal.reached)
    green = green_operator(medium.scheme, medium.reference)
    return jax.lax.map(lambda case: solve_load(medium, green, case[0], case[1], goal.max_iter), (loads, goal.aim))


def _system(medium: Medium, green: Green, evaluate: Any, softness: Array | None = None) -> System:
    return System(medium.operator, green.apply, evaluate, medium.reference, medium.scheme.serves_voids, softness)


def _solve_forces(medium: Medium, stresses: Loads, forces: Vector, goal: Goal, softness: Array) -> Vector:
    """A^-1 forces for each load, or NaN where that fails: a derivative has no flag to carry.

    Forces that are a negligible part of the mean `stresses` they come from need not be resolved. They may be pure
    round-off, which with floating solids has no solution.
    """
    green, voxels = green_operator(medium.scheme, medium.reference), math.prod(medium.scheme.shape)

    def solve(case: tuple[Array, Vector, Array]) -> Vector:
        stress, force, aim = case
        # Cotangents come in any magnitude, and CG squares them.
        size = jnp.stack([abs(component).max() for component in (stress, *force)]).max()
        stress, *b = scaled(reciprocal(size), (stress, *force))
        negligible = 1e-3 * voxels * (stress * stress).sum() * reciprocal(medium.reference.highest)

        def evaluate(u: Vector) -> tuple[Vector, Array]:
            return add_scaled(tuple(b), jnp.asarray(-1), medium.operator(u)), dot(tuple(b), u) + negligible

        system = _system(medium, green, evaluate, softness)
        u, status = conjugate_gradients(system, medium.scheme.zeros(), aim, goal.max_iter)
        return scaled(jnp.where(status.error <= goal.accepted, size, jnp.nan), u)

    return jax.lax.map(solve, (stresses, forces, goal.aim))


@jax.custom_jvp
def fluctuations(medium: Medium, loads: Loads, goal: Goal) -> tuple[Vector, Status]:
    """The solutions u, stacked over loads, differentiable to any order without unrolling CG."""
    return one_by_one(_solve_loads)(medium, loads, goal)


@fluctuations.defjvp
def _fluctuations_jvp(primals: Any, tangents: Any) -> Any:
    medium, loads, goal = primals
    us, status = with_its_rule(fluctuations, *primals)

    def response(medium: Medium, loads: Loads) -> tuple[Loads, Vector]:
        return jax.lax.map(jax.checkpoint(lambda case: medium.respond(*case)), (us, loads))

    # The mean stresses ride through the linear solve unchanged, only to tell it the scale of the forces.
    def operator(x: tuple[Loads, Vector]) -> tuple[Loads, Vector]:
        return x[0], jax.lax.map(medium.operator, x[1])

    def solve(_: Any, b: tuple[Loads, Vector]) -> tuple[Loads, Vector]:
        softness = status.softness.min(where=status.softness > 0, initial=1)
        return b[0], one_by_one(_solve_forces)(medium, *b, goal, softness)

    imbalance = jax.jvp(response, (medium, loads), tangents[:2])[1]
    change = jax.lax.custom_linear_solve(operator, imbalance, solve, symmetric=True)[1]
    return (us, status), (scaled(-1.0, change), _no_change(status))


def energy_products(medium: Medium, loads: Loads, us: Vector) -> Float[Array, "loads loads"]:
    """<strain_i . C strain_j>, summed by parts so that no strain field is kept."""
    voxels = math.prod(medium.scheme.shape)

    @jax.checkpoint
    def column(case: tuple[Vector, Array]) -> Array:
        mean_stress, force = medium.respond(*case)
        work = sum((u * f).reshape(len(loads), -1).sum(1) for u, f in zip(us, force, strict=True))
        return (loads * mean_stress).sum(1) + work / voxels

    products = jax.lax.map(column, (us, loads))
    return (products + products.T) / 2


def _products_for_reverse_mode(medium: Medium, loads: Loads, us: Vector) -> Float[Array, "loads loads"]:
    """`energy_products` with D^T taken by autodiff, so that reverse mode turns it back into the fast stencil D."""

    @jax.checkpoint
    def column(case: tuple[Vector, Array]) -> Array:
        stress = medium.stress(*case)

        def work(weights: Array) -> Array:
            mixed = tuple(jnp.tensordot(weights, u, 1, precision="highest") for u in us)
            strain = medium.strain(mixed, matmul(weights, loads))
            pairs = zip(jax.tree.leaves(strain), jax.tree.leaves(stress), strict=True)
            return medium.mean(jnp.asarray(sum(e * s for e, s in pairs)))

        return jax.grad(work)(jnp.zeros(len(loads), loads.dtype))

    products = jax.lax.map(column, (us, loads))
    return (products + products.T) / 2


def with_round_off(medium: Medium, loads: Loads, us: Vector, energy: Array, status: Status) -> Status:
    """`status` with the errors that CG cannot see: those of storing u, and of storing a tensor's entries."""
    eps, law = jnp.finfo(energy.dtype).eps, medium.law
    unseen = eps**2 * sum((u * u).reshape(len(loads), -1).sum(1) for u in us) / math.prod(medium.scheme.shape)
    if isinstance(law, TensorLaw):
        diagonal = [law.entries[index] for index in triangle_index(loads.shape[1]).diagonal()]

        def uncancelled(case: tuple[Vector, Array]) -> Array:
            pairs = zip(diagonal, medium.strain(*case)[0], strict=True)
            return medium.mean(jnp.asarray(sum(c * e * e for c, e in pairs)))

        unseen += eps / 4 * jax.lax.map(uncancelled, (us, loads))
    return status._replace(error=status.error + jnp.where(status.softness == 0, 0, unseen / abs(energy)))


def _energies(medium: Medium, loads: Loads, goal: Goal) -> tuple[Array, Status]:
    us, status = _solve_loads(medium, loads, goal)

    def summed() -> tuple[Array, Status]:
        products = energy_products(medium, loads, us)
        return products, with_round_off(medium, loads, us, products.diagonal(), status)

    return fenced(summed)


@jax.custom_jvp
def energies(medium: Medium, loads: Loads, goal: Goal) -> tuple[Float[Array, "loads loads"], Status]:
    """Energy products of the solutions: the effective tensor, for unit loads.

    Energy, not mean stress: its error is the square of the field's.
    """
    return one_by_one(_energies)(medium, loads, goal)


@energies.defjvp
def _energies_jvp(primals: Any, tangents: Any) -> Any:
    # The energy is stationary in u, so first derivatives need no further solve. Second ones differentiate `us`.
    medium, loads, _ = primals
    us, status = with_its_rule(fluctuations, *primals)
    products = energy_products(medium, loads, us)
    change = jax.jvp(lambda m, e: _products_for_reverse_mode(m, e, us), (medium, loads), tangents[:2])[1]
    status = with_round_off(*jax.lax.stop_gradient((medium, loads, us, products.diagonal(), status)))
    return (products, status), (change, _no_change(status))


def _no_change(status: Status) -> Status:
    return jax.tree.map(jax.custom_derivatives.zero_from_primal, status)
