"""Taking CG's steps in float32 within a float64 solve, where that is far more than its tolerance needs.

The energy is stationary, so the round-off of the steps enters a tensor only squared. The tensor itself is still
summed in float64, from the float64 law.
"""

from typing import Any

import jax
import numpy as np

from jaxhom.solver.equilibrium.loads import Goal
from jaxhom.solver.medium.discrete import Medium

# Well within what float32 reaches: an error of 1e-6, a contrast of 1e6 and nu = 0.4999.
_LEAST_AIM, _MOST_CONTRAST, _LEAST_SQUEEZE = 1e-5, 1e3, 0.05


def single_suffices(medium: Medium, goal: Goal) -> bool:
    """For concrete values."""
    reference, aim = jax.device_get((medium.reference, goal.aim))
    mild = reference.highest <= _MOST_CONTRAST * reference.lowest and reference.squeeze >= _LEAST_SQUEEZE
    return bool(aim.dtype == np.float64 and aim.min() >= _LEAST_AIM and mild)


def in_single(values: Any) -> Any:
    return jax.tree.map(lambda a: a.astype(np.float32) if a.dtype == np.float64 else a, values)
