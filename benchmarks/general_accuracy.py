"""The general network's errors and its error bar, on cells that it was neither trained nor calibrated on.

    python benchmarks/general_accuracy.py FOLDER [--scans FOLDER] [--model FILE]

FOLDER keeps the solver's tensors for the next run. The scans are ggg40_100.raw (cortezpedro/chfem),
Trabecular-Bone-Test.mhd (uwolfram/MIL-GST) and 100_fiberform.tif (nasa/puma).
"""

import argparse
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxhom as jh
from jaxhom.solver.scans import load_paths
from jaxhom.surrogate.data.shapes import KINDS
from jaxhom.surrogate.error_bar import moduli_of
from jaxhom.surrogate.evaluation import stress_error

SHAPE, CROP, CONTRASTS = (32, 32, 32), 48, (5, 20, 50)


class Case(NamedTuple):
    """`new` cases are of no kind that was trained on."""

    row: str
    new: bool
    cell: np.ndarray
    constants: Any
    boundary: str = "periodic"


def left_out(rng: np.random.Generator) -> Iterator[tuple[str, np.ndarray]]:
    for index, (surface, topology) in enumerate(
        zip(
            ("gyroid", "primitive", "diamond", "iwp", "neovius"),
            ("cubic", "bcc", "fcc", "octet", "kelvin"),
            strict=True,
        )
    ):
        fraction = rng.uniform(0.15, 0.6)
        yield "minimal surfaces", jh.geometry.minimal_surface(SHAPE, fraction, surface=surface, sheet=index % 2 == 1)
        yield "lattices", jh.geometry.lattice(SHAPE, rng.uniform(0.1, 0.4), topology=topology)
        yield "weaves", jh.geometry.plain_weave((64, 64, 16), rng.uniform(0.3, 0.6)).cell
        yield (
            "short fibers",
            jh.geometry.short_fibers(jax.random.key(10 + index), SHAPE, rng.uniform(0.05, 0.2), spread=0.5),
        )


def scans(folder: Path) -> dict[str, np.ndarray]:
    """Phase 1 is the iron, the bone and the fibers."""
    return {
        "cast iron": jh.io.read(folder / "ggg40_100.raw", shape=(100, 100, 100)).cell == 182,
        "bone": jh.io.read(folder / "Trabecular-Bone-Test.mhd").threshold("otsu").cell == 1,
        "fiberform": jh.io.read(folder / "100_fiberform.tif").threshold(90).cell == 1,
    }


def crops(rng: np.random.Generator, scan: np.ndarray, count: int) -> list[np.ndarray]:
    corners = rng.integers(np.array(scan.shape) - CROP, size=(count, 3))
    return [scan[tuple(map(slice, corner, corner + CROP))] for corner in corners]


def cases(folder: Path | None) -> Iterator[Case]:
    rng = np.random.default_rng(2025)

    def phases(contrast: float) -> Any:
        return (1 / contrast, rng.uniform(0.2, 0.42)), (1.0, rng.uniform(0.15, 0.35))

    def both_ways(name: str, cell: np.ndarray) -> Iterator[Case]:
        for contrast in CONTRASTS:
            yield Case(f"{name}, {contrast}", True, cell, phases(contrast))
            yield Case(f"{name}, {contrast}", True, 1 - cell, phases(contrast))

    def porous(name: str, new: bool, solid: np.ndarray) -> Iterator[Case]:
        """If it holds together, in every direction."""
        if not load_paths(solid == 1).cut:
            yield Case(f"{name}, pores to 50 %", new, solid, phases(np.inf))

    for kind in list(KINDS) * 25:
        cell = jh.surrogate.Family(kind, fraction=(0.05, 0.95)).completed().draw(rng)
        yield Case("training kinds, 3 to 200", False, cell, phases(np.exp(rng.uniform(np.log(3), np.log(200)))))
    for kind in list(KINDS) * 5:
        cell = jh.surrogate.Family(kind, fraction=(0.5, 0.95)).completed().draw(rng)
        yield from porous("training kinds", False, cell)
    for name, cell in left_out(rng):
        cell = np.asarray(cell)
        yield from both_ways(name, cell)
        yield from porous("left-out families", True, 1 - cell if cell.mean() < 0.5 else cell)
    for name, scan in (scans(folder) if folder else {}).items():
        for cell in crops(rng, scan.astype(np.uint8), 4):
            yield from both_ways(name, cell)
            yield from porous("scans", True, 1 - cell if cell.mean() < 0.5 else cell)
            yield Case("scans with mirrored faces, 50", True, cell, phases(50), "mirror")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--scans", type=Path)
    parser.add_argument("--model", default="general")
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    net, rows = jh.surrogate.load(arguments.model), []
    for number, case in enumerate(cases(arguments.scans)):
        cell, materials = case.cell.astype(np.uint8), [jh.isotropic(E=E, nu=nu) for E, nu in case.constants]
        if not (path := arguments.folder / f"{number}.json").exists():
            solved = jh.homogenize(cell, materials, boundary=case.boundary, tol=3e-4)
            path.write_text(json.dumps(solved.stiffness.tolist()))
        true = np.array(json.loads(path.read_text()), np.float32)
        found = jax.device_get(jh.surrogate.predict(net, cell, materials, boundary=case.boundary))
        off = np.asarray(abs(moduli_of(found.stiffness) / moduli_of(true) - 1))
        stiff_solid = case.cell.mean() < 0.5
        errors = stress_error(found.stiffness, true), off[:3].mean(), off[3:].mean(), off.max()
        rows.append((case.row, case.new, *errors, found.error, found.trusted, stiff_solid))

    names, new, stress, E, G, worst, bar, trusted, minority = map(np.array, zip(*rows, strict=True))
    print("| cells, contrast | count | stress | where the stiff phase is the lesser | E | G | within the bar |")
    for name in dict.fromkeys(names):
        own = names == name
        lesser = f"{stress[own & minority].mean():.1%}" if (own & minority).any() else ""
        means = [f"{values[own].mean():.1%}" for values in (stress, E, G)]
        print(
            "|",
            " | ".join([name, str(own.sum()), means[0], lesser, *means[1:], f"{(worst <= bar)[own].mean():.0%}"]),
            "|",
        )
    for title, own in ("training kinds", ~new), ("left-out families and scans", new):
        print(
            f"{title}: {own.sum()} cells, {(worst <= bar)[own].mean():.1%} within the bar, whose median is "
            f"{np.median(bar[own]) / np.median(worst[own]):.2f} times the true one; {trusted[own].mean():.1%} trusted, "
            f"and {(worst > 0.1)[own & trusted].mean():.1%} of those more than 10 % off"
        )


if __name__ == "__main__":
    main()
