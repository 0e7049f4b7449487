"""What compiling, gradients, batches, awkward sizes and mirrored faces add to a plain solve.

python benchmarks/solver_costs.py [transformations] [primes] [mirror] [memory]
"""

import functools
import json
import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from harness import (
    centered_sphere,
    in_fresh_process,
    machine,
    peak_gigabytes,
    phases,
    quartiles,
    race,
    random_spheres,
    seconds,
    tensor_error,
)

import jaxhom as jh


def transformations(n: int = 32, batch: int = 16) -> None:
    cells = jnp.array([random_spheres(n, seed) for seed in range(batch)])

    def entry(materials: Any, cell: jax.Array) -> jax.Array:
        return jh.homogenize(cell, materials).stiffness[0, 0]

    value, gradient = jax.jit(entry), jax.jit(jax.value_and_grad(entry))
    mapped = jax.jit(jax.vmap(entry, (None, 0)))
    single = {"value": lambda: value(phases(), cells[0]), "gradient": lambda: gradient(phases(), cells[0])}
    many = {"loop": lambda: [value(phases(), cell) for cell in cells], "vmap": lambda: mapped(phases(), cells)}
    first = race(single | {"vmap": many["vmap"]}, 1)
    times = race(single, 21) | race(many, 3)
    plain = seconds(lambda: entry(phases(), cells[0]))[0]
    print(f"{n}^3 first call: {first['value'][0]:.1f} s under jit, {plain:.1f} s plain")
    print(f"{n}^3 value and gradient: {quartiles(times['gradient'] / times['value'])} solves")
    print(f"{n}^3 vmap over {batch} cells: {quartiles(times['vmap'] / times['loop'])} of a loop")


def primes() -> None:
    runs = {n: functools.partial(jh.homogenize, centered_sphere(n), phases()) for n in (96, 97)}
    race(runs, 1)
    times = race(runs, 3)
    print(f"97^3 costs {quartiles(times[97] / times[96] * (96 / 97) ** 3)} of 96^3 for each voxel")


def mirror(n: int = 48) -> None:
    crop = random_spheres(64)[:n, :n, :n]
    cells = {"mirror": crop, "periodic": np.pad(crop, (0, n), "symmetric")}
    runs = {name: lambda name=name: jh.homogenize(cells[name], phases(), boundary=name).stiffness for name in cells}
    error, times = tensor_error(*(np.asarray(run()) for run in runs.values())), race(runs, 3)

    def workspace(name: str) -> int:
        solve = jax.jit(lambda cell: jh.homogenize(cell, phases(), boundary=name).stiffness)
        return solve.lower(cells[name]).compile().memory_analysis().temp_size_in_bytes

    print(
        f"{n}^3 with mirrored faces over the mirrored cell: time {quartiles(times['mirror'] / times['periodic'], 3)}, "
        f"workspace {workspace('mirror') / workspace('periodic'):.3f}, difference {error:.0e}"
    )


def memory() -> None:
    for scheme in "rotated", "stabilized", "hex8":
        peak, estimate = in_fresh_process(__file__, scheme)["peak"], jh.memory_needed((128,) * 3, scheme=scheme) / 1e9
        print(f"128^3 with {scheme}: the process peaks at {peak:.2f} GB; memory_needed gives {estimate:.2f}")


def main() -> None:
    if sys.argv[1:2] == ["--measure"]:
        jh.homogenize(centered_sphere(128), phases(), scheme=sys.argv[2], max_iter=2, throw=False).stiffness.item(0)
        return print(json.dumps({"peak": peak_gigabytes()}))
    jax.config.update("jax_enable_compilation_cache", False)
    print(machine())
    parts = {part.__name__: part for part in (transformations, primes, mirror, memory)}
    for name in sys.argv[1:] or parts:
        parts[name]()


if __name__ == "__main__":
    main()
