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
from harness import centered_sphere, lame_fields, machine, phases, quartiles, race, random_spheres, seconds
from harness import tensor_error as error_of

import jaxhom as jh


def stiffness(cell: Any, materials: Any) -> jax.Array:
    return jh.homogenize(cell, materials).stiffness


def against_baseline(baseline: Callable[..., Any], name: str, cell: np.ndarray, rounds: int) -> None:
    lame = [jnp.asarray(field) for field in lame_fields(cell, np.float32)]
    runs = {"plain": lambda: stiffness(cell, phases()), "baseline": lambda: baseline(*lame)}
    runs["jit"] = lambda: jax.jit(stiffness)(cell, phases())
    (first, ours), (_, theirs), _ = map(seconds, runs.values())
    times = race(runs, rounds)
    warm = {name: np.median(values) for name, values in times.items()}
    converged = np.asarray(jh.homogenize(cell, phases(), tol=2e-6).stiffness, float)
    compiled = f", first call {first / warm['baseline']:.1f} baseline solves" if name == "one sphere" else ""
    print(
        f"{len(cell):4}^3 {name:15} {warm['plain']:6.3f} s against {warm['baseline']:6.3f} s, "
        f"ratio {quartiles(times['plain'] / times['baseline'])}, "
        f"under jit {quartiles(times['jit'] / times['baseline'])}, "
        f"errors {error_of(ours, converged):.0e} and {error_of(theirs, converged):.0e}{compiled}",
        flush=True,
    )


def transformations(n: int, batch: int) -> None:
    cells = jnp.array([random_spheres(n, seed) for seed in range(batch)])

    def entry(materials: Any, cell: jax.Array) -> jax.Array:
        return stiffness(cell, materials)[0, 0]

    value, gradient = jax.jit(entry), jax.jit(jax.value_and_grad(entry))
    mapped = jax.jit(jax.vmap(entry, (None, 0)))
    single = {"value": lambda: value(phases(), cells[0]), "gradient": lambda: gradient(phases(), cells[0])}
    many = {"loop": lambda: [value(phases(), cell) for cell in cells], "vmap": lambda: mapped(phases(), cells)}
    race(single | {"vmap": many["vmap"]}, 1)
    times = race(single, 41) | race(many, 7)
    print(f"{n:4}^3 value and gradient: {quartiles(times['gradient'] / times['value'])} solves")
    print(f"{n:4}^3 vmap over {batch} cells: {quartiles(times['vmap'] / times['loop'])} of a loop")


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
                against_baseline(baseline, name, cell(n), rounds=31 if n < 64 else 11 if n < 128 else 3)
    if arguments.batch:
        transformations(32, arguments.batch)


if __name__ == "__main__":
    main()
