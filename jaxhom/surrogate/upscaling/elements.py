"""The finite element that stands for a block, and how the network's outputs shape it.

An element deforms in 18 ways: six strains e, and four hourglass patterns h of each displacement component. Its
energy is |F (e + A h)|^2 + sum(d h^2). With A it can carry a load off its center, as a thin strut does. Where the
outputs vanish, F is the root of an isotropic mean of the phases, which is Hill's exact one for equal G.
"""

import itertools
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxhom.materials.voigt import MANDEL, PAIRS
from jaxhom.solver.medium.laws import triangle_index
from jaxhom.surrogate.upscaling.octants import Moves, Order, moves

PATTERNS = tuple(itertools.product(range(3), ((1, 2), (0, 2), (0, 1), (0, 1, 2))))
"""A displacement component, and the axes along which it alternates over the element's corners."""
SPRINGS = 0.2
"""The usual d, over the shear modulus, at a high contrast."""

Product = Callable[[Array, Array], Array]

# A void keeps this share of the solid's shear modulus, so that its root has a derivative.
_VOID = 1e-7
# Each output by its kind and its groups of axes: the entries of log F, of log d and of A, and the doubt.
_OUTPUTS: tuple[Any, ...] = (
    *(("F", *sorted((PAIRS[i], PAIRS[j]))) for i, j in zip(*np.triu_indices(6), strict=True)),
    *(("d", (i,), odd) for i, odd in PATTERNS),
    *(("A", pair, (i,), odd) for pair in PAIRS for i, odd in PATTERNS),
    ("doubt",),
)
# In 32 bits, since JAX remembers its conversion of an array when the precision is switched.
PARITIES = np.array([np.bitwise_xor.reduce([0] + [4 >> a for axes in o[1:] for a in axes]) for o in _OUTPUTS], "i4")
PARITIES[21:33] = 0
SLOTS = np.array([(PARITIES[:index] == parity).sum() for index, parity in enumerate(PARITIES)], "i4")
"""Each output's place among those of its parity."""


class Elements(NamedTuple):
    """`factor` is [F, F A], for Voigt strains. `doubt` is the relative error that the network expects of each."""

    factor: Float[Array, "6 18 *blocks"]
    springs: Float[Array, "12 *blocks"]
    doubt: Float[Array, " *blocks"]


@cache
def slot_moves() -> Moves:
    """Of the outputs laid out as [parity, slot]. A slot that holds none stays."""

    def moved(output: Any, order: Order) -> Any:
        groups = [tuple(sorted(order[axis] for axis in axes)) for axes in output[1:]]
        return output[0], *(sorted(groups) if output[0] == "F" else groups)

    places = PARITIES * (SLOTS.max() + 1) + SLOTS
    found = np.tile(np.arange(8 * (SLOTS.max() + 1)), (6, 1))
    found[:, places] = places[moves(_OUTPUTS, moved)]
    return found


def contrast_of(moduli: Float[Array, "2 2 *batch"]) -> tuple[Array, Array]:
    """The root of the softer G over the stiffer, and a measure that runs from 0 at equal G to 1 for a pore."""
    root = jnp.sqrt((moduli[0, 1] + _VOID) / (moduli[1, 1] + _VOID))
    return root, (1 - root) / (1 + root)


def mean_moduli(fraction: Array, moduli: Float[Array, "2 2 *batch"]) -> tuple[Array, Array]:
    """K and G of a mixture: the mean root of G, and Hill's K in a medium of that G."""
    (K0, G0), (K1, G1) = moduli + _VOID
    G = ((1 - fraction) * jnp.sqrt(G0) + fraction * jnp.sqrt(G1)) ** 2
    first, second = (1 - fraction) * (K1 + 4 / 3 * G), fraction * (K0 + 4 / 3 * G)
    return (first * K0 + second * K1) / (first + second), G


def elements_from(
    outputs: Float[Array, "outputs blocks cells"],
    fraction: Float[Array, "blocks cells"],
    seen: Float[Array, "blocks cells"],
    moduli: Float[Array, "2 2 cells"],
    product: Product,
) -> Elements:
    """From the stiff phase's `fraction` of each block, and that `seen` around it. Blocks and cells become one axis."""
    dtype, strength = fraction.dtype, contrast_of(moduli)[1]
    mixture = seen * (1 - seen)
    fields = jnp.broadcast_arrays(*mean_moduli(fraction, moduli), strength, strength * mixture / (mixture + 0.01))
    K, G, strength, amplitude = (field.ravel() for field in fields)
    logs, springs, coupling, (doubt,) = jnp.split(outputs.reshape(len(outputs), -1), [21, 33, 105])

    # The fourth power of 1 + x / 4 stands for the exponential.
    shape = np.eye(6, dtype=dtype)[..., None] + logs[triangle_index(6)] * (amplitude / 4)
    for _ in range(2):
        shape = product(shape, shape)
    volume = (np.arange(6) < 3).astype(dtype)[:, None] * (shape[:, :1] + shape[:, 1:2] + shape[:, 2:3]) / 3
    F = jnp.sqrt(2 * G) * (shape - volume) + jnp.sqrt(3 * K) * volume
    FA = product(F, coupling.reshape(6, 12, -1) * (amplitude / 2))
    factor = jnp.concatenate([F / np.sqrt(MANDEL.diagonal()).astype(dtype)[:, None], FA], 1)
    springs = G * (SPRINGS * strength * jnp.exp(4 * jnp.tanh(springs / 4)) + 1e-4)
    return Elements(factor, springs, 0.05 * (amplitude + 0.1 * strength) * jax.nn.softplus(4 * doubt) + 1e-4)
