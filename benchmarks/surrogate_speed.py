"""The shipped network against a baseline script, on 32^3 spheres with a new geometry in every cell of a batch.

    python benchmarks/surrogate_speed.py --baseline PATH

PATH is as for solver_speed.py.
"""

import argparse
import runpy

import jax
import jax.numpy as jnp
import numpy as np
from harness import lame_fields, machine, phases, quartiles, race, random_spheres

import jaxhom as jh


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--baseline", required=True)
    parser.add_argument("--batch", type=int, default=64)
    arguments = parser.parse_args()
    baseline, net = runpy.run_path(arguments.baseline)["stiffness"], jh.surrogate.load()
    cells = jnp.array([random_spheres(32, seed) for seed in range(arguments.batch)])
    lame = [jnp.asarray(field) for field in lame_fields(np.asarray(cells[0]), np.float32)]
    predict = jax.jit(jax.vmap(jh.surrogate.predict, (None, 0, None)))
    runs = {"network": lambda: predict(net, cells, phases()), "baseline": lambda: baseline(*lame)}
    race(runs, 1)
    times = race(runs, 41)
    each = times["network"] / arguments.batch
    speed = quartiles(times["baseline"] / each, digits=0)
    print(machine("flax"))
    print(f"{1e3 * np.median(each):.2f} ms a cell with the trust check, {speed} times the baseline's speed")


if __name__ == "__main__":
    main()
