"""The fields of a reduced basis while it is built, and the tables of their energy products."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxhom.materials.voigt import matmul
from jaxhom.solver.algebra import Vector
from jaxhom.solver.devices.memory import bytes_to_solve, refuse_beyond_memory
from jaxhom.solver.effective import prepared, unit_verdict, with_unit_loads_solved
from jaxhom.solver.equilibrium.loads import Goal, fluctuations
from jaxhom.solver.equilibrium.stepwise import is_stepwise
from jaxhom.solver.failure import Verdict, raise_if_failed
from jaxhom.solver.medium import mixing, pores
from jaxhom.solver.medium.discrete import Medium, Springs
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.medium.rotations import usable
from jaxhom.solver.medium.voxels import Discretized, occupancy, spring_field, voxel_law
from jaxhom.solver.reduced.candidates import Candidates
from jaxhom.solver.reduced.projection import Interface, Layout, Projection, terms_for
from jaxhom.solver.schemes import Scheme

_MOST_TERMS = 256


class _Block(NamedTuple):
    """A field for each unit load: their mean strains and their fluctuations."""

    loads: Float[Array | np.ndarray, "loads strains"]
    us: Vector


class Snapshots:
    """The fields so far and their energy products."""

    def __init__(self, problem: Problem, candidates: Candidates) -> None:
        self.problem, self.points, self.loads = problem, candidates.points, problem.physics.strains
        self.blocks: list[_Block] = []
        self.strains: list[Array] = []
        phases, dtype = len(problem.labels), problem.moduli.dtype
        self.terms, units = terms_for(candidates.points[0, 0], candidates.isotropic)
        if phases * len(units) > _MOST_TERMS:
            raise ValueError(
                f"These phases have {phases * len(units)} moduli in all, and a reduced basis takes at most "
                f"{_MOST_TERMS}. Map jh.homogenize over the materials instead."
            )
        self.linear, self.mixed = problem, None
        rows = np.eye(phases, phases + problem.laminated)
        self.units = np.array([np.multiply.outer(row, unit) for row in rows for unit in units], dtype)
        if problem.laminated:
            # Laminate voxels drop out of the tabulated products, as a third phase with no stiffness.
            cell = np.asarray(problem.cell)
            cell = np.where(cell <= 0, 0, np.where(cell >= 1, 1, 2)).astype(np.int8)
            self.linear = dataclasses.replace(
                problem, cell=cell, moduli=self.units[0], labels=(0, 1, 2), mixing="density"
            )
            mixed = np.flatnonzero(cell == 2)
            self.mixed = np.pad(mixed, (0, _rounded_up(mixed.size) - mixed.size), constant_values=-1)

    def add_solution(self, candidate: int) -> float:
        """Solve for one point and add the new part of its fields; gives the lowest eigenvalue of that problem."""
        problem = dataclasses.replace(self.problem, moduli=self.points[candidate].astype(self.problem.moduli.dtype))
        itemsize = problem.moduli.itemsize
        block = self.loads * problem.physics.components * problem.cell.size * itemsize
        needed = bytes_to_solve(problem) + block * (2 if self.blocks else 8)
        refuse_beyond_memory("The next solve of the reduced basis", needed, "Crop or downsample the cell")
        discretized, goal = prepared(problem)
        if is_stepwise(problem):
            goal = with_unit_loads_solved(problem, discretized, goal)
        us, verdict = _solve(discretized, goal)
        raise_if_failed(problem, verdict)
        if not self.blocks:
            self._begin(discretized.medium, us)
        self._append(self._orthonormalized(_Block(np.zeros((self.loads,) * 2, problem.moduli.dtype), us)))
        return float(discretized.medium.reference.lowest)

    def projection(self) -> Projection:
        """Padded with zero fields to one of a few sizes, so that bases share their compilations."""
        basis = len(self.blocks) - 1 - self.layout.probes
        spare = (0, self.loads * (_rounded_up(basis) - basis))
        products, terms = jnp.asarray(np.pad(self.products, [(0, 0), spare, spare])), len(self.units)
        interface = None
        if self.mixed is not None:
            strain = jnp.asarray(np.pad(np.concatenate(self.strains, -1), [(0, 0)] * 3 + [spare]))
            fraction, layers, rotations = _laminates(self.problem, self.medium.scheme, self.mixed)
            interface = Interface(fraction, layers, strain, rotations)
        springs = None if self.medium.springs is None else products[terms:]
        return Projection(products[:terms], springs, interface, self.pores, self.layout)

    def _begin(self, medium: Medium, us: Vector) -> None:
        problem, scheme, dtype = self.problem, medium.scheme, self.problem.moduli.dtype
        parities = tuple(map(tuple, scheme.parities.tolist()))
        # A probe sees only the loads of its own parity, so a mirrored cell needs more of them.
        probes = 2 if len(set(parities)) == 1 else 6
        self.medium, self.layout = (
            medium,
            Layout(problem.physics, problem.scheme, problem.mixing, parities, probes, self.terms),
        )
        self.pores = _pores(problem, scheme, self.points) if problem.adaptive else None
        springs = 0 if medium.springs is None else len(problem.labels)
        self.products = np.zeros((len(self.units) + springs, 0, 0), dtype)
        identity = np.eye(self.loads, dtype=dtype)
        self._append(_Block(identity, us))
        rng, size = np.random.default_rng(0), (self.loads, len(scheme.modes), self.loads, *scheme.shape)
        for _ in range(probes):
            self._append(_Block(0 * identity, _probes(medium, rng.integers(0, 2, size, bool))))

    def _orthonormalized(self, block: _Block) -> _Block:
        """Gram-Schmidt in the energy of the first solve, which keeps the projected problem well conditioned."""
        response, alike = _respond(self.medium, block), self.layout.alike()
        size = np.trace(_products(response, block))
        # What one pass leaves of a repeated field is round-off along that field, which would make the basis singular.
        for _ in range(2):
            for other in self.blocks[1 + self.layout.probes :]:
                block = _combined(block, other, -np.asarray(_products(response, other)) * alike)
            response = _respond(self.medium, block)
        gram, weights = np.asarray(_products(response, block), float), np.zeros(alike.shape)
        eps = np.finfo(size.dtype).eps
        least = max(1e3 * eps**2 * size, 100 * eps * gram.diagonal().max())
        for group in np.unique(alike, axis=0):
            energies, vectors = np.linalg.eigh(gram[np.ix_(group, group)])
            new = energies > least
            weights[np.ix_(group, group)] = (vectors * new / np.sqrt(np.where(new, energies, 1))).T
        return _combined(None, block, weights.astype(size.dtype))

    def _append(self, block: _Block) -> None:
        self.blocks.append(block)
        new, phases = self.loads, np.eye(len(self.problem.labels), dtype=self.products.dtype)
        self.products = np.pad(self.products, [(0, 0), (0, new), (0, new)])
        for term, products in enumerate(self.products):
            if term < len(self.units):
                response = _respond(_with_moduli(self.medium, self.linear, self.units[term]), block)
            else:
                response = _resist(self.medium, self.problem, phases[term - len(self.units)], block)
            products[-new:] = np.concatenate([_products(response, other) for other in self.blocks], 1)
            products[:, -new:] = products[-new:].T
        if self.mixed is not None:
            self.strains.append(_strains_at(self.medium, block, self.mixed))


def _pores(problem: Problem, scheme: Scheme, points: np.ndarray) -> tuple[Array, Array]:
    """The phases that count, and the skeleton of the candidate with the greatest contrast between solids."""
    rigidity = pores.rigidities(problem.physics, points.reshape(-1, *points.shape[2:])).reshape(points.shape[:2])
    ratios = rigidity.min(1) / rigidity.max(1)
    return _skeleton(problem, scheme, rigidity[np.where(ratios > 0, ratios, 1).argmin()].astype(problem.moduli.dtype))


@jax.jit
def _skeleton(problem: Problem, scheme: Scheme, rigidity: Array) -> tuple[Array, Array]:
    cell, present, _ = occupancy(problem)
    return present | problem.fractional, pores.skeleton_of(scheme, cell, rigidity, present | problem.fractional)


@jax.jit
def _solve(discretized: Discretized, goal: Goal) -> tuple[Vector, Verdict]:
    us, status = fluctuations(discretized.medium, jnp.eye(len(goal.aim), dtype=goal.aim.dtype), goal)
    return us, unit_verdict(discretized, status, goal.accepted)


@jax.jit
def _probes(medium: Medium, coins: Bool[Array, "loads modes strains x y z"]) -> Vector:
    """A random displacement for each load, whose covariance is about the Green operator."""
    scheme, green = medium.scheme, medium.green()

    def probe(case: tuple[Array, Array]) -> Vector:
        signs = jnp.where(case[0], 1, -1).astype(scheme.spacing.dtype) * math.sqrt(scheme.voxels)
        stress = [[scheme.confine(scheme.extend(component)) for component in mode] for mode in signs]
        return green.apply(scheme.force(stress), case[1])[0]

    return jax.lax.map(probe, (coins, jnp.asarray(scheme.parities)))


@jax.jit
def _with_moduli(medium: Medium, problem: Problem, moduli: Array) -> Medium:
    return medium._replace(law=voxel_law(problem, medium.scheme, occupancy(problem)[0], moduli), springs=None)


@jax.jit
def _respond(medium: Medium, block: _Block) -> _Block:
    """Mean stresses, and forces per voxel: what does work on a block's strains and fluctuations."""
    stress, forces = jax.lax.map(lambda case: medium.respond(*case), (block.us, block.loads))
    return _Block(stress, tuple(force / medium.scheme.voxels for force in forces))


