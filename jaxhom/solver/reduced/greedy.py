"""Building a reduced basis: solve the cell for the candidate that the basis serves worst, until it serves all."""

import dataclasses
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxhom.materials.checks import demand, namespace
from jaxhom.materials.phases import Isotropic, stiffness_of
from jaxhom.materials.table import Materials, by_label, phase_table, precision_of
from jaxhom.materials.voigt import matmul
from jaxhom.solver.algebra import Vector
from jaxhom.solver.devices.memory import memory_needed, refuse_beyond_memory
from jaxhom.solver.effective import Spacing, unit_goal, unit_verdict
from jaxhom.solver.equilibrium.energies import Medium, fluctuations
from jaxhom.solver.failure import ConvergenceError, Verdict, raise_if_failed
from jaxhom.solver.inputs import MAX_ITER, pose
from jaxhom.solver.medium import mixing as laminates
from jaxhom.solver.medium.laws import triangle_index
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.medium.voxels import discretize, voxel_law
from jaxhom.solver.reduced.basis import Interface, Projection, ReducedBasis, project, terms_of
from jaxhom.solver.schemes.green import green_operator
from jaxhom.solver.schemes.physics import ELASTICITY

_MOST_TERMS = 256
# The probes' scatter, and that of the ratio of error to residual between candidates, are covered by this factor.
_SAFETY = 2.0


class _Block(NamedTuple):
    """Six fields: their mean strains and their fluctuations."""

    loads: Float[Array | np.ndarray, "6 6"]
    us: Vector


def reduced_basis(
    cell: ArrayLike,
    candidates: Materials,
    *,
    tol: ArrayLike = 1e-3,
    max_solves: int = 32,
    spacing: Spacing = (1, 1, 1),
    scheme: str = "rotated",
    max_iter: int = MAX_ITER,
    mixing: str = "laminate",
) -> ReducedBasis:
    """A pure, differentiable function from materials to the stiffness of `cell`, built from a few homogenizations.

    Args:
        cell: as for `homogenize`, but not traced.
        candidates: a sequence or mapping of materials whose constants are numbers or arrays of N points, as in
            `[jh.isotropic(E=Es, nu=nus), fiber]`. They should span the range that the basis is to serve.
        tol: the relative error allowed in the energy under any strain; one value, or one for each point.
        max_solves: the most homogenizations to spend. Each keeps 18 numbers a voxel until the basis is built.
    """
    if namespace(cell, candidates, tol, spacing) is not np:
        raise ValueError("reduced_basis needs concrete values. Build it outside jit, vmap and grad; call it inside.")
    labels, points = _points(candidates)
    demand((np.asarray(tol) > 0) & (np.asarray(tol) < 1), "tol must lie between 0 and 1", tol=tol)
    demand(max_solves >= 1, "max_solves must be at least 1", max_solves=max_solves)
    if np.shape(tol) not in ((), (len(points),)):
        raise ValueError(f"tol is one value or one for each of the {len(points)} candidates; got {np.shape(tol)}.")
    allowed = np.broadcast_to(tol, len(points))
    solve_tol = max(allowed.min() / 20, min(allowed.min(), 200 * np.finfo(points.dtype).eps))
    options = dict(spacing=spacing, tol=solve_tol, max_iter=max_iter)
    builder = _Builder(pose(cell, labels, points[0], ELASTICITY, scheme=scheme, mixing=mixing, **options))

    worst, stiffness, residual = _central(points, allowed), np.empty(0), np.empty(0)
    for solves in range(1, max_solves + 1):
        # Until a solve has measured it, the ratio of error to residual is taken at its theoretical worst.
        effectivity = 1 / max(builder.add_solution(points, worst), 1e-12)
        projection, last_stiffness, last_residual = builder.projection(), stiffness, residual
        stiffness, residual = (np.asarray(values, float) for values in _survey(projection, points))
        if solves > 1:
            effectivity = _energy_error(last_stiffness[worst], stiffness[worst]) / last_residual[worst]
        errors = _SAFETY * effectivity * residual
        if (errors <= allowed).all():
            return ReducedBasis(projection, _SAFETY * effectivity, solves, float(errors.max()), labels)
        worst = int((errors / allowed).argmax())
    failure = ConvergenceError(
        f"After max_solves={max_solves} homogenizations the reduced basis has an error of {errors[worst]:.2g} at "
        f"candidate {worst}, not tol={allowed[worst]:.2g}. Raise max_solves, loosen tol or narrow the candidates."
    )
    failure.candidate = worst
    raise failure


