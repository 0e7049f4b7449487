"""Why a simulation stopped, and what mends it."""

from typing import Any

import jax
import numpy as np

from jaxhom._base.tracing import concrete
from jaxhom.solver.failure import ConvergenceError
from jaxhom.solver.histories.newton import Ending
from jaxhom.solver.histories.paths import Path
from jaxhom.solver.histories.steps import Row
from jaxhom.solver.medium.problem import Problem


def raise_if_stopped(problem: Problem, path: Path, rows: Row, result: Any) -> None:
    if result.converged:
        return
    index = int(result.failed_step)
    values = rows.ending[index], rows.error[index], rows.reached[index], problem.tol, problem.max_iter
    ending, error, reached, tol, max_iter = (np.nan if v is None else float(v) for v in map(_value, values))
    if ending == Ending.RUNAWAY:
        cause = (
            f"its stress is beyond the limit load{_limit(path, index, reached)}. Prescribe a strain, or a lower stress"
        )
    elif ending == Ending.NOT_FINITE:
        cause = (
            "a law gave a stress that is not finite, even in a small part of the step. Check its parameters; at "
            "finite strain, a voxel may have been turned inside out"
        )
    else:
        cause, remedies = f"it reached an error of {error:.3g}, not tol={tol:.3g}", ["loosen tol"]
        if ending == Ending.MAX_ITER:
            cause, remedies = f"{cause}, and stopped at max_iter={max_iter:.0f}", ["raise max_iter", *remedies]
        elif problem.moduli.dtype == np.float32:
            remedies.insert(0, 'use float64 (jax.config.update("jax_enable_x64", True))')
        if error > 1e-2 or reached > 0:
            cause += ". The cell may buckle or soften there, or be at its limit load"
            remedies.insert(0, "take smaller steps")
        cause += f". To mend it, {', or '.join(remedies)}"
    failure = ConvergenceError(f"The simulation stops at step {index + 1} of {len(path.loads)}: {cause}.")
    failure.step, failure.result = index, result
    raise failure


def _value(value: Any) -> np.ndarray | None:
    return concrete(jax.lax.stop_gradient(value))


def _limit(path: Path, index: int, reached: float) -> str:
    """The greatest of the prescribed stresses, as far as the cell bore it."""
    if (loads := _value(path.loads)) is None:
        return ""
    before, wanted = np.vstack([0 * loads[0], loads])[index : index + 2, path.free]
    greatest = abs(wanted).argmax()
    return (
        f", which is about {(before + reached * (wanted - before))[greatest]:.3g} where {wanted[greatest]:.3g} is asked"
    )
