"""Equal capsules in a periodic box. A sphere or a disc is a capsule whose core segment has no length."""

import itertools
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxhom.geometry.voxels.windows import Vector, dot, nearest_image


class Particles(NamedTuple):
    """What is packed, and where. Lengths are in units of the box's longest side."""

    box: tuple[float, ...]
    radius: float
    core: float  # half the length of the segment that the surface surrounds
    gap: float

    @property
    def clearance(self) -> float:
        """The least distance between two cores."""
        return 2 * self.radius + self.gap

    @property
    def span(self) -> float:
        """The center distance beyond which two particles cannot meet."""
        return 2 * self.core + self.clearance

    @property
    def share(self) -> float:
        """The volume fraction of one particle."""
        return self.volume(self.radius) / math.prod(self.box)

    def volume(self, radius: float) -> float:
        """The volume within `radius` of a core."""
        if len(self.box) == 2:
            return math.pi * radius**2 + 4 * self.core * radius
        return math.pi * radius**2 * (4 / 3 * radius + 2 * self.core)


class Packing(NamedTuple):
    """Particles in the order in which they appear. The first `count` do not overlap; the rest mean nothing."""

    centers: Float[Array, "dimensions capacity"]
    directions: Float[Array, "dimensions capacity"]
    count: Int[Array, ""]  # type: ignore[assignment]


def separation(particles: Particles, offset: Vector, own: Vector, other: Vector) -> Vector:
    """The shortest vector from the core along `other` to the core along `own`, whose center lies `offset` from it."""
    offset = nearest_image(offset, particles.box)
    if particles.core == 0:
        return offset
    # A particle longer than half a side can meet the second nearest image along that side too.
    choices = [(0.0, side) if 2 * particles.span > side else (0.0,) for side in particles.box]
    shifts = np.array(list(itertools.product(*choices)), np.float32).T
    if shifts.shape[1] == 1:
        return _between_segments(offset, own, other, particles.core)
    images = [d - jnp.copysign(s.reshape(-1, *[1] * d.ndim), d) for d, s in zip(offset, shifts, strict=True)]
    vectors = _between_segments(images, own, other, particles.core)
    closest = jnp.argmin(dot(vectors, vectors), axis=0, keepdims=True)
    return [jnp.take_along_axis(vector, closest, axis=0)[0] for vector in vectors]


def _between_segments(offset: Vector, u: Vector, v: Vector, core: float) -> Vector:
    """The shortest of the vectors offset + s u - t v with |s|, |t| <= core."""
    cosine, along_u, along_v = dot(u, v), dot(offset, u), dot(offset, v)
    # The part of u normal to v gives the squared sine without the cancellation of 1 - cosine**2.
    normal = [a - cosine * b for a, b in zip(u, v, strict=True)]
    s = jnp.clip(-dot(offset, normal) / jnp.maximum(dot(normal, normal), 1e-12), -core, core)
    t = jnp.clip(along_v + s * cosine, -core, core)
    s = jnp.clip(t * cosine - along_u, -core, core)
    return [d + s * a - t * b for d, a, b in zip(offset, u, v, strict=True)]
