"""Telling values that can be checked now from values that exist only inside a transformation."""

from typing import Any

import jax
import numpy as np


def concrete(value: Any) -> np.ndarray | None:
    """`value` as a NumPy array, or None where it is traced."""
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
        return None
    return np.asarray(value)
