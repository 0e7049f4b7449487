"""The memory of one cell that is shared: among two processes on loopback, and among four devices.

    python benchmarks/slabs.py [--size 192] [--tol 1e-2]

Memory does not depend on the number of steps, so the contrast is low and `tol` is loose. Each process is the
`jaxhom homogenize` command on a core of its own. The single one is also run on all cores, where it holds two load
cases at a time. Linux only.
"""

import argparse
import json
import os
import socket
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from harness import centered_sphere, machine, phases, tensor_error

PHASES = "--phase", "0:E=1,nu=0.3", "--phase", "1:E=2,nu=0.2"


def solved(file: Path, tol: float, count: int, pinned: bool = True) -> tuple[np.ndarray, list[float]]:
    """The tensor, and each process's peak in GB, imports and compiler included."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    command = [sys.executable, "-m", "jaxhom", "homogenize", str(file), *PHASES, "--tol", str(tol), "--json"]
    cores, running = sorted(os.sched_getaffinity(0)), []
    options = dict(cwd=file.parent, env=os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}, stdout=subprocess.PIPE)
    for rank in range(count):
        team = ["--coordinator", address, "--processes", str(count), "--process-id", str(rank)] * (count > 1)
        pin = ["taskset", "-c", str(cores[rank % len(cores)])] * pinned
        running.append(subprocess.Popen([*pin, *command, *team], **options))
    record = json.load(running[0].stdout)
    return np.array(record["stiffness"]), [os.wait4(process.pid, 0)[2].ru_maxrss * 1024 / 1e9 for process in running]


def workspaces(size: int) -> tuple[float, float]:
    """What the compiled solve holds on a device in GB, alone and as one of four."""
    import jax

    jax.config.update("jax_num_cpu_devices", 4)
    import jaxhom as jh

    def on_a_device(mesh: object) -> float:
        solve = jax.jit(lambda cell: jh.homogenize(cell, phases(), mesh=mesh).stiffness)
        program = solve.lower(jax.ShapeDtypeStruct((size,) * 3, "int8")).compile()
        return program.memory_analysis().temp_size_in_bytes / 1e9

    return on_a_device(None), on_a_device(jax.make_mesh((4,), ("slabs",)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--size", type=int, default=192)
    parser.add_argument("--tol", type=float, default=1e-2)
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as folder:
        np.save(file := Path(folder) / "sphere.npy", centered_sphere(arguments.size))
        (expected, (alone,)), (found, peaks) = (solved(file, arguments.tol, count) for count in (1, 2))
        _, (usual,) = solved(file, arguments.tol, 1, pinned=False)
    print(f"one process: {alone:.3f} GB on one core, {usual:.3f} GB on all")
    print("two processes:", ", ".join(f"{peak:.3f} GB ({peak / alone:.3f}, {peak / usual:.3f})" for peak in peaks))
    print(f"their tensors differ by {tensor_error(found, expected):.1e}", flush=True)
    whole, quarter = workspaces(arguments.size)
    print(f"workspace: {whole:.2f} GB on one device, {quarter:.2f} GB ({quarter / whole:.2f}) on each of four")
    print(machine())


if __name__ == "__main__":
    main()
