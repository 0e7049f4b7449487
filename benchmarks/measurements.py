"""Three measured materials against the limits of `grid_study`: the tables and the figure of docs/measurements.md.

The measurements, in GPa and 1e-6 / K, are other projects' transcriptions; the page names the papers.
"""

import argparse
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

import jaxhom as jh

GLASS = [jh.isotropic(E=3.01, nu=0.394), jh.isotropic(E=76.0, nu=0.23)]
SMITH = {0.1494: 4.19, 0.2251: 5.08, 0.3025: 6.01, 0.3960: 7.94, 0.4960: 12.09}
COPPER, POLYCRYSTAL = jh.cubic(C11=169.1, C12=122.2, C44=75.42), 123.5
CARBON = [
    jh.isotropic(E=4.0, nu=0.35),
    jh.transversely_isotropic(E1=230.0, E2=15.0, G12=15.0, nu12=0.2, nu23=15 / (2 * 7) - 1),
]
EXPANSIONS = [55.0, (-0.7, 12.0, 12.0)]
PLY = {"E1": 138.0, "E2": 11.0, "G12": 5.5, "nu12": 0.28, "alpha1": -1.0, "alpha2": 26.0}


def young(study: Any) -> list[float]:
    """Young's modulus of the nearest isotropic tensor: the plain solve's, and the limit."""
    return [float(jh.isotropic_constants(C).E) for C in (study.plain.stiffness, study.stiffness)]


def glass(key: jax.Array, fraction: float) -> list[float]:
    return young(jh.grid_study(partial(jh.geometry.spheres, key, fraction=fraction), GLASS, shape=(32, 32, 32)))


def copper(key: jax.Array, grains: int = 500) -> list[float]:
    seeds, turns = jax.random.split(key)
    crystals = jh.rotate(COPPER, jh.geometry.random_rotations(turns, grains))
    return young(jh.grid_study(partial(jh.geometry.voronoi, seeds, grains=grains), crystals, shape=(32, 32, 32)))


def ply(key: jax.Array) -> np.ndarray:
    fibers = partial(jh.geometry.fibers, key, fraction=0.6, radius=0.07)
    study = jh.grid_study(
        fibers, CARBON, shape=(1, 64, 64), solver=jh.thermal_expansion, expansions=EXPANSIONS, budget=20
    )
    rows = []
    for result in study.plain, study:
        c, alpha = jh.engineering_constants(result.stiffness), result.expansion
        across = (c.E2 + c.E3) / 2, (c.G12 + c.G13) / 2, (c.nu12 + c.nu13) / 2
        rows.append([c.E1, *across, alpha[0], alpha[1:3].mean()])
    return np.array(rows, float).T


def draw(rows: dict[str, tuple[float, np.ndarray]], path: Path) -> None:
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    left, right = figure.subplots(1, 2, width_ratios=(1, 1.15))
    plain, limit = np.array([values.mean(0) for _, values in list(rows.values())[: len(SMITH)]]).T
    left.plot(list(SMITH), list(SMITH.values()), "ks", label="measured")
    left.plot(list(SMITH), limit, "C0o-", markersize=4, label="limit under refinement")
    left.plot(list(SMITH), plain, "C1x--", label="plain solve")
    left.set(xlabel="fraction of glass spheres in epoxy", ylabel="E in GPa")
    left.legend(frameon=False)

    misses = np.array([100 * (values / measured - 1) for measured, values in rows.values()])
    # A ratio says little of an expansion that is nearly zero.
    names = [name for name in rows if "alpha1" not in name]
    misses = misses[[name in names for name in rows]]
    right.axvline(0, color="k", linewidth=0.8)
    right.errorbar(misses[..., 1].mean(1), names, xerr=misses[..., 1].std(1, ddof=1), fmt="C0o", markersize=4)
    right.plot(misses[..., 0].mean(1), names, "C1x")
    right.set(xlabel="computed above measured, %")
    right.invert_yaxis()
    right.grid(axis="y", color="0.92")
    figure.savefig(path, dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=3, help="random cells of each material, two or more")
    parser.add_argument("--figure", type=Path, default=Path("measurements.png"))
    arguments = parser.parse_args()
    keys = [jax.random.key(seed) for seed in range(arguments.cells)]

    rows = {f"glass {f:.2f}, E": (E, np.array([glass(key, f) for key in keys])) for f, E in SMITH.items()}
    rows["copper, E"] = POLYCRYSTAL, np.array([copper(key) for key in keys])
    plies = np.array([ply(key) for key in keys])
    rows |= {f"ply, {name}": (value, plies[:, index]) for index, (name, value) in enumerate(PLY.items())}

    print("| | measured | plain solve | limit | limit above measured |\n|---|---|---|---|---|")
    for name, (measured, values) in rows.items():
        (plain, limit), scatter = values.mean(0), values[:, 1].std(ddof=1)
        print(f"| {name} | {measured:g} | {plain:.4g} | {limit:.4g} ± {scatter:.2g} | {limit / measured - 1:+.1%} |")
    draw(rows, arguments.figure)


if __name__ == "__main__":
    main()
