"""What placing and drawing need to know about a kind of particle."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float, Int

from jaxhom.geometry.voxels.windows import Vector, dot, nearest_image

# A column per particle, with whatever sets it apart from the others: its direction, or its semi-axes.
Poses = Float[Array, "numbers capacity"]


class Packing(NamedTuple):
    """Particles in the order in which they appear. The first `count` do not overlap; the rest mean nothing."""

    centers: Float[Array, "dimensions capacity"]
    poses: Poses
    count: Int[Array, ""]  # type: ignore[assignment]


@dataclass(frozen=True, kw_only=True)
class Particles(ABC):
    """What is packed, and where. Lengths are in units of the box's longest side.

    Sizes are numbers, or traced within a range. `reach` and `span` are the largest `extent` over all ranges.
    """

    # The fields that only turn the particles, and so need no compiling.
    TURNS: ClassVar[tuple[str, ...]] = ("spread",)

    box: tuple[float, ...]
    radius: Any
    gap: Any
    spread: Any = None
    axis: int = 0
    reach: float = 0.0
    span: float = 0.0

    @abstractmethod
    def extent(self) -> tuple[float, float]:
        """How far a particle reaches from its center, and the distance of centers beyond which two cannot meet."""

    @abstractmethod
    def capacity(self, limit: float) -> float:
        """A number of particles that holds the fraction `limit`."""

    @abstractmethod
    def poses(self, key: Array, capacity: int, fraction: Float[Array, ""]) -> Poses:
        """The sequence of particles, of which `fraction` will be used."""

    @abstractmethod
    def shares(self, poses: Poses, k: Array) -> Any:
        """The volume fraction of particle `k`."""

    @abstractmethod
    def filled(self, poses: Poses, count: Array) -> Array:
        """The volume fraction of the first `count` particles, given as a float."""

    @abstractmethod
    def amount(self, poses: Poses, fraction: Float[Array, ""]) -> Float[Array, ""]:
        """How many particles make `fraction`, the last one in part."""

    @abstractmethod
    def room(self, poses: Poses, limit: float) -> Float[Array, ""]:
        """How many particles to try first when rearranging them for the fraction `limit`."""

    @abstractmethod
    def _contact(self, offset: Vector, own: Vector, other: Vector) -> tuple[Vector, Any]:
        """`contact` with one periodic image."""

    @abstractmethod
    def surface(self, pose: Vector, offset: Vector, part: Array, scale: int) -> tuple[Array, Array]:
        """How far `offset` lies outside a particle shrunk to `part` of its volume, and the ratio of its thickness.

        Here and in `shells`, lengths are in voxels, of which the longest side has `scale`.
        """

    @abstractmethod
    def shells(self, pose: Vector, offset: Vector, scale: int) -> tuple[Callable[[Array], Array], ArrayLike, ArrayLike]:
        """The unclipped shares of a growing particle as a function of a level, a level of none, and one of plenty."""

    @property
    def sizes(self) -> dict[str, Any]:
        """The generator's options that may have a range."""
        return {"radius": self.radius, "gap": self.gap}

    def changed(self, fields: Mapping[str, Any]) -> Self:
        return replace(self, **fields)

    def misfit(self, poses: Poses, fraction: Float[Array, ""]) -> Array | float:
        """By how much the particles that make `fraction` miss an orientation tensor that was asked for."""
        return 0.0

    def contact(self, offset: Vector, own: Vector, other: Vector) -> tuple[Vector, Any]:
        """A vector that parts two particles, and the length that it needs for them to keep their gap.

        The center of the one with the pose `own` lies `offset` from that of the `other`.
        """
        offset = nearest_image(offset, self.box)
        # A particle longer than half a side can meet the second nearest image along that side too.
        choices = [(0.0, side) if 2 * self.span > side and not self.round else (0.0,) for side in self.box]
        shifts = np.array(list(itertools.product(*choices)), np.float32).T
        if shifts.shape[1] == 1:
            return self._contact(offset, own, other)
        images = [d - jnp.copysign(s.reshape(-1, *[1] * d.ndim), d) for d, s in zip(offset, shifts, strict=True)]
        apart, needed = self._contact(images, own, other)
        varies = jnp.ndim(needed) > 0
        closest = jnp.argmin(dot(apart, apart) / (needed**2 if varies else 1), axis=0, keepdims=True)

        def of_closest(images: Array) -> Array:
            return jnp.take_along_axis(images, closest, axis=0)[0]

        return list(map(of_closest, apart)), of_closest(needed) if varies else needed

    @property
    def round(self) -> bool:
        return False

    def ball(self, radius: Any) -> Any:
        """The volume fraction of a sphere, or in a plane of a disc."""
        return math.pi * radius**2 * (1 if len(self.box) == 2 else 4 / 3 * radius) / math.prod(self.box)
