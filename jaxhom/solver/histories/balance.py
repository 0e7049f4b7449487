"""The equations of one load step: equilibrium at the nodes, and the mean stresses that are prescribed.

The unknowns are the step's change of the fluctuation, followed by that of the mean strains which are free.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom._base.pytrees import STATIC, pytree
from jaxhom.materials.voigt import BULK, SHEAR, matmul
from jaxhom.solver.algebra import Vector, scaled
from jaxhom.solver.devices.xla import fenced
from jaxhom.solver.histories.body import Body, Loaded
from jaxhom.solver.histories.points import Values, voxel_mean
from jaxhom.solver.schemes.green import green_operator

Preconditioner = Callable[[Vector], tuple[Vector, Array]]


class Past(NamedTuple):
    """The cell at the end of a step, under `load`. Strains are kept, as those of a large `u` would lose digits."""

    loaded: list[Loaded]
    u: Vector
    mean_strain: Float[Array, " strains"]
    load: Float[Array, " strains"]


@pytree
@dataclass(frozen=True, eq=False)
class Balance:
    """`load` holds a mean strain for each component, or a mean stress for those that are `free`."""

    body: Body
    past: Past
    load: Float[Array, " strains"]
    dt: Array
    free: tuple[int, ...] = field(metadata=STATIC)

    def zeros(self) -> Vector:
        return *self.body.scheme.zeros(), jnp.zeros(len(self.free), self.load.dtype)

    def mean_change(self, x: Vector) -> Float[Array, " strains"]:
        return self._with_free(self.load - self.past.mean_strain, x[-1])

    def strained(self, x: Vector) -> list[Loaded]:
        """The strains after the step, with the states before it."""
        changes = self.body.strains(x[:-1], self.mean_change(x))
        pairs = zip(self.past.loaded, changes, strict=True)
        return [Loaded([e + d for e, d in zip(old.strain, new, strict=True)], old.states) for old, new in pairs]

    def residual(self, x: Vector) -> tuple[Vector, Values]:
        """What is out of balance, and the voxels' stresses."""
        body = self.body
        stresses = body.each(lambda index, at: fenced(lambda: body.respond(index, at, self.dt)[0]), self.strained(x))
        imbalance = self._imbalance(stresses)
        wanted = body.scheme.voxels * self.load[np.array(self.free, int)] / body.modulus
        return (*scaled(-1.0, imbalance[:-1]), wanted - imbalance[-1]), [
            voxel_mean(body.scheme, s) for s in stresses[0]
        ]

    def tangent(self, x: Vector, stiffening: float = 0.0) -> tuple[Callable[[Vector], Vector], list[Values]]:
        """The symmetric part of the residual's derivative, negated, as an operator; and its rows at the points."""
        body = self.body
        rows = body.each(lambda index, at: body.tangent(index, at, self.dt, stiffening), self.strained(x))

        def operator(p: Vector) -> Vector:
            strains = body.strains(p[:-1], self._with_free(jnp.zeros_like(self.load), p[-1]))
            return self._imbalance(body.each(lambda _, *own: body.linearized(*own), rows, strains))

        return operator, rows

    def preconditioner(self, bulk: Array) -> Preconditioner:
        """The inverse of the tangent of a homogeneous medium with this `bulk` modulus and G = 1."""
        body, free = self.body, np.array(self.free, int)
        green, dtype = green_operator(body.scheme, bulk, body.control), self.load.dtype
        volume, shape = (np.outer(np.eye(3), np.eye(3)), np.eye(9)) if body.finite else (BULK, SHEAR)
        stiffness = (bulk * volume.astype(dtype) + shape.astype(dtype))[np.ix_(free, free)]
        compliance = jnp.linalg.inv(stiffness) / body.scheme.voxels if self.free else stiffness

        def apply(r: Vector) -> tuple[Vector, Array]:
            (z, rz), e = green.apply(r[:-1], np.zeros(3, bool)), matmul(compliance, r[-1])
            return (*z, e), rz + (e * r[-1]).sum()

        return apply

    def ended(self, x: Vector) -> tuple[Past, Values]:
        """The cell after the step, and the stresses at its points."""
        body, past, strained = self.body, self.past, self.strained(x)
        found = body.each(lambda index, at: body.respond(index, at, self.dt), strained)
        loaded = [Loaded(at.strain, states) for at, (_, states) in zip(strained, found, strict=True)]
        u = jax.tree.map(jnp.add, past.u, x[:-1])
        mean_strain = self._with_free(self.load, past.mean_strain[np.array(self.free, int)] + x[-1])
        return Past(loaded, u, mean_strain, self.load), found[0][0]

    def _imbalance(self, stresses: list[Values]) -> Vector:
        scheme = self.body.scheme
        totals = [scheme.voxels * scheme.mean(voxel_mean(scheme, stresses[0][i])) for i in self.free]
        return *self.body.forces(stresses), jnp.array(totals, self.load.dtype)

    def _with_free(self, values: Array, free: Array) -> Array:
        return values.at[np.array(self.free, int)].set(free)
