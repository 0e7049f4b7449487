"""The sizes of particles, fixed or within ranges: their checks, and what of them must be known when compiling."""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxhom._base.tracing import concrete
from jaxhom.geometry.checks import Shape, as_floats, as_number, grid_of
from jaxhom.geometry.particles.bodies import Particles

Ranges = Mapping[str, Sequence[float]]

# Placing takes time quadratic in the number of particles.
MAX_PARTICLES = 50_000
MAY_BE_ZERO = {"gap", "spread", "size_spread", "fraction", "coating", "voids"}
AT_MOST_ONE = {"spread", "size_spread", "fraction", "voids"}
# Particles are placed in the middle of these ranges. The others start at their low ends, which take the most particles.
PLACED_MIDWAY = {"spread", "aspect"}


class Sized(NamedTuple):
    """`particles` at the sizes at which they are placed, to compile for, and the values that need no compiling."""

    particles: Particles
    capacity: int
    turns: dict[str, Any]  # the fields of `particles` that were left out
    sizes: dict[str, Array]  # the values asked for, of the fields with a range


def box_of(shape: Shape) -> tuple[float, ...]:
    """The sides of `shape` that are more than one voxel long, relative to the longest."""
    grid = grid_of(shape)
    if len(grid) < 2:
        raise ValueError(f"Particles need at least two sides of more than one voxel, but the shape is {shape}.")
    return tuple(side / max(grid) for side in grid)


def as_ranges(ranges: Ranges | None, values: Mapping[str, Any]) -> tuple[dict[str, list[float]], Bool[Array, ""]]:
    """Checked `ranges` of the options in `values`, and whether the traced ones among those lie within them."""
    if not isinstance(ranges, Mapping | None):
        raise ValueError(f'ranges must map options to their ends, such as {{"radius": (0.05, 0.1)}}, not {ranges!r}.')
    checked, inside = {}, jnp.array(True)
    for name, ends in (ranges or {}).items():
        if values.get(name) is None:
            used = ", ".join(name for name, value in values.items() if value is not None)
            raise ValueError(f"ranges names {name!r}, but the options of this cell that can have one are: {used}.")
        if not isinstance(ends, Collection) or len(ends) != 2:
            raise ValueError(f"The range of {name} must be its lowest and its highest value, not {ends!r}.")
        low, high = checked[name] = [_number(name, end, f"Each end of the range of {name}") for end in ends]
        value, known = as_floats(name, values[name], "one number"), concrete(values[name])
        if value.ndim:
            raise ValueError(f"{name} must be one number, but has shape {value.shape}. For several, use jax.vmap.")
        within = _within(value if known is None else known, low, high)
        if known is not None and not within:
            raise ValueError(f"{name}={known:g} lies outside its range, {low:g} to {high:g}. Widen the range.")
        inside = inside & within
    return checked, inside


def sized(particles: Particles, ranges: Ranges, limit: float, side: int, smooth: bool) -> Sized:
    """`particles`, as the user gave them, made ready for fractions up to `limit` on a longest side of `side` voxels."""
    given = particles.sizes
    ends = {name: ranges[name] if name in ranges else [_fixed(name, value)] for name, value in given.items()}
    corners = [particles.changed(dict(zip(ends, corner, strict=True))) for corner in itertools.product(*ends.values())]
    reach, span = map(float, np.max([corner.extent() for corner in corners], axis=0))
    if span > min(particles.box) * (1 + 1e-12):
        raise ValueError(
            f"A particle {span:g} across does not fit the cell's shortest side, {min(particles.box):g}. Sizes are "
            f"relative to the longest side ({side} voxels), not in voxels. Use smaller particles."
        )
    capacity = max(corner.capacity(limit) if corner.radius > 1e-9 else math.inf for corner in corners)
    if capacity > MAX_PARTICLES:
        raise ValueError(
            f"A fraction of {limit:g} takes {capacity:.3g} particles of this size, and at most "
            f"{MAX_PARTICLES} can be placed. Use larger particles, or set max_fraction to the most you need."
        )
    placed: dict[str, Any] = {name: sum(e) / len(e) if name in PLACED_MIDWAY else e[0] for name, e in ends.items()}
    turns = {name: placed.get(name, getattr(particles, name)) for name in particles.TURNS}
    static = particles.changed(placed | dict.fromkeys(turns) | {"reach": reach, "span": span})
    sizes = {name: jnp.asarray(given[name], float) for name in given if name in ranges}
    sizes = {name: _constant(name, size) if smooth else jax.lax.stop_gradient(size) for name, size in sizes.items()}
    return Sized(static, max(1, math.ceil(capacity)), turns, sizes)


def _within(value: Any, low: float, high: float) -> Any:
    return (value >= low * (1 - 1e-6)) & (value <= high * (1 + 1e-6))


def _number(name: str, value: Any, subject: str) -> float:
    return as_number(subject, value, zero=name in MAY_BE_ZERO, highest=1 if name in AT_MOST_ONE else math.inf)


def _fixed(name: str, value: Any) -> float:
    if concrete(value) is None:
        raise ValueError(f'{name} cannot be traced without its range. Give ranges={{"{name}": (lowest, highest)}}.')
    return _number(name, value, name)


def _constant(name: str, size: Array) -> Array:
    """`size`, refusing the derivative that would leave out how the particles move."""
    same = jax.custom_jvp(lambda size: size)

    @same.defjvp
    def refuse(*_: Any) -> Any:
        raise ValueError(f"A packing has no derivative in its {name}. Take differences over several particles.")

    return same(size)
