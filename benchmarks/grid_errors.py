"""How near `grid_study`'s grid error is to the true one, on cells that played no part in designing it.

The truth is extrapolated from two much finer grids: to second order from smooth cells, or to first from labels where
the generator has nothing else. Each cell is studied as a generator and as an array, of labels and of shares.
"""

import argparse
import hashlib
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxhom as jh

geometry, key = jh.geometry, jax.random.key
TOL = 3e-4


class Case(NamedTuple):
    generator: Callable[..., Any]
    phases: Any
    shape: tuple[int, ...] = (32, 32, 32)
    fine: tuple[int, int] = (2, 4)
    smooth: bool = True
    solver: Callable[..., Any] = jh.homogenize


def solids(*moduli: float, nu: float = 0.33) -> list[Any]:
    return [jh.isotropic(E=E, nu=nu) for E in moduli]


def crystals(count: int) -> Any:
    """Beta brass, which is far from isotropic."""
    return jh.rotate(jh.cubic(C11=129.0, C12=110.0, C44=82.0), geometry.random_rotations(key(9), count))


def cases() -> dict[str, Case]:
    def random(generator: Callable[..., Any], seed: int, **options: Any) -> Callable[..., Any]:
        return partial(generator, key(seed), **options)

    plane, porous = partial(Case, shape=(64, 64), fine=(4, 8)), partial(Case, fine=(2, 3))
    foam, spheres, field = solids(0, 1), geometry.spheres, geometry.random_field
    surface, lattice = geometry.minimal_surface, geometry.lattice
    return {
        "spheres, contrast 10": Case(random(spheres, 11, fraction=0.33, radius=0.13), solids(1, 10)),
        "small spheres, contrast 100": Case(random(spheres, 12, fraction=0.15, radius=0.08), solids(1, 100)),
        "ellipsoids, contrast 25": Case(random(geometry.ellipsoids, 13, fraction=0.25), solids(1, 25)),
        "aligned short fibers, contrast 30": Case(random(geometry.short_fibers, 14, fraction=0.2), solids(1, 30)),
        "random field, contrast 30": Case(random(field, 15, fraction=0.5, length=0.06), solids(1, 30)),
        "primitive surface, contrast 15": Case(partial(surface, fraction=0.4, surface="primitive"), solids(1, 15)),
        "coated spheres": Case(
            random(spheres, 16, fraction=0.2, radius=0.15, coating=0.05), solids(1, 20, 0.2), smooth=False
        ),
        "40 grains": Case(random(geometry.voronoi, 17, grains=40), crystals(40), smooth=False),
        "conducting spheres": Case(random(spheres, 18, fraction=0.25), [1.0, 20.0], solver=jh.conductivity),
        "Kelvin lattice in void": porous(partial(lattice, fraction=0.2, topology="kelvin"), foam),
        "octet lattice in void": porous(partial(lattice, fraction=0.3, topology="octet"), foam),
        "diamond surface in void": porous(partial(surface, fraction=0.35, surface="diamond"), foam),
        "gyroid sheet in void": porous(partial(geometry.gyroid, fraction=0.3, sheet=True), foam),
        "random field in void": porous(random(field, 19, fraction=0.55, length=0.07), foam),
        "spherical pores": porous(random(spheres, 20, fraction=0.2, radius=0.14), solids(1, 0)),
        "conducting foam": porous(random(field, 21, fraction=0.45, length=0.07), [0.0, 1.0], solver=jh.conductivity),
        "plane: fiber, contrast 20": plane(partial(geometry.fiber, fraction=0.52), solids(1, 20)),
        "plane: fibers, contrast 20": plane(random(geometry.fibers, 22, fraction=0.55, radius=0.08), solids(1, 20)),
        "plane: soft ellipses": plane(random(geometry.ellipsoids, 23, fraction=0.3, radius=0.07), solids(1, 0.1)),
        "plane: random field, contrast 5": plane(random(field, 24, fraction=0.45, length=0.03), solids(1, 5)),
        "plane: 30 grains": plane(random(geometry.voronoi, 25, grains=30), crystals(30), smooth=False),
        "plane: holes": plane(random(geometry.fibers, 26, fraction=0.25, radius=0.07), solids(1, 0)),
    }


def remembering(solver: Callable[..., Any], name: str, folder: Path | None) -> Callable[..., Any]:
    """`solver`, with each tensor kept in `folder`."""

    def solve(cell: Any, phases: Any, spacing: Any = (1, 1, 1), rotations: None = None) -> Any:
        cell = np.asarray(cell)
        cell = cell.astype(np.float32 if cell.dtype.kind == "f" else np.int32)
        path = folder and folder / f"{hashlib.sha1(name.encode() + cell.tobytes()).hexdigest()}.npy"
        if path and path.exists():
            tensor = np.load(path)
        else:
            tensor = np.asarray(solver(cell, phases, spacing=spacing, tol=TOL)[0], float)
            if path:
                np.save(path, tensor)
        return SimpleNamespace(stiffness=tensor, error=TOL, converged=True)

    return solve


def distance(tensor: np.ndarray, limit: np.ndarray) -> float:
    root = np.sqrt(limit.diagonal())
    return float((abs(tensor - limit) / np.outer(root, root)).max())


def true_limit(case: Case, solve: Callable[..., Any]) -> np.ndarray:
    draw = partial(case.generator, smooth=True) if case.smooth else case.generator
    coarse, fine = (solve(draw(tuple(k * side for side in case.shape)), case.phases).stiffness for k in case.fine)
    return fine + (fine - coarse) / ((case.fine[1] / case.fine[0]) ** (2 if case.smooth else 1) - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--keep", type=Path, help="a folder that keeps the solved tensors for another run")
    folder = parser.parse_args().keep
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", jh.GridWarning)

    kinds = "generator of labels", "array of labels", "generator of shares", "array of shares"
    found: dict[str, list[tuple[float, float, float, bool]]] = {kind: [] for kind in kinds}
    print("True and estimated grid error in %; ! is a warning of no steady trend.\n")
    print(f"| cell | {' | '.join(kinds)} |\n|---{'|---' * len(kinds)}|")
    for name, case in cases().items():
        solve = remembering(case.solver, name, folder)
        limit, row = true_limit(case, solve), []
        generators = [case.generator, partial(case.generator, smooth=True)][: 1 + case.smooth]
        for kind, source in zip(kinds, [s for g in generators for s in (g, g(case.shape))], strict=False):
            study = jh.grid_study(source, case.phases, shape=case.shape, solver=solve)
            error = distance(study.plain.stiffness, limit)
            found[kind].append((error, study.grid_error, distance(study.stiffness, limit), study.steady))
            row.append(f"{100 * error:.1f}, {100 * study.grid_error:.1f}{' !' * (not study.steady)}")
        print(f"| {name} | {' | '.join(row)} |", flush=True)
        # Each compiled program holds hundreds of memory maps, and Linux allows a process about 65,000.
        jax.clear_caches()

    print("\n| | within a factor of 2 | plain solve's error: median, largest | the limit's | warned |")
    print("|---|---|---|---|---|")
    for kind, rows in found.items():
        error, estimate, left, steady = np.array(rows).T
        good = (abs(np.log2(estimate / error)) <= 1).sum()
        spans = (f"{100 * np.median(values):.1f} %, {100 * values.max():.1f} %" for values in (error, left))
        print(f"| {kind} | {good} of {len(rows)} | {' | '.join(spans)} | {(steady == 0).sum()} |")


if __name__ == "__main__":
    main()
