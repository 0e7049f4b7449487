"""The default scheme on porous cells, against hex8 on the same voxels split ever finer.

    python benchmarks/porous_cells.py [FOLDER] [--keep FILE.json]

FOLDER holds Trabecular-Bone-Test.mhd (uwolfram/MIL-GST) and 100_fiberform.tif (nasa/puma); without it only generated
cells run. The limit is extrapolated from splits in 1, 2^3 and 3^3, with the order of convergence that they show.
"""

import argparse
import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.optimize import brentq

import jaxhom as jh

N = 24
PHASES = [jh.isotropic(E=0.0), jh.isotropic(E=1000.0, nu=0.3)]
NAMES = "E1", "E2", "E3", "G12", "G13", "G23"


def cells(folder: Path | None) -> dict[str, tuple[np.ndarray, str]]:
    shape = (N, N, N)
    made = {
        "random field, 35 %": jh.geometry.random_field(jax.random.key(1), shape, 0.35, 0.08),
        "random field, 55 %": jh.geometry.random_field(jax.random.key(2), shape, 0.55, 0.06),
        "cubic lattice, 30 %": jh.geometry.lattice(shape, 0.3, "cubic"),
        "octet lattice, 25 %": jh.geometry.lattice(shape, 0.25, "octet"),
        "Kelvin lattice, 15 %": jh.geometry.lattice(shape, 0.15, "kelvin"),
    }
    found = {name: (np.asarray(cell, np.uint8), "periodic") for name, cell in made.items()}
    for name, file, level in ("bone", "Trabecular-Bone-Test.mhd", "otsu"), ("fiberform", "100_fiberform.tif", 90):
        if folder is not None:
            scan = jh.io.read(folder / file).threshold(level).cell
            blocks = {at: scan[tuple(slice(N * k, N * k + N) for k in at)] for at in np.ndindex(4, 4, 4)}
            # The two blocks that are nearest to 40 % solid.
            for at in sorted(blocks, key=lambda at: abs(blocks[at].mean() - 0.4))[:2]:
                found[f"{name} from {tuple(N * k for k in at)}"] = blocks[at], "mirror"
    return found


def moduli(cell: np.ndarray, split: int = 1, **options: Any) -> tuple[np.ndarray, int]:
    result = jh.homogenize(np.kron(cell, np.ones((split,) * 3, cell.dtype)), PHASES, **options)
    return np.array(jh.engineering_constants(result.stiffness)[:6]), int(result.iterations)


def limit(coarse: float, middle: float, fine: float) -> float:
    if not coarse > middle > fine:
        return fine
    ratio = (coarse - middle) / (middle - fine)

    def misfit(order: float) -> float:
        return (1 - 2**-order) / (2**-order - 3**-order) - ratio

    order = 0.3 if misfit(0.3) > 0 else 3 if misfit(3) < 0 else brentq(misfit, 0.3, 3)
    return fine - (middle - fine) / (1.5**order - 1)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", nargs="?", type=Path)
    parser.add_argument("--keep", type=Path, help="keeps the refined solves for another run on the same cells")
    parser.add_argument("--schemes", nargs="+", default=["auto", "rotated", "hex8"])
    arguments = parser.parse_args()
    kept = json.loads(arguments.keep.read_text()) if arguments.keep and arguments.keep.exists() else {}
    for name, (cell, boundary) in cells(arguments.folder).items():
        if name not in kept:
            options = dict(scheme="hex8", boundary=boundary, tol=2e-3)
            kept[name] = [moduli(cell, split, **options)[0].tolist() for split in (1, 2, 3)]
            if arguments.keep:
                arguments.keep.write_text(json.dumps(kept))
        limits = np.array([limit(*values) for values in zip(*kept[name], strict=True)])
        # A direction with no load path has no relative error.
        loaded = limits > 1e-3 * limits.max()
        print(f"{name}, {boundary}: limits", *(f"{n} {x:.4g}" for n, x in zip(NAMES, limits, strict=True)), flush=True)
        for scheme in arguments.schemes:
            found, steps = moduli(cell, scheme=scheme, boundary=boundary, throw=False, max_iter=1000)
            errors = 100 * (found[loaded] / limits[loaded] - 1)
            print(f"  {scheme:8} {steps:5} steps, error in %:", *(f"{error:6.1f}" for error in errors), flush=True)


if __name__ == "__main__":
    main()
