"""Further phases: a coating on the particles, and voids in the matrix. Each has its volume to the nearest voxel."""

import math
import warnings
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float, Int

from jaxhom._base.tracing import concrete
from jaxhom.geometry.checks import Shape, as_fraction, as_size, flagged
from jaxhom.geometry.voxels.levels import lowest, ramp
from jaxhom.geometry.voxels.windows import norm, window

MAX_VOIDS = 10**6


class Phases(NamedTuple):
    """The coating's thickness, relative to the longest side, and the fraction of voids. None is no such phase."""

    coating: Float[Array, ""] | None
    voids: Float[Array, ""] | None

    @property
    def wanted(self) -> bool:
        return self.coating is not None or self.voids is not None


def as_phases(coating: ArrayLike | None, voids: ArrayLike | None, smooth: bool, side: float) -> Phases:
    """Checked phases for a cell whose longest side is `side` voxels."""
    phases = Phases(
        None if coating is None else as_size("coating", coating, zero=True),
        None if voids is None else as_fraction(voids, "voids"),
    )
    if smooth and phases.wanted:
        raise ValueError("A smooth cell holds two phases, but a coating or voids are more. Use smooth=False.")
    if coating is not None and (thickness := concrete(coating)) is not None and 0 < thickness * side < 1 - 1e-6:
        warnings.warn(
            f"The coating is thinner than a voxel, which is 1/{side:g} of the cell. It has its volume, but as patches "
            "and not as a closed layer. Use more voxels.",
            stacklevel=5,
        )
    return phases


def label_phases(
    surface: Float[Array, "*grid"],
    coated: Float[Array, "*grid"],
    fraction: Float[Array, ""],
    phases: Phases,
    pockets: Callable[[Bool[Array, "*grid"], Array], Float[Array, "*grid"]],
) -> tuple[Int[Array, "*grid"], Float[Array, ""]]:
    """Labels of matrix, particles, coating and voids, and the fraction that the voids had to choose from.

    Args:
        surface: how many voxels each center lies outside the particles.
        coated: the same for the coated particles.
        fraction: of the particles.
        phases: the further ones.
        pockets: given the matrix and a number of its voxels, a field that is finite and lowest where voids go.
    """
    labels = lowest(surface, fraction * surface.size).astype(jnp.int32)
    valid = (fraction >= 0) & (fraction <= 1)
    if phases.coating is not None:
        # Coatings that meet merge, so their volume has no formula. Shares measure it without the noise of labels.
        volume = (ramp(-coated) - ramp(-surface)).sum()
        labels = jnp.where((labels == 0) & lowest(jnp.where(labels == 0, coated, jnp.inf), volume), 2, labels)
        valid &= (phases.coating >= 0) & (phases.coating <= 0.5)
    matrix = labels == 0
    if phases.voids is not None:
        count = jnp.round(phases.voids * surface.size)
        valid &= (phases.voids >= 0) & (count <= matrix.sum())
        height = jnp.where(matrix, pockets(matrix, jnp.where(valid, count, 0)), jnp.inf)
        valid &= jnp.isfinite(height).sum() >= count
        labels = jnp.where(lowest(height, count), 2 if phases.coating is None else 3, labels)
    return flagged(labels, valid), matrix.mean()


def require_room(voids: ArrayLike | None, matrix: Float[Array, ""], voxels: int) -> None:
    """Raise if concrete `voids` exceed the fraction of `matrix` that they were to be cut from."""
    asked, left = None if voids is None else concrete(voids), concrete(matrix)
    if asked is not None and left is not None and asked > left + 0.5 / voxels:
        raise ValueError(f"voids={asked:g} is a fraction of the whole cell, of which only {left:.4g} is matrix.")


def random_pockets(
    key: Array, radius: Float[Array, ""], reach: float, matrix: Bool[Array, "*grid"], count: Array
) -> Float[Array, "*grid"]:
    """Balls at random until they cover `count` voxels of `matrix`: a ball's number, plus 0 to 1 from its center out.

    `radius` is in voxels, and at most `reach`. The balls' places depend on the key alone.
    """
    grid: Shape = matrix.shape

    def add(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        height, k, covered = state
        center = jax.random.uniform(jax.random.fold_in(key, k), (len(grid),), jnp.float32) * jnp.float32(grid)
        around, offset = window(grid, center, reach)
        outward = norm(offset) / radius.astype(jnp.float32)
        new = (outward < 1) & matrix[around] & jnp.isinf(height[around])
        height = height.at[around].min(jnp.where(new, k + outward, jnp.inf), unique_indices=True)
        return height, k + 1, covered + new.sum(dtype=jnp.int32)

    start = jnp.full(grid, jnp.inf, jnp.float32), jnp.int32(0), jnp.int32(0)
    return jax.lax.while_loop(lambda state: (state[2] < count) & (state[1] < MAX_VOIDS), add, start)[0]


def reach_for(size: ArrayLike, side: int) -> int:
    """A number of voxels that holds a relative `size`, in coarse steps so that similar sizes compile once."""
    known = concrete(size)
    return side if known is None else 2 ** math.ceil(math.log2(max(float(known) * side, 4)))
