"""The complex stiffness of a cell with viscoelastic phases, under a strain that oscillates."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Complex, Float, Int

from jaxhom._base.display import readable
from jaxhom._base.tracing import standard_promotion
from jaxhom.laws.base import Law, parameter
from jaxhom.laws.viscoelasticity import Prony
from jaxhom.materials.constants import engineering_constants
from jaxhom.materials.table import by_label
from jaxhom.solver.algebra import Vector, add_scaled, dot, reciprocal, scaled
from jaxhom.solver.devices.batches import over_loads
from jaxhom.solver.effective import Spacing
from jaxhom.solver.equilibrium.energies import products
from jaxhom.solver.failure import Verdict, raise_if_failed, withheld
from jaxhom.solver.histories.phases import split_laws
from jaxhom.solver.inputs import MAX_ITER, pose
from jaxhom.solver.medium import pores, voxels
from jaxhom.solver.medium.discrete import Medium
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.medium.reference import reference_medium
from jaxhom.solver.schemes.physics import ELASTICITY, alike
from jaxhom.solver.simulation import Laws

# With voids, the residual is taken to lie in a mode that is this much softer than the cell as a whole.
_SOFT_MODE = 1e-2
_MODULI = "E1", "E2", "E3", "G23", "G13", "G12"


@readable
class ComplexStiffness(NamedTuple):
    """One 6x6 for each frequency. The status is that of `homogenize`, over all of them."""

    stiffness: Complex[Array, "*frequencies 6 6"]
    converged: Bool[Array, ""]
    iterations: Int[Array, ""]
    error: Float[Array, ""]

    @property
    def moduli(self) -> dict[str, Complex[Array, " *frequencies"]]:
        """E1 to E3 and G12 to G23, from the complex compliance. One that carries no load is 0."""
        cut = jnp.stack([getattr(engineering_constants(self.stiffness.real), name) == 0 for name in _MODULI], -1)
        compliance = jnp.linalg.inv(self.stiffness + cut[..., None] * np.eye(6, dtype="f4"))
        return {name: jnp.where(cut[..., i], 0, 1 / compliance[..., i, i]) for i, name in enumerate(_MODULI)}

    @property
    def storage_modulus(self) -> dict[str, Float[Array, " *frequencies"]]:
        return {name: modulus.real for name, modulus in self.moduli.items()}

    @property
    def loss_factor(self) -> dict[str, Float[Array, " *frequencies"]]:
        """The tangent of the angle by which the stress leads the strain."""
        return {name: modulus.imag * reciprocal(modulus.real) for name, modulus in self.moduli.items()}


@standard_promotion
def complex_stiffness(
    cell: ArrayLike,
    materials: Laws,
    frequencies: ArrayLike,
    *,
    spacing: Spacing = (1, 1, 1),
    scheme: str = "auto",
    tol: ArrayLike = 1e-5,
    max_iter: ArrayLike = MAX_ITER,
    throw: bool = True,
    mixing: str = "auto",
    boundary: str = "periodic",
    rotations: ArrayLike | None = None,
) -> ComplexStiffness:
    """The stiffness under a strain exp(i w t), at the angular `frequencies` w, without inertia.

    Each phase is `jh.laws.prony` or any elastic material. The options are those of `homogenize`.
    """
    table, series = split_laws(materials)[0], {}
    for row, law in enumerate(by_label(materials)[1] if isinstance(materials, Sequence | Mapping) else ()):
        if isinstance(law, Prony):
            series[row] = law
        elif isinstance(law, Law):
            raise ValueError(f"The law of label {table.labels[row]} is not linear, so it has no complex stiffness.")
    if scheme == "fourier":
        raise ValueError('scheme="fourier" takes real moduli only. Use the default scheme.')
    options: dict[str, Any] = dict(spacing=spacing, scheme=scheme, tol=tol, max_iter=max_iter, mixing=mixing)
    problem = pose(cell, table.labels, table.moduli, ELASTICITY, boundary=boundary, rotations=rotations, **options)
    stiffness, verdict = _sweep(problem, series, jnp.asarray(parameter("frequencies", frequencies)), throw)
    if throw:
        raise_if_failed(problem, verdict)
    return ComplexStiffness(stiffness, *verdict[:3])


@jax.jit
def _sweep(problem: Problem, series: dict[int, Prony], frequencies: Array, throw: Array) -> tuple[Array, Verdict]:
    instant, modulus, _, valid = voxels.discretize(problem)
    scheme, (cell, present, _) = instant.scheme, voxels.occupancy(problem)
    porosity = voxels.porosity_of(problem, scheme, cell, problem.moduli / modulus, present)

    def at(frequency: Array) -> tuple[Array, Array, Array]:
        moduli = problem.moduli + 0j
        for row, law in series.items():
            pair = law.moduli_at(frequency).astype(moduli.dtype)
            moduli = moduli.at[row].set(voxels.as_matrices(pair[None])[0] if moduli.ndim == 3 else pair)
        moduli /= modulus
        # The real part alone may all but vanish, and this sum is within a factor of sqrt(2) of the whole.
        reference = reference_medium(ELASTICITY, jax.lax.stop_gradient(moduli.real + moduli.imag), present)
        springs = instant.springs and instant.springs._replace(
            rigidity=voxels.spring_field(scheme, cell, pores.rigidities(ELASTICITY, moduli))
        )
        return _tensor(
            Medium(scheme, voxels.voxel_law(problem, scheme, cell, moduli, porosity), reference, springs), problem
        )

    tensors, errors, steps = jax.lax.map(at, frequencies.ravel())
    error = jnp.where(valid, errors.max(), jnp.nan)
    verdict = jax.lax.stop_gradient(Verdict(error <= problem.tol, steps.max(), error, instant.reference.contrast))
    return withheld(modulus * tensors.reshape(*frequencies.shape, 6, 6), verdict.releases(throw)), verdict


def _tensor(medium: Medium, problem: Problem) -> tuple[Array, Array, Array]:
    scheme, loads = medium.scheme, jnp.eye(6, dtype=problem.moduli.dtype) + 0j
    rest = tuple(u + 0j for u in scheme.zeros())
    stresses, forces = over_loads(scheme, lambda load: medium.respond(rest, load), loads)
    first = jax.lax.stop_gradient(scheme.voxels * stresses.diagonal())

    def solve(_: Any, b: Vector) -> tuple[Vector, tuple[Array, Array]]:
        return over_loads(scheme, lambda case: _cocg(medium, problem, *case), (b, jnp.asarray(scheme.parities), first))

    # A derivative solves for other forces, whose work is measured from 0.
    def solve_transposed(_: Any, b: Vector) -> tuple[Vector, tuple[Array, Array]]:
        return over_loads(scheme, lambda case: _cocg(medium, problem, *case), (b, jnp.asarray(scheme.parities)))

    def operator(us: Vector) -> Vector:
        return over_loads(scheme, medium.operator, us)

    us, (errors, steps) = jax.lax.custom_linear_solve(
        operator, scaled(-1.0, forces), solve, solve_transposed, symmetric=True, has_aux=True
    )
    return products(medium, loads, us) * alike(scheme.parities, scheme.parities), errors.max(), steps.max()


def _cocg(
    medium: Medium, problem: Problem, b: Vector, parity: Array, first: Any = 0j
) -> tuple[Vector, tuple[Array, Array]]:
    """CG for a complex symmetric system (van der Vorst and Melissen): its products take no conjugate."""
    green, reference = medium.green(), medium.reference

    def precondition(r: Vector) -> tuple[Vector, Array]:
        parts = [tuple(x.real for x in r), tuple(x.imag for x in r)]
        (real, one), (imaginary, other) = (green.apply(part, parity) for part in parts)
        return tuple(map(jax.lax.complex, real, imaginary)), one + other

    def step(state: tuple[Any, ...]) -> tuple[Any, ...]:
        u, r, p, before, energy, _, steps = state
        z, squared = precondition(r)
        # Below a millionth of its first value, the energy of a cell with voids counts as none.
        size = abs(energy) + 1e-6 * abs(first) * (reference.lowest == 0)
        softness = jnp.where(first == 0, 1, size * reciprocal(abs(first)))
        softest = jnp.maximum(
            reference.lowest * green.fit / 2**0.5, _SOFT_MODE * softness * reference.highest * (reference.lowest == 0)
        )
        error = jnp.where(squared > 0, jnp.minimum(squared / (softest * size), 1), 0)
        rz = dot(r, z)
        p = add_scaled(z, jnp.where(steps > 0, rz / before, 0), p)
        Ap = medium.operator(p)
        alpha = jnp.where(error > problem.tol, rz / dot(p, Ap), 0)
        return add_scaled(u, alpha, p), add_scaled(r, -alpha, Ap), p, rz, energy - alpha * rz, error, steps + 1

    zeros, zero = tuple(map(jnp.zeros_like, b)), jnp.zeros((), b[0].dtype)
    start = zeros, b, zeros, zero, zero + first, jnp.ones_like(problem.tol), jnp.int32(0)
    u, *_, error, steps = jax.lax.while_loop(lambda s: (s[5] > problem.tol) & (s[6] <= problem.max_iter), step, start)
    return u, (error, steps - 1)
