"""The energies of the solutions, which are the effective tensor, and their derivatives."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhom._base.tracing import standard_promotion, with_its_rule
from jaxhom.materials.voigt import matmul
from jaxhom.solver.algebra import Vector
from jaxhom.solver.devices.batches import over_cells, over_loads
from jaxhom.solver.devices.slabs import averaged
from jaxhom.solver.devices.xla import fenced
from jaxhom.solver.equilibrium.loads import Goal, Loads, fluctuations, no_change, solve_loads
from jaxhom.solver.equilibrium.stopping import Status
from jaxhom.solver.medium.discrete import Medium
from jaxhom.solver.medium.laws import TensorLaw, triangle_index


@jax.custom_jvp
def energies(medium: Medium, loads: Loads, goal: Goal) -> tuple[Float[Array, "loads loads"], Status]:
    """Energy products of the solutions. Those between loads of unlike parity mean nothing.

    Energy, not mean stress: its error is the square of the field's.
    """
    return over_cells(_energies)(medium, loads, goal)


def _energies(medium: Medium, loads: Loads, goal: Goal) -> tuple[Array, Status]:
    us, status = solve_loads(medium, loads, goal)

    def summed() -> tuple[Array, Status]:
        tensor = products(medium, loads, us)
        return tensor, _with_round_off(medium, loads, us, tensor.diagonal(), status)

    return fenced(summed)


@energies.defjvp
@standard_promotion
def _energies_jvp(primals: Any, tangents: Any) -> Any:
    # The energy is stationary in u, so first derivatives need no further solve. Second ones differentiate `us`.
    medium, loads, _ = primals
    us, status = with_its_rule(fluctuations, *primals)
    tensor = products(medium, loads, us)
    change = jax.jvp(lambda m, e: _products_for_reverse_mode(m, e, us), (medium, loads), tangents[:2])[1]
    status = _with_round_off(*jax.lax.stop_gradient((medium, loads, us, tensor.diagonal(), status)))
    return (tensor, status), (change, no_change(status))


def products(medium: Medium, loads: Loads, us: Vector) -> Float[Array, "loads loads"]:
    """<strain_i . C strain_j>, summed by parts so that no strain field is kept."""

    @jax.checkpoint
    def column(case: tuple[Vector, Array]) -> Array:
        mean_stress, force = medium.respond(*case)
        work = sum(matmul(u.reshape(len(loads), -1), f.ravel()) for u, f in zip(us, force, strict=True))
        return (loads * mean_stress).sum(1) + medium.scheme.total(work) / medium.scheme.voxels

    columns = over_loads(medium.scheme, column, (us, loads))
    return (columns + columns.T) / 2


def _products_for_reverse_mode(medium: Medium, loads: Loads, us: Vector) -> Float[Array, "loads loads"]:
    """`products` with D^T taken by autodiff, so that reverse mode turns it back into the fast stencil D."""

    @jax.checkpoint
    def column(case: tuple[Vector, Array]) -> Array:
        stress = medium.stress(*case)

        def work(weights: Array) -> Array:
            mixed = tuple(jnp.tensordot(weights, u, 1, precision="highest") for u in us)
            strain = medium.strain(mixed, matmul(weights, loads))
            pairs = zip(jax.tree.leaves(strain), jax.tree.leaves(stress), strict=True)
            return medium.scheme.mean(jnp.asarray(sum(e * s for e, s in pairs))) + medium.spring_energy(case[0], mixed)

        return averaged(medium.scheme.slabs, jax.grad(work)(jnp.zeros(len(loads), loads.dtype)))

    columns = over_loads(medium.scheme, column, (us, loads))
    return (columns + columns.T) / 2


def _with_round_off(medium: Medium, loads: Loads, us: Vector, energy: Array, status: Status) -> Status:
    """`status` with the errors that CG cannot see: those of storing u, and of storing a tensor's entries."""
    eps, law = jnp.finfo(energy.dtype).eps, medium.law
    unseen = (
        eps**2
        * medium.scheme.total(sum(jnp.einsum("l...,l...->l", u, u, precision="highest") for u in us))
        / medium.scheme.voxels
    )
    if isinstance(law, TensorLaw):
        diagonal = [law.entries[index] for index in triangle_index(loads.shape[1]).diagonal()]

        def uncancelled(case: tuple[Vector, Array]) -> Array:
            pairs = zip(diagonal, medium.strain(*case)[0], strict=True)
            return medium.scheme.mean(jnp.asarray(sum(c * e * e for c, e in pairs)))

        unseen += eps / 4 * over_loads(medium.scheme, uncancelled, (us, loads))
    return status._replace(error=status.error + jnp.where(status.softness == 0, 0, unseen / abs(energy)))
