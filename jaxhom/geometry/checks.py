"""Checks of the generators' arguments, and the mark on a cell that could not be built."""

import math
import operator
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Shaped

from jaxhom._base.limits import require_at_most
from jaxhom._base.tracing import concrete

Shape = tuple[int, ...]
Options = ParamSpec("Options")
Cell = TypeVar("Cell")

# Voxels are counted and indexed in int32.
MAX_VOXELS = 2**31 - 1


def generator(function: Callable[Options, Cell]) -> Callable[Options, Cell]:
    """`function` under JAX's default promotion rules, whatever the caller's: grids of indices mix with lengths."""

    @wraps(function)
    def promoting(*arguments: Options.args, **options: Options.kwargs) -> Cell:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*arguments, **options)

    return promoting


def as_shape(shape: Sequence[int], fields: int = 1) -> Shape:
    """`shape` as a tuple of two or three positive integers, of which `fields` arrays fit the memory."""
    try:
        sides = tuple(operator.index(side) for side in shape)
    except TypeError:
        sides = ()
    if len(sides) not in (2, 3) or min(sides) < 1:
        raise ValueError(f"shape must be two or three positive integers, such as (32, 32, 32), not {shape!r}.")
    voxels, remedy = math.prod(sides), "Use fewer voxels."
    require_at_most(f"A cell of shape {sides!s:.60} has", voxels, MAX_VOXELS, "voxels", remedy)
    require_memory(f"A cell of shape {sides}", fields * voxels, remedy)
    return sides


def require_memory(subject: str, numbers: float, remedy: str) -> None:
    """Raise if the machine cannot hold this many floats. XLA would abort the process."""
    needed = numbers * jnp.result_type(float).itemsize
    if needed > 2**28:
        import psutil

        if needed > (total := psutil.virtual_memory().total):
            raise ValueError(f"{subject} takes {needed / 1e9:.3g} GB to build, of {total / 1e9:.3g} GB here. {remedy}")


def grid_of(shape: Shape) -> Shape:
    """The sides of `shape` that are more than one voxel long."""
    return tuple(side for side in shape if side > 1)


def require_solid(subject: str, shape: Shape) -> None:
    if len(shape) != 3 or min(shape) < 4:
        raise ValueError(f"{subject} varies along all three axes and needs at least 4 voxels along each, not {shape}.")


def as_choice(name: str, value: str, choices: Collection[str], synonyms: Mapping[str, str]) -> str:
    """The one of `choices` that `value` spells, in any case and with any spaces or dashes."""
    spellings = {choice.replace("_", ""): choice for choice in choices} | dict(synonyms)
    choice = spellings.get(re.sub(r"[\W_]", "", value).lower()) if isinstance(value, str) else None
    if choice is None:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}.")
    return choice


def as_floats(name: str, value: Any, expected: str) -> Float[Array, "..."]:
    """`value` as a floating array, traced or finite. `expected` says what it should have been."""
    try:
        numbers = concrete(value)
        if numbers is None or (numbers.dtype.kind in "fiu" and np.isfinite(numbers).all()):
            return jnp.asarray(value if numbers is None else numbers, float)
    except (TypeError, ValueError):
        pass
    raise ValueError(f"{name} must be {expected}, not {value!r:.200}.")


def as_integer(name: str, value: int, lowest: int, highest: float = math.inf) -> int:
    """`value` as a Python integer from `lowest` to `highest`."""
    if not isinstance(value, int | np.integer) or not lowest <= value <= highest:
        bounds = f"of at least {lowest}" if highest == math.inf else f"from {lowest} to {highest}"
        raise ValueError(f"{name} must be a Python integer {bounds}, not {value!r}.")
    return int(value)


def as_number(name: str, value: Any, *, zero: bool = False, highest: float = math.inf) -> float:
    """`value` as a finite Python float above zero (or at it, with `zero`) and at most `highest`."""
    number = concrete(value)
    if number is None:
        raise ValueError(f"{name} cannot be traced. Close over it or mark it static; the key and the fraction can be.")
    real = number.ndim == 0 and number.dtype.kind in "fiu" and np.isfinite(number)
    if not real or number < 0 or number > highest or (number == 0 and not zero):
        bounds = ("at least 0" if zero else "above 0") + ("" if highest == math.inf else f" and at most {highest:g}")
        raise ValueError(f"{name} must be one number {bounds}, not {value!r}.")
    return float(number)


def as_size(name: str, value: ArrayLike, *, zero: bool = False) -> Float[Array, ""]:
    """`value` as a floating scalar; a concrete one must be a length of at most half the cell."""
    size = as_floats(name, value, "one number")
    if size.ndim:
        raise ValueError(f"{name} must be one number, but has shape {size.shape}. For several, use jax.vmap.")
    if (known := concrete(value)) is not None and as_number(name, float(known), zero=zero) > 0.5:
        raise ValueError(f"{name}={known:g} is more than half the cell. It is relative to the cell, not in voxels.")
    return size


def as_key(key: Array) -> Array:
    """`key` as one typed random key."""
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype is not None and shape == () and jnp.issubdtype(dtype, jax.dtypes.prng_key):
        return key
    if dtype == np.uint32 and shape == (2,):
        return jax.random.wrap_key_data(key)
    raise ValueError(f"key must be one random key, such as jax.random.key(0), not {key!r}. For several, use jax.vmap.")


def as_fraction(fraction: ArrayLike, name: str = "fraction") -> Float[Array, ""]:
    """`fraction` as a floating scalar; a concrete one must lie in [0, 1]."""
    if np.ndim(fraction) != 0:
        raise ValueError(f"{name} must be one number, but has shape {np.shape(fraction)}. For several, use jax.vmap.")
    value = concrete(fraction)
    if value is not None and (value.dtype.kind not in "fiu" or not 0 <= value <= 1):
        raise ValueError(f"{name} must be a number from 0 to 1 (20 % is 0.2), not {value}.")
    return jnp.asarray(fraction, dtype=jnp.result_type(fraction, 1.0))


def cross_section(shape: Shape, axis: int) -> Shape:
    """`shape` with one voxel along the fibers. A 2D shape is the cross-section itself."""
    axis = as_integer("axis", axis, 0, 2)
    section = shape if len(shape) == 2 else (*shape[:axis], 1, *shape[axis + 1 :])
    if sum(side > 1 for side in section) != 2:
        raise ValueError(
            f"Fibers need a cross-section of at least 2x2 voxels, but shape {shape} with axis={axis} has none. "
            "In a cell one voxel thick, axis must be the thin direction."
        )
    return section


def flagged(cell: Shaped[Array, "*grid"], valid: Bool[Array, ""]) -> Shaped[Array, "*grid"]:
    """`cell` where `valid`, or else one that no solver accepts: -1 for labels, NaN for fractions."""
    if jnp.issubdtype(cell.dtype, jnp.floating):
        # A product, not a selection: the derivatives of a failed cell are NaN too, not zero.
        return cell * jnp.where(valid, 1, jnp.nan).astype(cell.dtype)
    return jnp.where(valid, cell.astype(jnp.int32), -1)
