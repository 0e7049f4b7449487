"""Find the particles' Young's modulus from a measured modulus of the composite, by Newton's method."""

import jax
import jax.numpy as jnp

import jaxhom as jh

MEASURED = 4500.0  # MPa
cell = jh.geometry.spheres(jax.random.key(0), (24, 24, 24), fraction=0.25, radius=0.15)
epoxy = jh.isotropic(E=3000.0, nu=0.35)


@jax.jit
@jax.value_and_grad
def misfit(log_modulus: jax.Array) -> jax.Array:
    particles = jh.isotropic(E=jnp.exp(log_modulus), nu=0.2)
    return jnp.log(jh.isotropic_constants(jh.homogenize(cell, [epoxy, particles]).stiffness).E / MEASURED)


log_modulus = jnp.log(epoxy.E)
for _ in range(6):
    error, slope = misfit(log_modulus)
    print(f"particles {jnp.exp(log_modulus):7.0f} MPa, composite {MEASURED * jnp.exp(error):6.0f} MPa")
    log_modulus -= error / slope
print(f"An error of 1 % in the measurement moves the particles' modulus by {1 / slope:.1f} %.")
