"""A discretized cell whose phases follow laws: its stresses, its forces and their tangent."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxhom._base.pytrees import STATIC, pytree
from jaxhom._base.tracing import for_any_in_batch
from jaxhom.laws.base import Law
from jaxhom.laws.hyperelasticity import saint_venant_kirchhoff
from jaxhom.solver.algebra import Vector
from jaxhom.solver.devices.xla import fenced
from jaxhom.solver.histories.points import CenterPoints, GaussPoints, SpringPoints, Values, point_axis
from jaxhom.solver.medium import laws as linear
from jaxhom.solver.medium import pores
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.medium.reference import Reference
from jaxhom.solver.medium.voxels import discretize, occupancy, spread, spring_field, voxel_law
from jaxhom.solver.schemes import Scheme
from jaxhom.solver.schemes.physics import FINITE_STRAIN

T = TypeVar("T")


@pytree
@dataclass(frozen=True, eq=False)
class Group:
    """The `law` of the phases in these `rows` of the table. If `stacked`, each has parameters of its own."""

    law: Law
    rows: tuple[int, ...] = field(metadata=STATIC)
    stacked: bool = field(metadata=STATIC)


class Part(NamedTuple):
    """A law, and the `share` of each voxel that it fills."""

    law: Law
    share: Array


class Loaded(NamedTuple):
    """The strains at one set of points, and the internal variables of each part there."""

    strain: Values
    states: list[Any]


class Body(NamedTuple):
    """In units of `modulus` and `length`. `elastic` holds the linear phases, and `springs` their rigidity.

    The first set of `points` carries the stress. A second one is that of the hourglass springs.
    """

    points: tuple[Any, ...]
    elastic: linear.Law
    springs: Array
    parts: list[Part]
    rigidity: Array
    reference: Reference
    modulus: Array
    length: Array
    valid: Bool[Array, ""]

    @property
    def scheme(self) -> Scheme:
        return self.points[0].scheme

    @property
    def finite(self) -> bool:
        return self.scheme.physics == FINITE_STRAIN

    @property
    def control(self) -> Array | None:
        return self.points[1].control if len(self.points) > 1 else None

    def at_rest(self) -> list[Loaded]:
        zeros = self.strains(self.scheme.zeros(), jnp.zeros(self.scheme.physics.strains, self.modulus.dtype))

        def everywhere(index: int, like: Array) -> list[Any]:
            def filled(value: Any) -> Array:
                return jnp.broadcast_to(jnp.expand_dims(value, range(-4, 0)), (*np.shape(value), *like.shape))

            states = [jax.tree.map(filled, part.law.state) for part in self._parts_at(index)]
            return jax.tree.map(lambda values: values.astype(like.dtype), states)

        return [Loaded(strain, everywhere(index, strain[0])) for index, strain in enumerate(zeros)]

    def each(self, function: Callable[..., T], *values: Sequence[Any]) -> list[T]:
        """`function(index, ...)` for each set of points. Springs of no strength give zeros, at no cost."""
        found = [function(0, *(own[0] for own in values))]
        if self.control is not None:
            springs = jax.jit(lambda: function(1, *(own[1] for own in values)))
            zeros = springs.eval_shape()
            needed = for_any_in_batch(jax.lax.stop_gradient(self.control) > 0)
            found.append(jax.lax.cond(needed, springs, lambda: jax.tree.map(jnp.zeros_like, zeros)))
        return found

    def strains(self, u: Vector, mean: Array) -> list[Values]:
        corners, like = self.scheme.corners(u), self.rigidity.squeeze(point_axis(self.scheme))
        return self.each(lambda index: self.points[index].strains(corners, mean, like))

    def forces(self, stresses: list[Values]) -> Vector:
        """The unbalanced nodal forces."""
        found = self.each(lambda index, stress: self.points[index].forces(stress), stresses)
        return tuple(jnp.asarray(sum(parts)) for parts in zip(*found, strict=True))

    def respond(self, index: int, loaded: Loaded, dt: Array) -> tuple[Values, list[Any]]:
        """The stress at one set of points, and the new states."""
        strain, states = loaded
        if index:
            stress, strain = [self.springs * h for h in strain], [jnp.zeros_like(strain[0])] * 3 + strain
        else:
            elastic: Any = self.elastic
            stress = saint_venant_kirchhoff(elastic, strain) if self.finite else elastic(strain)
        reached = []
        for (law, share), state in zip(self._parts_at(index), states, strict=True):
            # A pore may turn inside out, which a law need not bear.
            own, state = law.respond([jnp.where(share > 0, e, 0) for e in strain], state, dt)
            stress = [s + share / self.modulus * more for s, more in zip(stress, own[-len(stress) :], strict=True)]
            reached.append(jax.tree.map(lambda values: values.astype(self.modulus.dtype), state))
        return [s.astype(self.modulus.dtype) for s in stress], reached

    def tangent(self, index: int, loaded: Loaded, dt: Array, stiffening: float) -> Values:
        """The rows of the tangent's symmetric part from its diagonal on, by forward differentiation."""
        units = jnp.eye(len(loaded.strain), dtype=self.modulus.dtype)

        def rows() -> Values:
            change = jax.linearize(
                lambda strain: self.respond(index, Loaded(strain, loaded.states), dt)[0], loaded.strain
            )[1]

            def along(unit: Array) -> Values:
                stress = change([jnp.full_like(e, one) for e, one in zip(loaded.strain, unit, strict=True)])
                return [s + stiffening * one * self.rigidity for s, one in zip(stress, unit, strict=True)]

            found = jax.vmap(along)(units)
            if not all(part.law.symmetric for part in self.parts):
                found = [(row + jnp.stack([other[i] for other in found])) / 2 for i, row in enumerate(found)]
            return [row[i:] for i, row in enumerate(found)]

        return fenced(rows)

    def linearized(self, rows: Values, strain: Values) -> Values:
        return fenced(lambda: linear.TensorLaw(tuple(entry for row in rows for entry in row))(strain))

    def _parts_at(self, index: int) -> list[Part]:
        """At finite strain the springs are linear."""
        return [] if index and self.finite else self.parts


