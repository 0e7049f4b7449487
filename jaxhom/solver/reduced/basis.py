"""One cell's effective tensor as a cheap function of its materials."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom._base.pytrees import STATIC, pytree
from jaxhom._base.tracing import standard_promotion
from jaxhom.materials.checks import demand, namespace
from jaxhom.materials.table import Materials, phase_table
from jaxhom.solver.effective import free_expansion
from jaxhom.solver.failure import Verdict
from jaxhom.solver.medium.pores import rigidities
from jaxhom.solver.medium.properties import Heating, PerPhase, conductivity_table, expansion_table, thermoelastic
from jaxhom.solver.medium.voxels import as_matrices
from jaxhom.solver.reduced.projection import Projection, project
from jaxhom.solver.schemes.physics import CONDUCTION, THERMOELASTICITY


@pytree
@dataclass(frozen=True, eq=False)
class ReducedBasis:
    """What `reduced_basis` returns: call it on materials for their 6x6 stiffness, or on conductivities for their 3x3.

    `solves` homogenizations went into it, and `error` is its greatest estimated error among the candidates.
    """

    _projection: Projection
    _effectivity: float
    solves: int
    error: float
    _labels: tuple[int, ...] = field(metadata=STATIC)
    _isotropic: bool = field(metadata=STATIC)

    @standard_promotion
    def __call__(self, materials: Materials | PerPhase) -> Float[Array, "n n"]:
        return project(self._projection, self._moduli(materials, None)[0])[0][:6, :6]

    @standard_promotion
    def expansion(self, materials: Materials, expansions: PerPhase) -> Float[Array, "6"]:
        """The effective thermal expansion, as `thermal_expansion` gives it."""
        moduli, heating = self._moduli(materials, expansions)
        tensor, residual = project(self._projection, moduli)
        voids = (rigidities(THERMOELASTICITY, moduli) == 0).any()
        # A strain that costs nothing does so in the first solution already, to that solve's own tolerance.
        error = jnp.minimum(self._effectivity * residual, 1e-3) + 1e-5
        return free_expansion(tensor, heating, Verdict(voids, voids, error, jnp.where(voids, jnp.inf, 1)))

    @standard_promotion
    def error_at(self, materials: Materials | PerPhase, expansions: PerPhase | None = None) -> Float[Array, ""]:
        """The estimated relative error of the energy under any load, which grows away from the candidates."""
        return self._effectivity * project(self._projection, self._moduli(materials, expansions)[0])[1]

    def __repr__(self) -> str:
        return f"ReducedBasis(labels={list(self._labels)}, solves={self.solves}, error={self.error})"

    def _moduli(self, materials: Any, expansions: PerPhase | None) -> tuple[Any, Heating | None]:
        physics = self._projection.layout.physics
        if expansions is not None and physics != THERMOELASTICITY:
            raise ValueError("This basis serves no expansion. Build it with expansions=.")
        table = None if physics == CONDUCTION else phase_table(materials)
        labels, moduli = conductivity_table(materials) if table is None else (table.labels, table.moduli)
        if labels != self._labels:
            raise ValueError(f"This basis takes materials for the labels {self._labels}; got {labels}.")
        if self._isotropic and moduli.ndim == 3:
            kind = "one number a phase" if table is None else "materials from jh.isotropic"
            raise ValueError(f"This basis was built from isotropic candidates, and takes {kind}.")
        if physics != THERMOELASTICITY:
            return moduli if self._isotropic else as_matrices(moduli), None
        alpha = np.zeros((len(labels), 6), moduli.dtype) if expansions is None else expansion_table(expansions, labels)
        if self._isotropic:
            plain = (alpha == alpha[:, :1] * (np.arange(6) < 3)).all()
            demand(plain, "This basis was built from isotropic candidates, and takes one expansion a phase")
            alpha = namespace(alpha).where(plain, alpha, np.nan)
        return thermoelastic(as_matrices(moduli), alpha)
