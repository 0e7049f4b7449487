"""The solver against a baseline script, and what gradients, batches and compilation add.

    python benchmarks/solver_speed.py --baseline PATH [--sizes 32 64 128]

PATH is a Python file whose `stiffness(lam, mu)` gives the 6x6 of two Lame fields on the rotated scheme. Without it,
only the ratios among jaxhom's own calls are printed.
"""

import argparse
import runpy
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import centered_sphere, lame_fields, machine, phases, race, random_spheres, seconds, tensor_error

import jaxhom as jh


def against_baseline(baseline: Callable[..., Any], name: str, cell: np.ndarray, rounds: int) -> None:
    lame = [jnp.asarray(field) for field in lame_fields(cell, np.float32)]
    runs = {"jaxhom": lambda: jh.homogenize(cell, phases()).stiffness, "baseline": lambda: baseline(*lame)}
    (first, ours), (_, theirs) = map(seconds, runs.values())
    warm = race(runs, rounds)
    converged = np.asarray(jh.homogenize(cell, phases(), tol=2e-6).stiffness, float)
    compiled = f", first call {first / warm['baseline']:.1f} baseline solves" if name == "one sphere" else ""
    print(
        f"{len(cell):4}^3 {name:15} {warm['jaxhom']:6.3f} s / {warm['baseline']:6.3f} s = "
        f"{warm['jaxhom'] / warm['baseline']:.2f}, errors {tensor_error(ours, converged):.0e} and "
        f"{tensor_error(theirs, converged):.0e}{compiled}"
    )


def transformations(n: int, batch: int) -> None:
    cells = jnp.array([random_spheres(n, seed) for seed in range(batch)])

    def entry(materials: Any, cell: jax.Array) -> jax.Array:
        return jh.homogenize(cell, materials).stiffness[0, 0]

    value, gradient = jax.jit(entry), jax.jit(jax.value_and_grad(entry))
    mapped = jax.jit(jax.vmap(entry, (None, 0)))
    single = {"value": lambda: value(phases(), cells[0]), "gradient": lambda: gradient(phases(), cells[0])}
    many = {"loop": lambda: [value(phases(), cell) for cell in cells], "vmap": lambda: mapped(phases(), cells)}
    race(single | {"vmap": many["vmap"]}, 1)
    warm = race(single, 21) | race(many, 3)
    print(f"{n:4}^3 value and gradient: {warm['gradient'] / warm['value']:.2f} solves")
    print(f"{n:4}^3 vmap over {batch} cells: {warm['vmap'] / warm['loop']:.2f} of a loop")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--baseline")
    parser.add_argument("--sizes", type=int, nargs="*", default=[32, 64, 128])
    parser.add_argument("--batch", type=int, default=64, help="0 skips gradients and batches")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_compilation_cache", False)
    print(machine())
    if arguments.baseline:
        baseline = runpy.run_path(arguments.baseline)["stiffness"]
        for n in arguments.sizes:
            for name, cell in ("one sphere", centered_sphere), ("random spheres", random_spheres):
                against_baseline(baseline, name, cell(n), rounds=21 if n < 64 else 5 if n < 128 else 2)
    if arguments.batch:
        transformations(32, arguments.batch)


if __name__ == "__main__":
    main()
