"""Choose the fiber fraction at which E2, less two standard deviations, meets a target.

The gradient passes through the expansion, the solver and the cell's geometry.
"""

import chaospy
import jax

import jaxhom as jh

TARGET = 12_000.0  # MPa
carbon = jh.isotropic(E=231_000.0, nu=0.1)
epoxy = {"E": chaospy.Normal(3101, 111), "nu": chaospy.TruncNormal(0.2, 0.45, 0.35, 0.02)}


@jax.jit
@jax.value_and_grad
def safe_modulus(fraction: jax.Array) -> jax.Array:
    cell = jh.geometry.fiber((1, 32, 32), fraction, smooth=True)

    def transverse_modulus(x: dict[str, jax.Array]) -> jax.Array:
        stiffness = jh.homogenize(cell, [jh.isotropic(E=x["E"], nu=x["nu"]), carbon]).stiffness
        return jh.engineering_constants(stiffness).E2

    E2 = jh.uq.expand(transverse_modulus, epoxy, order=3)
    return E2.mean - 2 * E2.std


fraction = 0.6
for _ in range(5):
    value, slope = map(float, safe_modulus(fraction))
    print(f"fraction {fraction:.4f}: mean - 2 std of E2 = {value:.0f} MPa")
    fraction -= (value - TARGET) / slope
