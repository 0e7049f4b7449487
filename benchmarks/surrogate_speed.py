"""The shipped network against the solver, on 32^3 spheres with a new geometry in every cell of a batch.

    python benchmarks/surrogate_speed.py [--batch 64]

The solver runs under `jit` at its default `tol` and at 1e-2, which is about the network's error.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from harness import machine, phases, quartiles, race, random_spheres

import jaxhom as jh


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--batch", type=int, default=64)
    parser.add_argument("--rounds", type=int, default=21)
    arguments = parser.parse_args()
    net, materials = jh.surrogate.load(), phases()
    cells = jnp.array([random_spheres(32, seed) for seed in range(arguments.batch)])
    predict = jax.jit(jax.vmap(jh.surrogate.predict, (None, 0, None)))
    solve = jax.jit(lambda cell, tol: jh.homogenize(cell, materials, tol=tol))
    solves = {f"tol={tol:g}": lambda tol=tol: solve(cells[0], tol) for tol in (1e-4, 1e-2)}
    runs = {"network": lambda: predict(net, cells, materials)} | solves
    race(runs, 1)
    times = race(runs, arguments.rounds)
    each = times["network"] / arguments.batch
    print(machine("flax"))
    print(f"{1e3 * np.median(each):.2f} ms a cell with the trust check")
    for name in solves:
        print(f"{quartiles(times[name] / each, digits=0)} times as fast as the solver at {name}")


if __name__ == "__main__":
    main()
