"""A load path as users give it: for each component its steps, a number or None."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array, Float

from jaxhom.materials.checks import demand, namespace, real

_FORMS = {
    (6,): "six components in the order 11, 22, 33, 23, 13, 12, or an array [steps, 6]",
    (3, 3): "an array [steps, 3, 3], or three rows of three components",
}


class Path(NamedTuple):
    """Each step's mean strains, with mean stresses for the components that are `free`. A finite strain is F - I."""

    loads: Float[Array | np.ndarray, "steps components"]
    times: Float[Array | np.ndarray, " steps"]
    free: tuple[int, ...]
    loaded: tuple[bool, ...]
    """Whether each component may be other than at rest."""


def path_of(strain: Any, stress: Any, times: Any, finite: bool, dtype: Any) -> Path:
    """`strain` is the deformation gradient if `finite`."""
    name, shape = ("deformation", (3, 3)) if finite else ("strain", (6,))
    if strain is None and stress is None:
        raise ValueError(f"Give the load as {name}=, stress= or both, each with {_FORMS[shape]}.")
    pairs = list(zip(_components(name, strain, shape), _components("stress", stress, shape), strict=True))
    for index, (e, s) in zip(np.ndindex(shape), pairs, strict=True):
        if e is not None and s is not None:
            raise ValueError(f"Component {list(index)} is given as both {name} and stress. Set one of the two to None.")
    values = [e if e is not None else 0.0 if s is None else s for e, s in pairs]
    if times is not None and np.ndim(times := real(times)) != 1:
        raise ValueError(f"times has the time at the end of each step; got shape {np.shape(times)}.")
    lengths = sorted({np.shape(value)[0] for value in (*values, times) if np.ndim(value)}) or [1]
    if len(lengths) > 1 or not lengths[0]:
        raise ValueError(f"The components and the times need one number of steps, above 0; got {lengths}.")

    xp, free = namespace(values, times), tuple(index for index, (e, _) in enumerate(pairs) if e is None)
    loads = xp.stack([xp.broadcast_to(value, lengths) for value in values], 1)
    demand(abs(loads) < np.inf, "The load must be finite", value=loads)
    rest = np.eye(3).ravel() * ~np.isin(np.arange(9), free) if finite else np.zeros(6)
    loaded = tuple(namespace(v) is not np or bool(np.any(v != at)) for v, at in zip(values, rest, strict=True))
    if finite:
        if not free and xp is np:
            volume = np.linalg.det(loads.reshape(-1, 3, 3))
            demand(volume > 0, "A deformation gradient has a positive determinant, and is I at rest", det=volume)
        loads = loads - rest
    times = np.arange(1.0, lengths[0] + 1) if times is None else times
    rising = (xp.diff(times, prepend=0.0) >= 0) & (times < np.inf)
    demand(rising, "times must be finite, and must not fall or start below 0", time=times)
    return Path((loads * xp.where(rising, 1, np.nan)[:, None]).astype(dtype), times, free, loaded)


def _components(name: str, given: Any, shape: tuple[int, ...]) -> list[Any]:
    if given is None:
        return [None] * int(np.prod(shape))
    problem = ValueError(f"{name} takes {_FORMS[shape]}. A component is its steps, a number or None.")
    if _is_by_step(given, shape):
        columns = zip(*(_flat(step, shape, problem) for step in given), strict=True)
        found = [None if all(entry is None for entry in column) else list(column) for column in columns]
    elif hasattr(given, "shape") and given.shape[1:] == shape and given.dtype != object:
        found = list(given.reshape(len(given), -1).T)
    else:
        found = _flat(given, shape, problem)
    try:
        found = [None if value is None else real(value) for value in found]
        if all(
            value is None or (np.ndim(value) <= 1 and np.result_type(getattr(value, "dtype", type(value))).kind == "f")
            for value in found
        ):
            return found
    except (TypeError, ValueError) as error:
        raise problem from error
    raise problem


def _is_by_step(given: Any, shape: tuple[int, ...]) -> bool:
    """Whether it is a list of whole tensors. Six lists of six numbers are six components."""

    def is_tensor(value: Any, shape: tuple[int, ...]) -> bool:
        if not shape:
            return not np.iterable(value)
        return (
            np.iterable(value) and len(list(value)) == shape[0] and all(is_tensor(entry, shape[1:]) for entry in value)
        )

    listed = isinstance(given, list | tuple) or getattr(given, "dtype", None) == np.dtype(object)
    return (
        listed and (len(given), shape) != (6, (6,)) and len(given) > 0 and all(is_tensor(step, shape) for step in given)
    )


def _flat(given: Any, shape: tuple[int, ...], problem: ValueError) -> list[Any]:
    if not shape:
        return [given]
    if isinstance(given, str) or not np.iterable(given) or len(list(given)) != shape[0]:
        raise problem
    return [entry for part in given for entry in _flat(part, shape[1:], problem)]
