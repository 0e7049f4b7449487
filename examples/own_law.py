"""Laws of your own: a matrix that creeps by Norton's power law, and a rubber that is given by its energy."""

import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxhom as jh

VOLUME = np.array([1.0, 1, 1, 0, 0, 0])


def norton(strain: Array, creep: Array, dt: Array, K: Array, G: Array, rate: Array, exponent: Array) -> tuple:
    """Creep at `rate * (von Mises stress / G) ** exponent`. The state is the creep strain."""
    elastic = strain - creep
    shape = elastic - VOLUME * elastic[:3].mean()
    trial = G * shape * (1 + VOLUME)
    mises = jnp.sqrt(1.5 * (trial**2 * (2 - VOLUME)).sum() + 1e-20) / G
    kept = 1.0  # The share of the trial stress that is left after the step, by Newton's method.
    for _ in range(6):
        flow = 3 * dt * rate * (kept * mises) ** (exponent - 1)
        kept -= (kept * (1 + flow) - 1) / (1 + exponent * flow)
    return K * elastic[:3].sum() * VOLUME + kept * trial, creep + (1 - kept) * shape


def mooney_rivlin(F: Array, c1: Array, c2: Array, K: Array) -> Array:
    C = F.T @ F
    J = jnp.dot(F[0], jnp.cross(F[1], F[2]))
    first, second = jnp.trace(C), (jnp.trace(C) ** 2 - (C * C).sum()) / 2
    return c1 * (first / J ** (2 / 3) - 3) + c2 * (second / J ** (4 / 3) - 3) + K / 2 * (J - 1) ** 2


def creep_test(cell: Array, times: np.ndarray) -> Array:
    """The strain across the fibers under a constant stress."""
    matrix = jh.laws.from_function(norton, state=np.zeros(6), K=4.0, G=1.2, rate=10.0, exponent=3)
    stress = [None, 0.02, None, None, None, None]
    return jh.simulate(cell, [matrix, jh.isotropic(E=72.0, nu=0.22)], stress=stress, times=times).mean_strain[:, 1]


def stretch_test(cell: Array, stretches: np.ndarray) -> Array:
    """The nominal stress across the fibers, with free sides."""
    rubber = jh.laws.from_energy(mooney_rivlin, finite=True, c1=0.4, c2=0.1, K=20.0)
    F = [[None, 0, 0], [0, stretches, 0], [0, 0, None]]
    return jh.simulate(cell, [rubber, jh.laws.neo_hooke(K=50.0, G=20.0)], deformation=F).mean_stress[:, 1, 1]


if __name__ == "__main__":
    fibers = jh.geometry.fiber((1, 32, 32), 0.3)
    print("creep strain:", creep_test(fibers, np.linspace(0, 200, 9)))
    print("nominal stress:", stretch_test(fibers, np.linspace(1.1, 1.5, 5)))
