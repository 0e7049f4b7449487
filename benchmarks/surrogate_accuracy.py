"""Errors of a model on fresh cells: by family, beside a polynomial that sees no image, and on families left out.

    python benchmarks/surrogate_accuracy.py FOLDER [--model FILE ...] [--quick]

FOLDER keeps the solved cells, so a second run only evaluates. Their seed is not that of any training set.
"""

import argparse
import itertools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from scipy.ndimage import gaussian_filter

import jaxhom as jh
from jaxhom.surrogate import Dataset, Family, Ranges
from jaxhom.surrogate.evaluation import stress_error

SEED, SHAPE = 1001, (32, 32, 32)
PAPER, WIDE = Ranges.paper(), Ranges()
TRAINED = {
    "spheres": (Family("spheres"), 300, PAPER),
    "fiber": (Family("fiber"), 600, PAPER),
    "spheres, smooth": (Family("spheres", smooth=True), 50, PAPER),
    "fiber, smooth": (Family("fiber", smooth=True), 300, PAPER),
    "fiber, smooth, 128x128": (Family("fiber", shape=(1, 128, 128), smooth=True), 50, PAPER),
    "fibers": (Family("fibers"), 300, PAPER),
    "fibers, smooth": (Family("fibers", smooth=True), 200, PAPER),
    "short fibers": (Family("short_fibers", spread=(0, 0.1, 0.35, 0.7, 1)), 100, PAPER),
    "spheres to 0.5, all materials": (Family("spheres", fraction=(0, 0.5)), 100, WIDE),
    "fiber, all materials": (Family("fiber"), 300, WIDE),
}


def left_out(count: int, seed: int) -> dict[str, list[Any]]:
    """Cells of kinds that the shipped model was not trained on."""
    rng, geometry = np.random.default_rng(seed), jh.geometry

    def key() -> jax.Array:
        return jax.random.key(rng.integers(2**31))

    def blobs(fraction: float, widths: tuple[float, ...]) -> np.ndarray:
        field = gaussian_filter(rng.normal(size=SHAPE), rng.uniform(1, 3) * np.array(widths), mode="wrap")
        return field < np.quantile(field, fraction)

    def overlapping(fraction: float) -> np.ndarray:
        centers = rng.uniform(0, 32, (max(1, round(-np.log(1 - fraction) / 0.0042)), 3, 1))
        x, y, z = (((np.arange(32) - centers + 16) % 32 - 16) ** 2).swapaxes(0, 1)
        return (x[:, :, None, None] + y[:, None, :, None] + z[:, None, None] < 3.2**2).any(0)

    kinds: dict[str, Callable[[float], Any]] = {
        "gyroid": lambda f: geometry.gyroid(SHAPE, f),
        "laminate": lambda f: geometry.laminate(SHAPE, [1 - f, f]),
        "Voronoi grains": lambda f: (rng.random(100) < f)[np.asarray(geometry.voronoi(key(), SHAPE, 100))],
        "random field": lambda f: blobs(f, (1, 1, 1)),
        "random field, prismatic": lambda f: np.broadcast_to(blobs(f, (1, 1, 1))[:1], SHAPE),
        "platelets": lambda f: blobs(f, (0.5, 2, 2)),
        "overlapping spheres": overlapping,
        "spheres, radius 0.05": lambda f: geometry.spheres(key(), SHAPE, 0.7 * f, 0.05),
        "spheres, radius 0.2": lambda f: geometry.spheres(key(), SHAPE, 0.7 * f, 0.2),
        "spheres, phases swapped": lambda f: 1 - geometry.spheres(key(), SHAPE, f),
        "fiber, phases swapped": lambda f: 1 - geometry.fiber(SHAPE, 2 * f),
        "fibers, phases swapped": lambda f: 1 - geometry.fibers(key(), SHAPE, f),
    }
    return {name: [make(rng.uniform(0.05, 0.45)) for _ in range(count)] for name, make in kinds.items()}


def no_image_errors(cells: Dataset, folds: int = 10) -> np.ndarray:
    """Cross-validated errors of a polynomial in the fraction and the materials, for the logarithm of each entry."""
    fraction = np.array([sample.cell.mean(dtype=float) for sample in cells.samples])
    moduli = np.array([sample.moduli[0] for sample in cells.samples], float)
    true = np.array([sample.stiffness[0] for sample in cells.samples], float) / moduli[:, :1, 1:]
    inputs = np.c_[fraction, np.log(moduli[:, 0] / moduli[:, 1])]
    inputs = (inputs - inputs.mean(0)) / inputs.std(0)
    present = (np.eye(6) + np.pad(np.ones((3, 3)), (0, 3))) > 0
    fold, results = np.arange(len(true)) % folds, []
    for degree in range(2, 7):
        powers = [p for p in itertools.product(range(degree + 1), repeat=3) if sum(p) <= degree]
        design, predicted = (inputs[:, None] ** np.array(powers)).prod(-1), np.zeros_like(true)
        for held in fold == np.arange(folds)[:, None]:
            weights = np.linalg.lstsq(design[~held], np.log(abs(true[~held][:, present])))[0]
            predicted[held[:, None, None] & present] = np.exp(design[held] @ weights).ravel()
        results.append(stress_error(predicted, true))
    return min(results, key=np.mean)


def trained_rows(net: Any, cells: Dataset) -> Iterator[str]:
    yield "| cells | count | mean error | 95th percentile | trusted | no image |\n|---|---|---|---|---|---|"
    for name in TRAINED:
        family = cells.select(name)
        if net.network.grid not in (None, family.samples[0].shape):
            continue
        error, trusted = jh.surrogate.evaluate(net, family)[name]
        plain = f"{no_image_errors(family).mean():.2%}" if len(error) >= 100 and TRAINED[name][2] == PAPER else ""
        figures = f"{error.mean():.2%} | {np.quantile(error, 0.95):.2%} | {trusted.mean():.0%}"
        yield f"| {name} | {len(error)} | {figures} | {plain} |"


def left_out_rows(net: Any, cells: Dataset) -> Iterator[str]:
    yield "| left out | count | mean error | trusted | largest error of those trusted |\n|---|---|---|---|---|"
    for name, (error, trusted) in jh.surrogate.evaluate(net, cells).items():
        worst = f"{error[trusted].max():.1%}" if trusted.any() else ""
        yield f"| {name} | {len(error)} | {error.mean():.1%} | {trusted.sum()} | {worst} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--model", action="append", help="a model file; by default the shipped model")
    parser.add_argument("--quick", action="store_true", help="a tenth of the cells")
    arguments = parser.parse_args()
    trained, others, share = arguments.folder / "trained", arguments.folder / "left-out", 10 if arguments.quick else 1

    for name, (family, count, ranges) in TRAINED.items():
        jh.surrogate.generate(trained, family, count // share, ranges=ranges, seed=SEED, tol=1e-4, name=name)
    for name, cells in left_out(20 // share, SEED).items():
        jh.surrogate.generate(others, cells, ranges=PAPER, seed=SEED, name=name)
    for path in arguments.model or [None]:
        net = jh.surrogate.load(path)
        print(f"\n{path or 'The shipped model'}\n", *trained_rows(net, jh.surrogate.load_dataset(trained)), sep="\n")
        print("", *left_out_rows(net, jh.surrogate.load_dataset(others)), sep="\n", flush=True)


if __name__ == "__main__":
    main()
