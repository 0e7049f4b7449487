"""Equal capsules. A sphere or a disc is a capsule whose core segment has no length."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxhom.geometry.particles.bodies import Particles, Poses
from jaxhom.geometry.particles.orientations import matched_directions, misfit, spread_directions
from jaxhom.geometry.voxels.windows import Vector, dot


@dataclass(frozen=True, kw_only=True)
class Capsules(Particles):
    """A pose is the direction of the core. Without a `length` they are round."""

    TURNS = ("spread", "orientation")

    length: Any = None
    orientation: Any = None

    @property
    def sizes(self) -> dict[str, Any]:
        if self.round:
            return super().sizes
        return super().sizes | {"length": self.length} | ({"spread": self.spread} if self.orientation is None else {})

    @property
    def round(self) -> bool:
        return self.length is None

    @property
    def core(self) -> Any:
        """Half the length of the segment that the surface surrounds."""
        return 0.0 if self.round else self.length / 2 - self.radius

    @property
    def clearance(self) -> Any:
        """The least distance between two cores."""
        return 2 * self.radius + self.gap

    @property
    def share(self) -> Any:
        """The volume fraction of one particle."""
        return self.volume(self.radius) / math.prod(self.box)

    def volume(self, radius: Any) -> Any:
        """The volume within `radius` of a core."""
        if len(self.box) == 2:
            return math.pi * radius**2 + 4 * self.core * radius
        return math.pi * radius**2 * (4 / 3 * radius + 2 * self.core)

    def extent(self) -> tuple[float, float]:
        if self.core < 0:
            raise ValueError(
                f"length={self.length:g} runs from tip to tip, so it must be at least 2 * radius = {2 * self.radius:g}."
            )
        return self.core + self.radius, 2 * self.core + self.clearance

    def capacity(self, limit: float) -> float:
        return limit / self.share

    def poses(self, key: Array, capacity: int, fraction: Float[Array, ""]) -> Poses:
        if self.round:
            return jnp.zeros((len(self.box), capacity), jnp.float32)
        if self.orientation is None:
            return spread_directions(key, capacity, len(self.box), self.axis, self.spread)
        return matched_directions(key, capacity, self.orientation, fraction / self.share)

    def misfit(self, poses: Poses, fraction: Float[Array, ""]) -> Array | float:
        return 0.0 if self.orientation is None else misfit(poses, self.orientation, fraction / self.share)

    def shares(self, poses: Poses, k: Array) -> Any:
        return self.share

    def filled(self, poses: Poses, count: Array) -> Array:
        return count * self.share

    def amount(self, poses: Poses, fraction: Float[Array, ""]) -> Float[Array, ""]:
        return fraction / self.share

    def room(self, poses: Poses, limit: float) -> Float[Array, ""]:
        """A little more than the number that rearrangement can fit, from Onsager's excluded volume."""
        dimensions = len(self.box)
        cosine = (poses * jnp.roll(poses, 1, axis=1)).sum(axis=0)
        crossing = (2 * self.core) ** 2 * jnp.sqrt(jnp.maximum(1 - cosine**2, 0)).mean()
        crossing *= (2 * self.clearance) ** (dimensions - 2)
        excluded = 2**dimensions * self.volume(self.clearance / 2) + crossing
        # Particles jam by the time that this many, one per degree of freedom and sense, lie in an excluded volume.
        return 2 * dimensions * math.prod(self.box) / excluded

    def _contact(self, offset: Vector, own: Vector, other: Vector) -> tuple[Vector, Any]:
        return offset if self.round else _between_segments(offset, own, other, self.core), self.clearance

    def surface(self, pose: Vector, offset: Vector, part: Array, scale: int) -> tuple[Array, Array]:
        radii = self.radius * np.linspace(0, 1, 129)
        radius = jnp.interp(part, self.volume(radii) / self.volume(self.radius), radii * scale)
        return self._from_core(pose, offset, scale) - radius, radius / (self.radius * scale)

    def shells(self, pose: Vector, offset: Vector, scale: int) -> tuple[Callable[[Array], Array], ArrayLike, ArrayLike]:
        distance = self._from_core(pose, offset, scale)
        return lambda level: level - distance.astype(level.dtype), 0, self.radius * scale + 2

    def _from_core(self, direction: Vector, offset: Vector, scale: int) -> Array:
        if not self.round:
            along = jnp.clip(dot(offset, direction), -self.core * scale, self.core * scale)
            offset = [d - along * u for d, u in zip(offset, direction, strict=True)]
        return jnp.sqrt(dot(offset, offset))


def _between_segments(offset: Vector, u: Vector, v: Vector, core: float) -> Vector:
    """The shortest of the vectors offset + s u - t v with |s|, |t| <= core."""
    cosine, along_u, along_v = dot(u, v), dot(offset, u), dot(offset, v)
    # The part of u normal to v gives the squared sine without the cancellation of 1 - cosine**2.
    normal = [a - cosine * b for a, b in zip(u, v, strict=True)]
    s = jnp.clip(-dot(offset, normal) / jnp.maximum(dot(normal, normal), 1e-12), -core, core)
    t = jnp.clip(along_v + s * cosine, -core, core)
    s = jnp.clip(t * cosine - along_u, -core, core)
    return [d + s * a - t * b for d, a, b in zip(offset, u, v, strict=True)]
