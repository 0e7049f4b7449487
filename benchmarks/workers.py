"""The rate of an FFT study on one worker and on several, each pinned to a core of its own (Linux).

python benchmarks/workers.py [--workers 2] [--nodes 128] [--size 32]
"""

import argparse
import os
import statistics
import time

import jax
import psutil
from distributed import Client, LocalCluster

import jaxhom as jh


def study(size: int, nodes: int) -> dict:
    """The paper's spheres by sampling, so that every node is a cell of its own and takes a full solve."""
    return {
        "cell": {"kind": "spheres", "shape": [size] * 3, "fraction": {"mean": 0.2, "std": 0.02}},
        "phase": {
            0: {"E": {"mean": 5000, "std": 500}, "nu": {"mean": 0.3, "std": 0.03}},
            1: {"E": 231000, "nu": 0.1},
        },
        "uq": {"rule": "random", "samples": nodes},
    }


def pin(core: int) -> None:
    # XLA sizes its thread pool by the affinity, and only when it starts, so this comes before any task.
    for thread in psutil.Process().threads():
        os.sched_setaffinity(thread.id, {core})


def rate(address: str, size: int, nodes: int) -> float:
    """Nodes per second, from connecting to the cluster to the last node."""
    moments = []
    jh.study.run(study(size, nodes), scheduler=address, progress=lambda *_: moments.append(time.perf_counter()))
    return nodes / (moments[-1] - moments[0])


def warm_rates(cores: list[int], size: int, nodes: int, repeats: int) -> list[float]:
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    with LocalCluster(n_workers=len(cores), **options) as cluster, Client(cluster) as client:
        for address, core in zip(client.nthreads(), cores, strict=True):
            client.run(pin, core, workers=[address])
        # The first run compiles on every worker.
        return [rate(cluster.scheduler_address, size, nodes) for _ in range(repeats + 1)][1:]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    for name, default in {"workers": 2, "nodes": 128, "size": 32, "repeats": 2}.items():
        parser.add_argument(f"--{name}", type=int, default=default)
    args = parser.parse_args()
    cores = sorted(os.sched_getaffinity(0))
    if len(cores) < args.workers:
        parser.error(f"{args.workers} workers need as many cores; {len(cores)} are available.")
    print(f"jaxhom {jh.__version__}, jax {jax.__version__}, {args.nodes} nodes of {args.size}^3 voxels")
    medians = []
    for count in (1, args.workers):
        rates = warm_rates(cores[:count], args.size, args.nodes, args.repeats)
        medians.append(statistics.median(rates))
        print(f"{count} worker(s): {medians[-1]:.2f} nodes/s (from {min(rates):.2f} to {max(rates):.2f})", flush=True)
    print(f"speed-up: {medians[1] / medians[0]:.2f}")


if __name__ == "__main__":
    main()
