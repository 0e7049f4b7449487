"""Building a reduced basis: solve the cell for the candidate that the basis serves worst, until it serves all."""

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array

from jaxhom._base.tracing import standard_promotion
from jaxhom.materials.checks import demand, namespace
from jaxhom.materials.table import Materials
from jaxhom.solver.effective import Spacing
from jaxhom.solver.failure import ConvergenceError
from jaxhom.solver.inputs import MAX_ITER, pose
from jaxhom.solver.medium.properties import PerPhase
from jaxhom.solver.reduced.basis import ReducedBasis
from jaxhom.solver.reduced.candidates import read_candidates
from jaxhom.solver.reduced.projection import Projection, project
from jaxhom.solver.reduced.snapshots import Snapshots

# The probes' scatter, and that of the ratio of error to residual between candidates, are covered by this factor.
_SAFETY = 2.0


@standard_promotion
def reduced_basis(
    cell: ArrayLike,
    candidates: Materials | PerPhase,
    *,
    tol: ArrayLike = 1e-3,
    max_solves: int = 32,
    spacing: Spacing = (1, 1, 1),
    scheme: str = "auto",
    max_iter: int = MAX_ITER,
    mixing: str = "auto",
    boundary: str = "periodic",
    rotations: ArrayLike | None = None,
    quantity: str = "stiffness",
    expansions: PerPhase | None = None,
) -> ReducedBasis:
    """A pure, differentiable function from materials to the stiffness of `cell`, built from a few homogenizations.

    Args:
        cell: as for `homogenize`, but not traced.
        candidates: a sequence or mapping of materials whose constants are numbers or arrays of N points, as in
            `[jh.isotropic(E=Es, nu=nus), fiber]`. They should span the range that the basis is to serve.
        tol: the relative error allowed in the energy under any strain; one value, or one for each point.
        max_solves: the most homogenizations to spend. Each keeps 18 numbers a voxel until the basis is built.
        quantity: "stiffness", or "conductivity" if the candidates are conductivities. A phase then has a number, or
            an array whose first axis runs over the N points or is of length 1: [N], [N, 3] or [N, 3, 3].
        expansions: the phases' thermal expansions, likewise [N], [N, 3] or [N, 6], for `basis.expansion`.
    """
    if namespace(cell, candidates, tol, spacing, rotations, expansions) is not np:
        raise ValueError("reduced_basis needs concrete values. Build it outside jit, vmap and grad; call it inside.")
    table = read_candidates(candidates, quantity, expansions)
    labels, points = table.labels, table.points
    demand((np.asarray(tol) > 0) & (np.asarray(tol) < 1), "tol must lie between 0 and 1", tol=tol)
    demand(max_solves >= 1, "max_solves must be at least 1", max_solves=max_solves)
    if np.shape(tol) not in ((), (len(points),)):
        raise ValueError(f"tol is one value or one for each of the {len(points)} candidates; got {np.shape(tol)}.")
    allowed = np.broadcast_to(tol, len(points))
    solve_tol = max(allowed.min() / 20, min(allowed.min(), 200 * np.finfo(points.dtype).eps))
    options = dict(spacing=spacing, tol=solve_tol, max_iter=max_iter, rotations=rotations, candidates=points)
    problem = pose(cell, labels, points[0], table.physics, scheme=scheme, mixing=mixing, boundary=boundary, **options)
    snapshots = Snapshots(problem, table)

    worst, stiffness, residual = table.central(allowed), np.empty(0), np.empty(0)
    for solves in range(1, max_solves + 1):
        try:
            # Until a solve has measured it, the ratio of error to residual is taken at its theoretical worst.
            effectivity = 1 / max(snapshots.add_solution(worst), 1e-12)
        except ConvergenceError as unsolved:
            unsolved.candidate = worst
            raise
        projection, last_stiffness, last_residual = snapshots.projection(), stiffness, residual
        stiffness, residual = (np.asarray(values, float) for values in _survey(projection, points))
        if solves > 1:
            effectivity = _energy_error(last_stiffness[worst], stiffness[worst]) / last_residual[worst]
        errors = _SAFETY * effectivity * residual
        if (errors <= allowed).all():
            return ReducedBasis(projection, _SAFETY * effectivity, solves, float(errors.max()), labels, table.isotropic)
        worst = int((errors / allowed).argmax())
    failure = ConvergenceError(
        f"After max_solves={max_solves} homogenizations the reduced basis has an error of {errors[worst]:.2g} at "
        f"candidate {worst}, not tol={allowed[worst]:.2g}. Raise max_solves, loosen tol or narrow the candidates."
    )
    failure.candidate = worst
    raise failure


@jax.jit
def _survey(projection: Projection, points: Array) -> tuple[Array, Array]:
    return jax.lax.map(lambda moduli: project(projection, moduli), points)


def _energy_error(estimate: np.ndarray, better: np.ndarray) -> float:
    """The greatest relative difference in energy over all strains that the cell resists."""
    floor = 1e-6 * np.trace(better) * np.eye(len(better))
    return float(abs(np.linalg.eigvals(np.linalg.solve(better + floor, estimate - better))).max())
