"""Distribute a solid in a cell for the greatest bulk modulus, and compare with the Hashin-Shtrikman bound.

The stiffness grows with the cube of the density, which makes gray voxels a poor use of material. The update is the
optimality criterion, with smoothed sensitivities.

    python examples/optimize_density.py [FIGURE.png]
"""

import sys

import jax
import numpy as np
from matplotlib.figure import Figure
from scipy.ndimage import gaussian_filter
from scipy.optimize import brentq

import jaxhom as jh

N, VOLUME, STEPS = 16, 0.4, 40
phases = [jh.isotropic(E=1e-3, nu=0.3), jh.isotropic(E=1.0, nu=0.3)]


@jax.jit
@jax.value_and_grad
def bulk_modulus(density: jax.Array) -> jax.Array:
    result = jh.homogenize(density**3, phases, mixing="density", scheme="hex8", tol=1e-3)
    return jh.isotropic_constants(result.stiffness).K


def improved(density: np.ndarray, blur: float) -> np.ndarray:
    gain = gaussian_filter(density * np.asarray(bulk_modulus(density)[1]), blur, mode="wrap") / density
    wanted = density * np.sqrt(np.maximum(gain, 0) / gain.mean())

    def scaled(factor: float) -> np.ndarray:
        return np.clip(factor * wanted, np.maximum(density - 0.2, 1e-3), np.minimum(density + 0.2, 1))

    return scaled(brentq(lambda factor: scaled(factor).mean() - VOLUME, 0, 1e6))


# A uniform gray cell is a local optimum, so the search starts from a cell with a hole.
outside = np.linalg.norm(np.indices((N, N, N)) - (N - 1) / 2, axis=0) > 0.48 * N
density = np.where(outside, VOLUME / outside.mean(), 1e-3)
for step in range(STEPS):
    density = improved(density, blur=0.5 * (step < STEPS // 2))

bound = jh.isotropic_constants(jh.hashin_shtrikman_bounds(phases, [1 - VOLUME, VOLUME]).upper).K
found = bulk_modulus(density)[0]
print(f"volume {density.mean():.3f}, bulk modulus {found:.4f}, bound {bound:.4f}, ratio {found / bound:.3f}")

for path in sys.argv[1:2]:
    figure = Figure(figsize=(8, 2.3), layout="constrained")
    for axes, z in zip(figure.subplots(1, 4), (0, N // 8, N // 4, N // 2), strict=True):
        axes.imshow(density[..., z].T, cmap="gray_r", vmin=0, vmax=1, origin="lower")
        axes.set(title=f"z = {z}", xticks=[], yticks=[])
    figure.savefig(path, dpi=100)