class _Builder:
    """The fields so far and their energy products."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.blocks: list[_Block] = []
        self.strains: list[Array] = []
        terms = terms_of(problem.moduli).size
        if terms > _MOST_TERMS:
            raise ValueError(
                f"These phases have {terms} moduli in all, and a reduced basis takes at most {_MOST_TERMS}. "
                "Map jh.homogenize over the materials instead."
            )
        self.products = np.zeros((terms, 0, 0), problem.moduli.dtype)
        units = np.eye(terms, dtype=problem.moduli.dtype).reshape(terms, len(problem.labels), -1)
        self.units = units[..., triangle_index(6)] if problem.moduli.ndim == 3 else units
        self.linear, self.mixed = problem, None
        if problem.laminated:
            # Laminate voxels drop out of the tabulated products, as a third phase with no stiffness.
            cell = np.asarray(problem.cell)
            rows = np.where(cell <= 0, 0, np.where(cell >= 1, 1, 2)).astype(np.int8)
            self.units = np.concatenate([self.units, 0 * self.units[:, :1]], 1)
            self.linear = dataclasses.replace(problem, cell=rows, moduli=self.units[0], labels=(0, 1, 2))
            mixed = np.flatnonzero(rows == 2)
            self.mixed = np.pad(mixed, (0, _rounded_up(mixed.size) - mixed.size), constant_values=-1)

    def add_solution(self, points: np.ndarray, candidate: int) -> float:
        """Solve for one point and add the new part of its fields; gives the lowest eigenvalue of that problem."""
        moduli = points[candidate]
        shape, itemsize = self.problem.cell.shape, moduli.itemsize
        needed = memory_needed(
            shape, scheme=self.problem.scheme, dtype=moduli.dtype, anisotropic=self.problem.tensorial
        )
        needed += 18 * math.prod(shape) * itemsize * (2 if self.blocks else 5)
        refuse_beyond_memory("The next solve of the reduced basis", needed, itemsize)
        problem = dataclasses.replace(self.problem, moduli=moduli)
        medium, us, verdict = _solve(problem)
        try:
            raise_if_failed(problem, verdict)
        except ConvergenceError as failure:
            failure.candidate = candidate
            raise
        identity = np.eye(6, dtype=moduli.dtype)
        if not self.blocks:
            self.medium = medium
            self._append(_Block(identity, us))
            rng, size = np.random.default_rng(0), (6, len(medium.scheme.modes), 6, *shape)
            for _ in range(2):
                self._append(_Block(0 * identity, _probes(medium, rng.integers(0, 2, size, bool))))
        self._append(self._orthonormalized(_Block(0 * identity, us)))
        return float(medium.reference.lowest)

    def projection(self) -> Projection:
        """Padded with zero fields to one of a few sizes, so that bases share their compilations."""
        spare = 6 * (3 + _rounded_up(len(self.blocks) - 3) - len(self.blocks))
        products = jnp.asarray(np.pad(self.products, [(0, 0), (0, spare), (0, spare)]))
        if self.mixed is None:
            return Projection(products, None)
        strain = np.pad(np.concatenate(self.strains, -1), [(0, 0)] * 3 + [(0, spare)])
        fraction, normal = _laminates(self.problem.cell, self.medium.scheme.spacing, self.mixed)
        return Projection(products, Interface(fraction, normal, jnp.asarray(strain)))

    def _orthonormalized(self, block: _Block) -> _Block:
        """Gram-Schmidt in the energy of the first solve, which keeps the projected problem well conditioned."""
        response = _respond(self.medium, block)
        size = np.trace(_products(response, block))
        for other in self.blocks[3:]:
            block = _combined(block, other, -np.asarray(_products(response, other)))
        energies, vectors = np.linalg.eigh(np.asarray(_products(_respond(self.medium, block), block), float))
        new = energies > max(1e3 * np.finfo(size.dtype).eps ** 2 * size, 100 * np.finfo(size.dtype).eps * energies[-1])
        weights = (vectors * new / np.sqrt(np.where(new, energies, 1))).T
        return _combined(None, block, weights.astype(size.dtype))

    def _append(self, block: _Block) -> None:
        self.blocks.append(block)
        self.products = np.pad(self.products, [(0, 0), (0, 6), (0, 6)])
        for products, unit in zip(self.products, self.units, strict=True):
            response = _respond(_with_moduli(self.medium, self.linear, unit), block)
            products[-6:] = np.concatenate([_products(response, other) for other in self.blocks], 1)
            products[:, -6:] = products[-6:].T
        if self.mixed is not None:
            self.strains.append(_strains_at(self.medium, block, self.mixed))


@jax.jit
def _solve(problem: Problem) -> tuple[Medium, Vector, Verdict]:
    discretized = discretize(problem)
    goal = unit_goal(problem, discretized, problem.tol)
    us, status = fluctuations(discretized.medium, jnp.eye(6, dtype=problem.tol.dtype), goal)
    return discretized.medium, us, unit_verdict(discretized, status, problem.tol)


@jax.jit
def _probes(medium: Medium, coins: Bool[Array, "6 modes 6 x y z"]) -> Vector:
    """Six random displacements whose covariance is about the Green operator."""
    scheme, green = medium.scheme, green_operator(medium.scheme, medium.reference)

    def probe(coins: Array) -> Vector:
        signs = jnp.where(coins, 1, -1).astype(scheme.spacing.dtype) * math.sqrt(math.prod(scheme.shape))
        return green.apply(scheme.force([[scheme.extend(component) for component in mode] for mode in signs]))

    return jax.lax.map(probe, coins)


@jax.jit
def _with_moduli(medium: Medium, problem: Problem, moduli: Array) -> Medium:
    cell = problem.cell if problem.fractional else problem.rows()
    return medium._replace(law=voxel_law(problem, medium.scheme, cell, moduli))


@jax.jit
def _respond(medium: Medium, block: _Block) -> _Block:
    """Mean stresses, and forces per voxel: what does work on a block's strains and fluctuations."""
    stress, forces = jax.lax.map(lambda case: medium.respond(*case), (block.us, block.loads))
    return _Block(stress, tuple(force / math.prod(medium.scheme.shape) for force in forces))