def body_of(problem: Problem, groups: list[Group], finite: bool, even_volume: bool) -> Body:
    """The table of `problem` holds what each phase is at first."""
    medium, modulus, length, valid = discretize(problem)
    scheme, cell, count = medium.scheme, occupancy(problem)[0], len(problem.labels)
    voxels, moduli = scheme.extend(cell), problem.moduli / modulus
    is_linear = ~np.isin(np.arange(count), [row for group in groups for row in group.rows])

    def on_points(values: Array) -> Array:
        return jnp.expand_dims(values, point_axis(scheme))

    def part(group: Group) -> Part:
        share = scheme.confine(spread(jnp.asarray(np.isin(np.arange(count), group.rows), moduli.dtype), voxels))
        law = jax.tree.map(lambda values: jnp.asarray(values, moduli.dtype), group.law)
        if group.stacked:
            member = np.argmax(np.arange(count)[:, None] == group.rows, 1)
            law = jax.tree.map(lambda values: on_points(spread(values[member], voxels)), law)
        return Part(law, on_points(share))

    elastic = medium.law
    if groups:
        elastic = voxel_law(problem, scheme, cell, (moduli.T * is_linear.astype(moduli.dtype)).T)
    rigidity = pores.rigidities(problem.physics, moduli)
    springs, rigidity = (spring_field(scheme, cell, own) for own in (rigidity * (is_linear | finite), rigidity))
    moving: Any = dataclasses.replace(scheme, physics=FINITE_STRAIN) if finite else scheme
    voxel = GaussPoints(moving, even_volume) if len(scheme.modes) > 1 else CenterPoints(moving)
    points = voxel, *([SpringPoints(moving, medium.springs.control)] if medium.springs else [])
    elastic, springs = jax.tree.map(on_points, (elastic, springs))
    return Body(
        points, elastic, springs, list(map(part, groups)), on_points(rigidity), medium.reference, modulus, length, valid
    )
