"""The coarse solve of a training batch. A grid of a few blocks is factorized, which beats CG there and is exact."""

import math
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom.materials.voigt import STRAIN
from jaxhom.solver.devices.xla import fenced
from jaxhom.solver.medium.mixing import product
from jaxhom.surrogate.upscaling.coarse import LOADS, coarse_of, energies
from jaxhom.surrogate.upscaling.elements import PATTERNS, Elements

_MOST_BLOCKS = 128
_CORNERS = np.array(list(np.ndindex(2, 2, 2)))


@jax.custom_vjp
def learning_product(a: Float[Array, "i k blocks"], b: Float[Array, "k j blocks"]) -> Float[Array, "i j blocks"]:
    """`product` with no reduction in its gradient, which is faster but has no forward mode."""
    return fenced(lambda: product(a, b))


learning_product.defvjp(
    lambda a, b: (learning_product(a, b), (a, b)),
    lambda ab, bar: (learning_product(bar, ab[1].swapaxes(0, 1)), learning_product(ab[0].swapaxes(0, 1), bar)),
)


def solve_batch(
    elements: Elements, moduli: Float[Array, "cells 2 2"], grid: tuple[int, ...]
) -> tuple[Float[Array, "cells 6 6"], Float[Array, "blocks cells"]]:
    """The energy products of periodic cells, with first derivatives in reverse mode, and their blocks' shares."""
    count, cells = math.prod(grid), len(moduli)
    if count > _MOST_BLOCKS:
        each = jax.tree.map(lambda a: jnp.moveaxis(a.reshape(*a.shape[:-1], *grid, cells), -1, 0), elements)
        spacing = jnp.ones(3, moduli.dtype)
        found = jax.lax.map(lambda case: energies(coarse_of(case[0], case[1], spacing, "periodic")), (each, moduli))
        return found.products, found.shares.reshape(cells, count).T
    factor, springs = jax.lax.stop_gradient(elements[:2])
    modes = fenced(lambda: _deformations(factor, springs, grid))
    roots = jnp.concatenate([learning_product(elements.factor, modes), jnp.sqrt(elements.springs)[:, None] * modes[6:]])
    densities = _densities(roots, cells)
    own = jax.lax.stop_gradient(densities[np.arange(6), np.arange(6)])
    return densities.mean(2).transpose(2, 0, 1), (own / own.sum(1, keepdims=True)).mean(0)


def _densities(roots: Float[Array, "18 6 blocks"], cells: int) -> Float[Array, "6 6 blocks cells"]:
    return learning_product(roots.swapaxes(0, 1), roots).reshape(6, 6, -1, cells)


def _deformations(factor: Array, springs: Array, grid: tuple[int, ...]) -> Float[Array, "18 6 blocks"]:
    """Each element's strains and patterns under each load."""
    unknowns, B = _unknowns(grid), _modes_of_corners().astype(factor.dtype)
    size, cells = 3 * math.prod(grid), springs.shape[1] // math.prod(grid)
    roots = jnp.einsum("mk,rmn->krn", B, factor, precision="highest")
    own = jnp.einsum("mkl,mn->kln", B[6:, :, None] * B[6:, None], springs, precision="highest")
    # A little more on the diagonal holds the cell in place, and any solid that floats.
    own = (own + product(roots, roots.swapaxes(0, 1))) * (1 + 2e-6 * np.eye(24, dtype=B.dtype))[..., None]
    entries = (unknowns[:, None] * size + unknowns).ravel()
    matrix = jnp.zeros((size * size, cells), B.dtype).at[entries].add(own.reshape(-1, cells), mode="promise_in_bounds")
    loads = np.vstack([LOADS.T, np.zeros((12, 6))]).astype(B.dtype)[..., None]
    forces = product(roots, product(factor[:, :6], jnp.asarray(loads[:6]))).reshape(24, 6, -1, cells).swapaxes(1, 2)
    forces = jnp.zeros((size, 6, cells), B.dtype).at[unknowns].add(forces).transpose(2, 0, 1)
    lower = jax.lax.linalg.cholesky(matrix.T.reshape(cells, size, size).mT, symmetrize_input=False)
    u = -jax.scipy.linalg.cho_solve((lower, True), forces).transpose(1, 2, 0)
    return jnp.einsum("mk,knlc->mlnc", B, u[unknowns], precision="highest").reshape(18, 6, -1) + loads


@cache
def _modes_of_corners() -> Float[np.ndarray, "18 24"]:
    signs = 2 * _CORNERS - 1
    patterns = [np.outer(signs[:, odd].prod(1), np.eye(3)[component]) for component, odd in PATTERNS]
    return np.concatenate([np.einsum("Iia,ca->Ici", STRAIN, signs), patterns]).reshape(18, 24) / 4


def _unknowns(grid: tuple[int, ...]) -> np.ndarray:
    """[24, blocks]: the number of each component at each corner."""
    nodes = [np.ravel_multi_index(np.indices(grid).reshape(3, -1) + c[:, None], grid, "wrap") for c in _CORNERS]
    return (3 * np.array(nodes)[:, None] + np.arange(3)[:, None]).reshape(24, -1)
