"""Recover a matrix's yield stress and hardening from its composite's curve, by gradients through the whole test."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import jaxhom as jh

# Loading, unloading and reloading across the fibers. Moduli and stresses are in GPa.
STRAIN = 1e-3 * np.array([1, 2, 3, 4, 6, 8, 6, 4, 6, 8, 10, 12])
TRUE, GUESS = np.array([0.12, 1.5]), np.array([0.07, 4.0])


def curve(constants: jax.Array, cell: jax.Array) -> jax.Array:
    matrix = jh.laws.j2(jh.isotropic(E=70.0, nu=0.33), yield_stress=constants[0], hardening=constants[1])
    test = jh.simulate(cell, [matrix, jh.isotropic(E=380.0, nu=0.2)], strain=[None, STRAIN, None, None, None, None])
    return test.mean_stress[:, 1]


def identify(cell: jax.Array, measured: np.ndarray) -> tuple[np.ndarray, int]:
    """The constants of the least squared misfit. Their logarithms keep them positive."""

    @jax.jit
    @jax.value_and_grad
    def misfit(logs: jax.Array) -> jax.Array:
        return jnp.mean((curve(GUESS * jnp.exp(logs), cell) / measured.max() - measured / measured.max()) ** 2)

    def as_floats(logs: np.ndarray) -> tuple[np.ndarray, ...]:
        return tuple(1e3 * np.asarray(part, float) for part in misfit(logs))

    found = minimize(as_floats, np.zeros(2), jac=True, method="L-BFGS-B", bounds=[(-3, 3)] * 2, tol=1e-6)
    return GUESS * np.exp(found.x), found.nfev


if __name__ == "__main__":
    fibers = jh.geometry.fibers(jax.random.key(0), (1, 48, 48), 0.35)
    # A simulated test with 0.2 % of noise stands for the measurement.
    noise = 1 + 0.002 * np.random.default_rng(0).standard_normal(len(STRAIN))
    (yield_stress, hardening), runs = identify(fibers, np.asarray(curve(TRUE, fibers)) * noise)
    print(
        f"yield stress {yield_stress:.4f} (true {TRUE[0]}), hardening {hardening:.3f} (true {TRUE[1]}), in {runs} runs"
    )
