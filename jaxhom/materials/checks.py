"""What makes a tensor a material, and a matrix a rotation. Each test runs on NumPy and on traced arrays alike."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxhom._base.tracing import concrete, is_traced

# Tensors typed from a table, or rounded to float32, are symmetric and semidefinite only this far.
_SLACK = 1e-5
_ROTATION_SLACK = 1e-4


def namespace(*values: Any) -> Any:
    """NumPy where all values are concrete, which spares a compilation per operation; otherwise `jax.numpy`."""
    return jnp if is_traced(values) else np


def real(value: Any) -> Any:
    """`value` as floats. JAX's integers have 32 bits, which a modulus in Pa exceeds.

    Python numbers stay weakly typed, so that precision follows JAX's mode.
    """
    if isinstance(value, int | np.integer):
        return float(value)
    if isinstance(value, list | tuple):
        value = namespace(value).asarray([real(entry) for entry in value])
    return value.astype(float) if getattr(value, "dtype", np.dtype(float)).kind in "biuO" else value


def float_type(*values: Any) -> np.dtype:
    """The widest float type among `values`, under strict promotion too. Integers ask for none."""
    with jax.numpy_dtype_promotion("standard"):
        return jnp.result_type(*(value for value in values if not isinstance(value, int)), float)


def demand(condition: Any, message: str, **values: Any) -> None:
    """Raise `message` with the first offending `values`, where the condition is concrete and fails."""
    holds = concrete(condition)
    if holds is None or holds.all():
        return
    first = np.unravel_index(holds.argmin(), holds.shape)
    got = ", ".join(f"{name}={np.broadcast_to(value, holds.shape)[first]:g}" for name, value in values.items())
    raise ValueError(f"{message}; got {got}." if got else f"{message}.")


def is_admissible(tensor: Any) -> Any:
    """Whether each square matrix is finite, symmetric and positive semidefinite."""
    xp = namespace(tensor)
    tensor = jax.lax.stop_gradient(tensor) if xp is jnp else np.asarray(tensor, float)
    finite = xp.isfinite(tensor).all((-2, -1))
    tensor = xp.where(finite[..., None, None], tensor, 0)
    size = abs(tensor).max((-2, -1), keepdims=True)
    tensor = tensor / xp.where(size > 0, size, 1)
    symmetric = abs(tensor - tensor.mT).max((-2, -1)) <= _SLACK
    return finite & symmetric & (xp.linalg.eigvalsh(tensor)[..., 0] >= -_SLACK)


def is_rotation(matrix: Any) -> Any:
    """Whether each 3x3 matrix is orthogonal. A reflection passes: it acts on a stiffness as a rotation does."""
    xp = namespace(matrix)
    matrix = xp.asarray(real(matrix))
    gram = sum(matrix[..., k, :, None] * matrix[..., k, None, :] for k in range(3))
    return abs(gram - xp.broadcast_to(xp.eye(3, dtype=matrix.dtype), matrix.shape)).max((-2, -1)) <= _ROTATION_SLACK
