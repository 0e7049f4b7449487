"""Fine-tune the general network on pieces of your own scan, and test it on a part that it has not seen.

    python examples/fine_tune_scan.py SCAN --threshold otsu --ratio 100,200

It runs the two commands that it prints. Phase 1, the brighter one, is the stiffer.
"""

import argparse
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np

import jaxhom as jh


def run(*arguments: object) -> None:
    words = list(map(str, arguments))
    print("$ jaxhom", shlex.join(words), flush=True)
    subprocess.run([sys.executable, "-m", "jaxhom", *words], check=True)


def errors(models: list[jh.surrogate.Model], cell: np.ndarray, ratio: float) -> np.ndarray:
    """Each model's mean error in E and G, over the eighths of `cell`."""
    materials, found = [jh.isotropic(E=1.0, nu=0.35), jh.isotropic(E=ratio, nu=0.25)], []
    sides = np.array(cell.shape) // 8 * 4
    for corner in np.array(list(np.ndindex(2, 2, 2))) * sides:
        piece = cell[tuple(map(slice, corner, corner + sides))]
        tensors = [
            jh.homogenize(piece, materials, tol=1e-3),
            *(jh.surrogate.predict(m, piece, materials) for m in models),
        ]
        true, *predicted = (np.array(jh.engineering_constants(tensor.stiffness)[:6]) for tensor in tensors)
        found.append(abs(np.array(predicted) / true - 1).mean(1))
    return np.mean(found, 0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("scan", type=Path)
    parser.add_argument("--threshold", default="otsu")
    parser.add_argument("--ratio", default="100,200", help="the range of phase 1's E over phase 0's")
    parser.add_argument("--pieces", type=int, default=400)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--out", type=Path, default=Path("results/fine_tune"))
    given = parser.parse_args()

    level = given.threshold if given.threshold == "otsu" else float(given.threshold)
    cell = jh.io.read(given.scan).threshold(level).cell
    half = len(cell) // 2
    given.out.mkdir(parents=True, exist_ok=True)
    np.save(seen := given.out / "first_half.npy", cell[:half])
    data, tuned = given.out / "data", given.out / "tuned"
    run("dataset", data, "--cell", seen, "--count", given.pieces, "--ratio", given.ratio, "--matrix-nu", "0.2,0.45")
    run("train", data, "--out", tuned, "--fine-tune", "general", "--steps", given.steps, "--overwrite")

    models = [jh.surrogate.load(name="general"), jh.surrogate.load(tuned)]
    before, after = errors(models, cell[half:], float(np.mean([float(end) for end in given.ratio.split(",")])))
    print(f"Mean error of E and G in the other half: {before:.2%} before, {after:.2%} after.")


if __name__ == "__main__":
    main()