@jax.jit
def _products(response: _Block, block: _Block) -> Float[Array, "6 6"]:
    pairs = zip(jax.tree.leaves(response), jax.tree.leaves(block), strict=True)
    return jnp.asarray(sum(jax.lax.map(lambda row, b=b: (row * b).reshape(6, -1).sum(1), a) for a, b in pairs))


@jax.jit
def _combined(start: _Block | None, block: _Block, weights: Array) -> _Block:
    change = jax.tree.map(lambda a: matmul(weights, a.reshape(6, -1)).reshape(a.shape), block)
    return change if start is None else jax.tree.map(jnp.add, start, change)


@jax.jit
def _strains_at(medium: Medium, block: _Block, voxels: Array) -> Float[Array, "modes voxels 6 6"]:
    """Strains at the flat indices `voxels`; 0 at the index -1."""
    scheme, like = medium.scheme, jax.tree.leaves(medium.law)[0]

    def sampled(case: tuple[Vector, Array]) -> Array:
        modes = medium.strain(*case)
        return jnp.array([[scheme.interior(jnp.zeros_like(like) + e).ravel()[voxels] for e in mode] for mode in modes])

    strain = jax.lax.map(sampled, (block.us, block.loads)) * (voxels >= 0) / math.sqrt(math.prod(scheme.shape))
    return strain.transpose(1, 3, 2, 0)


@jax.jit
def _laminates(cell: Array, spacing: Array, voxels: Array) -> tuple[Array, Array]:
    cell = jnp.clip(cell.astype(spacing.dtype), 0, 1)
    structure = laminates.structure_tensor(cell, spacing).reshape(3, 3, -1)[..., voxels]
    return cell.ravel()[voxels], laminates.dominant_direction(structure)


@jax.jit
def _survey(projection: Projection, points: Array) -> tuple[Array, Array]:
    return jax.lax.map(lambda moduli: project(projection, moduli), points)


def _points(candidates: Materials) -> tuple[tuple[int, ...], np.ndarray]:
    """The labels, and a table of moduli for each candidate."""
    labels, entries = by_label(candidates)
    isotropic = all(isinstance(entry, Isotropic) for entry in entries)

    stacks = [entry if isotropic else np.asarray(stiffness_of(entry)).reshape(-1, 6, 6) for entry in entries]
    dtype = precision_of(candidates)
    stacks = [phase_table(jax.tree.map(np.atleast_1d, stack)).moduli.astype(dtype) for stack in stacks]
    if len({len(stack) for stack in stacks} - {1}) > 1:
        raise ValueError(f"Candidates need the same number of points, or one; got {[len(s) for s in stacks]}.")
    return labels, np.stack(np.broadcast_arrays(*stacks), 1)


def _central(points: np.ndarray, allowed: np.ndarray) -> int:
    """The candidate nearest to the middle of those that are to be served best."""
    moduli = abs(points).reshape(len(points), -1)
    logs = np.log(moduli / moduli.max(1, keepdims=True) + 1e-12)
    return int(np.square(logs - np.average(logs, 0, 1 / allowed)).sum(1).argmin())


def _energy_error(estimate: np.ndarray, better: np.ndarray) -> float:
    """The greatest relative difference in energy over all strains that the cell resists."""
    floor = 1e-6 * np.trace(better) * np.eye(6)
    return float(abs(np.linalg.eigvals(np.linalg.solve(better + floor, estimate - better))).max())


def _rounded_up(count: int) -> int:
    return max(4, 1 << (count - 1).bit_length())
