"""What happens when a solve misses its tolerance."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhom._base.tracing import concrete
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.schemes import SCHEMES


class ConvergenceError(RuntimeError):
    """A solve did not reach its tolerance.

    From `reduced_basis`, `candidate` is the index of the point at fault. From `simulate`, `step` is that of the step,
    and `result` holds those before it.
    """

    candidate: int | None = None
    step: int | None = None
    result: Any = None


class Verdict(NamedTuple):
    """How a solve ended. `contrast` is that of the phases present, infinite with voids."""

    converged: Array
    iterations: Array
    error: Array
    contrast: Array

    def releases(self, throw: Array | bool) -> Array:
        """Whether the caller gets the result: an unfinished one only on request, and none for bad input."""
        return self.converged | (jnp.logical_not(throw) & ~jnp.isnan(self.error))


def withheld(values: Any, keep: Array) -> Any:
    """`values`, or NaN. A factor, not a select, so that their derivatives turn NaN as well."""
    return jax.tree.map(lambda value: value * jnp.where(keep, 1, jnp.nan).astype(value.dtype), values)


def raise_if_failed(problem: Problem, verdict: Verdict) -> None:
    """Raise with cause and remedy, where the verdict is concrete and bad."""
    converged = concrete(verdict.converged)
    if converged is None or converged:
        return
    numbers = [concrete(jax.lax.stop_gradient(value)) for value in (*verdict[1:], problem.tol, problem.max_iter)]
    iterations, error, contrast, tol, max_iter = (np.nan if value is None else float(value) for value in numbers)
    if np.isnan(error) and iterations == 0:
        raise ValueError("The cell, a material, the spacing or the load holds a value that is NaN or out of range.")
    single = problem.moduli.dtype == np.float32
    float64 = 'use float64 (jax.config.update("jax_enable_x64", True))'
    other_scheme = 'use the default scheme, or scheme="rotated" or scheme="hex8"'
    serves_voids = SCHEMES[problem.scheme].serves_voids
    if np.isinf(contrast) and not serves_voids:
        cause, remedies = f'scheme="{problem.scheme}" serves voids only in laminates', [other_scheme]
    elif iterations >= max_iter:
        phases = "a void phase" if np.isinf(contrast) else f"a contrast of {contrast:.3g} between the phases"
        cause, remedies = f"it stopped at max_iter={max_iter:.0f}, with {phases}", ["raise max_iter", "loosen tol"]
        if contrast > 1e3 and not serves_voids:
            remedies.append(other_scheme)
        elif np.isinf(contrast) and problem.scheme == "rotated":
            remedies.append("use the default scheme, which takes far fewer steps on thin, porous solids")
    else:
        cause = f"round-off in {problem.moduli.dtype} allows no better on this cell"
        remedies = [float64] * single + ["loosen tol"]
        if 1e6 < contrast < np.inf:
            cause += f", whose phases differ by a factor of {contrast:.3g}"
            remedies.insert(0, "check that all phases are in one unit")
    raise ConvergenceError(
        f"The solve reached an error of {error:.3g}, not tol={tol:.3g}: {cause}. To mend it, {', or '.join(remedies)}."
    )
