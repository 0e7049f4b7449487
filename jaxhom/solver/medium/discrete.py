"""The discretized cell that the solver works on."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhom._base.tracing import for_any_in_batch
from jaxhom.solver.algebra import Vector, add_scaled
from jaxhom.solver.devices.xla import fenced
from jaxhom.solver.medium.laws import Law, TensorLaw
from jaxhom.solver.medium.reference import Reference
from jaxhom.solver.schemes.base import Modes, Scheme
from jaxhom.solver.schemes.elements import Stabilized
from jaxhom.solver.schemes.green import Green, green_operator


class Springs(NamedTuple):
    """Hourglass control: each voxel's springs are `control` times its `rigidity`."""

    control: Float[Array, ""]
    rigidity: Array

    @property
    def needed(self) -> Array:
        return for_any_in_batch(self.control > 0)


class Medium(NamedTuple):
    """A discretized cell, in units where its greatest modulus and its least spacing are 1."""

    scheme: Scheme
    law: Law
    reference: Reference
    springs: Springs | None = None

    def green(self) -> Green:
        return green_operator(self.scheme, self.reference.bulk, self.springs and self.springs.control)

    def strain(self, u: Vector, load: Array | None = None) -> Modes:
        return self._strain(self.scheme.corners(u), load)

    def stress(self, u: Vector, load: Array | None = None) -> Modes:
        return self._stress(self.scheme.corners(u), load)

    def balance(self, u: Vector, load: Array | None = None) -> tuple[list[Array], Vector]:
        """The voxels' stresses, and the unbalanced forces."""
        corners = self.scheme.corners(u)
        stress = self._stress(corners, load)
        return stress[0], self.with_springs(self.scheme.force(stress), corners)

    def operator(self, u: Vector) -> Vector:
        return self.balance(u)[1]

    def respond(self, u: Vector, load: Array) -> tuple[Float[Array, " strains"], Vector]:
        """Mean stress and unbalanced forces."""
        stress, force = self.balance(u, load)
        return fenced(lambda: jnp.stack([self.scheme.mean(s) for s in stress])), force

    def with_springs(self, force: Vector, corners: Vector) -> Vector:
        scheme, springs = self.scheme, self.springs
        if springs is None or not isinstance(scheme, Stabilized):
            return force

        def added(force: Vector) -> Vector:
            return add_scaled(force, springs.control, scheme.resistance(springs.rigidity, corners))

        return jax.lax.cond(springs.needed, added, lambda force: force, force)

    def spring_energy(self, u: Vector, v: Vector) -> Array:
        """The mean work of the springs of `u` on `v`."""
        scheme, springs = self.scheme, self.springs
        if springs is None or not isinstance(scheme, Stabilized):
            return jnp.zeros((), u[0].dtype)

        def work() -> Array:
            pairs = zip(scheme.hourglass(scheme.corners(u)), scheme.hourglass(scheme.corners(v)), strict=True)
            return springs.control * scheme.mean(springs.rigidity * sum(a * b for a, b in pairs))

        return jax.lax.cond(springs.needed, work, lambda: jnp.zeros((), u[0].dtype))

    def _strain(self, corners: Vector, load: Array | None) -> Modes:
        mean, *others = self.scheme.strain(corners)
        return [mean if load is None else [load[i] + e for i, e in enumerate(mean)], *others]

    def _stress(self, corners: Vector, load: Array | None) -> Modes:
        # Each entry of a full tensor reads every strain, so there the strains are worth storing.
        stored = isinstance(self.law, TensorLaw)
        strain = fenced(lambda: self._strain(corners, load)) if stored else self._strain(corners, load)
        return [self.law(mode) for mode in strain]