@jax.jit
def _resist(medium: Medium, problem: Problem, rigidity: Array, block: _Block) -> _Block:
    """`_respond` for the hourglass springs alone, in phases of this `rigidity`."""
    scheme = medium.scheme
    springs = Springs(
        jnp.asarray(1 / scheme.voxels, rigidity.dtype), spring_field(scheme, occupancy(problem)[0], rigidity)
    )
    sprung = medium._replace(springs=springs)
    return _Block(
        0 * block.loads, jax.lax.map(lambda u: sprung.with_springs(scheme.zeros(), scheme.corners(u)), block.us)
    )


@jax.jit
def _products(response: _Block, block: _Block) -> Float[Array, "loads loads"]:
    pairs = zip(jax.tree.leaves(response), jax.tree.leaves(block), strict=True)
    return jnp.asarray(sum(jax.lax.map(lambda row, b=b: (row * b).reshape(len(b), -1).sum(1), a) for a, b in pairs))


@jax.jit
def _combined(start: _Block | None, block: _Block, weights: Array) -> _Block:
    change = jax.tree.map(lambda a: matmul(weights, a.reshape(len(a), -1)).reshape(a.shape), block)
    return change if start is None else jax.tree.map(jnp.add, start, change)


@jax.jit
def _strains_at(medium: Medium, block: _Block, voxels: Array) -> Float[Array, "modes voxels strains loads"]:
    """Strains at the flat indices `voxels`; 0 at the index -1."""
    scheme, like = medium.scheme, jax.tree.leaves(medium.law)[0]

    def sampled(case: tuple[Vector, Array]) -> Array:
        modes = medium.strain(*case)
        return jnp.array([[scheme.interior(jnp.zeros_like(like) + e).ravel()[voxels] for e in mode] for mode in modes])

    strain = jax.lax.map(sampled, (block.us, block.loads)) * (voxels >= 0) / math.sqrt(scheme.voxels)
    return strain.transpose(1, 3, 2, 0)


@jax.jit
def _laminates(problem: Problem, scheme: Scheme, voxels: Array) -> tuple[Array, mixing.Layers, Any]:
    cell, rotations = occupancy(problem)[0], None
    structure = mixing.structure_tensor(scheme, cell).reshape(3, 3, -1)[..., voxels]
    if problem.rotations is not None:
        rotations = jnp.moveaxis(usable(problem.rotations).reshape(-1, 3, 3)[voxels], 0, -1)
    fraction = cell.ravel()[voxels]
    return fraction, mixing.layers(problem.mixing, fraction, structure, scheme.spacing), rotations


def _rounded_up(count: int) -> int:
    return max(4, 1 << (count - 1).bit_length())
