"""The cell problem D^T C (load + D u) = 0, and the derivatives of its solutions."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxhom._base.tracing import standard_promotion, with_its_rule
from jaxhom.solver.algebra import Vector, add_scaled, reciprocal, scaled
from jaxhom.solver.devices.batches import over_cells, over_loads
from jaxhom.solver.devices.slabs import greatest
from jaxhom.solver.equilibrium.cg import System, conjugate_gradients
from jaxhom.solver.equilibrium.stopping import Rule, Status
from jaxhom.solver.medium.discrete import Medium
from jaxhom.solver.schemes.base import Parity
from jaxhom.solver.schemes.green import Green

Loads = Float[Array, "loads strains"]


class Goal(NamedTuple):
    """Each load's `parity` and the relative error of the energy to `aim` at, and the most that is `accepted`.

    `reached` holds the solutions, stacked over the loads, where they were found beforehand.
    """

    parity: Bool[Array, "loads 3"]
    aim: Float[Array, " loads"]
    accepted: Float[Array, ""]
    max_iter: Array
    reached: tuple[Vector, Status] | None = None


def system_under(medium: Medium, green: Green, load: Array, parity: Parity, aim: Array, max_iter: Array) -> System:
    def evaluate(u: Vector) -> tuple[Vector, Array]:
        stress, force = medium.balance(u, load)
        power = medium.scheme.mean(jnp.asarray(sum(load[i] * s for i, s in enumerate(stress))))
        return scaled(-1.0, force), medium.scheme.voxels * power + medium.scheme.dot(u, force)

    return _system(medium, green, evaluate, parity, aim, max_iter)


def solve_loads(medium: Medium, loads: Loads, goal: Goal) -> tuple[Vector, Status]:
    if goal.reached is not None:
        return goal.reached
    green = medium.green()

    def solve(case: tuple[Array, Parity, Array]) -> tuple[Vector, Status]:
        return conjugate_gradients(system_under(medium, green, *case, goal.max_iter), medium.scheme.zeros())

    return over_loads(medium.scheme, solve, (loads, goal.parity, goal.aim))


@jax.custom_jvp
def fluctuations(medium: Medium, loads: Loads, goal: Goal) -> tuple[Vector, Status]:
    """The solutions u, stacked over loads, differentiable to any order without unrolling CG."""
    return over_cells(solve_loads)(medium, loads, goal)


@fluctuations.defjvp
@standard_promotion
def _fluctuations_jvp(primals: Any, tangents: Any) -> Any:
    medium, loads, goal = primals
    us, status = with_its_rule(fluctuations, *primals)

    def response(medium: Medium, loads: Loads) -> tuple[Loads, Vector]:
        return over_loads(medium.scheme, jax.checkpoint(lambda case: medium.respond(*case)), (us, loads))

    # The mean stresses ride through the linear solve unchanged, only to tell it the scale of the forces.
    def operator(x: tuple[Loads, Vector]) -> tuple[Loads, Vector]:
        return x[0], over_loads(medium.scheme, medium.operator, x[1])

    def solve(_: Any, b: tuple[Loads, Vector]) -> tuple[Loads, Vector]:
        softness = status.softness.min(where=status.softness > 0, initial=1)
        return b[0], over_cells(_solve_forces)(medium, *b, goal, softness)

    imbalance = jax.jvp(response, (medium, loads), tangents[:2])[1]
    change = jax.lax.custom_linear_solve(operator, imbalance, solve, symmetric=True)[1]
    return (us, status), (scaled(-1.0, change), no_change(status))


def no_change(status: Status) -> Status:
    return jax.tree.map(jax.custom_derivatives.zero_from_primal, status)


def _solve_forces(medium: Medium, stresses: Loads, forces: Vector, goal: Goal, softness: Array) -> Vector:
    """A^-1 forces for each load, or NaN where that fails: a derivative has no flag to carry.

    Forces that are a negligible part of the mean `stresses` they come from need not be resolved. They may be pure
    round-off, which with floating solids has no solution.
    """
    green = medium.green()

    def solve(case: tuple[Array, Vector, Parity, Array]) -> Vector:
        stress, force, parity, aim = case
        # Cotangents come in any magnitude, and CG squares them.
        size = greatest(medium.scheme.slabs, jnp.stack([abs(component).max() for component in (stress, *force)]).max())
        stress, *b = scaled(reciprocal(size), (stress, *force))
        power = greatest(medium.scheme.slabs, (stress * stress).sum())
        negligible = 1e-3 * medium.scheme.voxels * power * reciprocal(medium.reference.highest)

        def evaluate(u: Vector) -> tuple[Vector, Array]:
            return add_scaled(tuple(b), jnp.asarray(-1), medium.operator(u)), medium.scheme.dot(
                tuple(b), u
            ) + negligible

        system = _system(medium, green, evaluate, parity, aim, goal.max_iter, softness)
        u, status = conjugate_gradients(system, medium.scheme.zeros())
        return scaled(jnp.where(status.error <= goal.accepted, size, jnp.nan), u)

    return over_loads(medium.scheme, solve, (stresses, forces, goal.parity, goal.aim))


def _system(
    medium: Medium,
    green: Green,
    evaluate: Callable[[Vector], tuple[Vector, Array]],
    parity: Parity,
    aim: Array,
    max_iter: Array,
    softness: Array | None = None,
) -> System:
    bounds = medium.reference._replace(lowest=medium.reference.lowest * green.fit)
    rule = Rule(bounds, aim, max_iter, medium.scheme.serves_voids, softness)
    return System(medium.operator, lambda r: green.apply(r, parity), evaluate, medium.scheme.dot, rule)
