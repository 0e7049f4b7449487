"""The derivatives of a solved step, by the implicit function theorem. No iteration of the solve is stored."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhom._base.tracing import standard_promotion, with_its_rule
from jaxhom.solver.algebra import Vector, add_scaled, reciprocal, scaled
from jaxhom.solver.histories.balance import Balance
from jaxhom.solver.histories.newton import Goal, linearize, solve_linear

_MOST_CORRECTIONS = 50


@jax.custom_jvp
def solution(balance: Balance, x: Vector, goal: Goal) -> Vector:
    """`x`, which solves `balance`, as a function of that."""
    return x


@solution.defjvp
@standard_promotion
def _solution_jvp(primals: Any, tangents: Any) -> tuple[Vector, Vector]:
    (balance, _, goal), x = primals, with_its_rule(solution, *primals)
    symmetric = all(part.law.symmetric for part in balance.body.parts)

    def stiffness(change: Vector) -> Vector:
        return scaled(-1.0, jax.jvp(lambda x: balance.residual(x)[0], (x,), (change,))[1])

    def solve(exact: Any, b: Vector) -> Vector:
        """NaN where it fails: a derivative has no flag to carry."""
        # Cotangents come in any magnitude, and CG squares them.
        size = jnp.stack([abs(part).max(initial=0) for part in b]).max()
        b, aim = scaled(reciprocal(size), b), goal.tol**0.75
        operator, precondition = linearize(balance, x, 0.0)
        if symmetric:
            change, left, _ = solve_linear(operator, precondition, b, aim, goal.max_iter)
        else:
            change, left = _corrected(exact, operator, precondition, b, aim, goal.max_iter)
        return scaled(jnp.where(left <= 10 * aim, size, jnp.nan), change)

    imbalance = jax.jvp(lambda balance: balance.residual(x)[0], (balance,), tangents[:1])[1]
    return x, jax.lax.custom_linear_solve(stiffness, imbalance, solve, solve, symmetric=symmetric)


def _corrected(
    exact: Any, symmetric: Any, precondition: Any, b: Vector, aim: Array, most: Array
) -> tuple[Vector, Array]:
    """For a tangent that may not be symmetric: solve with its symmetric part, and again for what that leaves."""
    first = precondition(b)[1]

    def correct(state: tuple[Vector, Vector, Array, Array]) -> tuple[Vector, Vector, Array, Array]:
        x, r, left, rounds = state
        x = add_scaled(
            x, jnp.ones_like(left), solve_linear(symmetric, precondition, r, jnp.maximum(aim / left / 2, 1e-3), most)[0]
        )
        r = add_scaled(b, -jnp.ones_like(left), exact(x))
        return x, r, jnp.sqrt(abs(precondition(r)[1]) * reciprocal(first)), rounds + 1

    start = tuple(map(jnp.zeros_like, b)), b, jnp.ones_like(first), jnp.int32(0)
    x, _, left, _ = jax.lax.while_loop(lambda s: (s[2] > aim) & (s[3] < _MOST_CORRECTIONS), correct, start)
    return x, left
