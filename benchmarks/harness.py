"""What the benchmarks share: their cells, their clock, and fresh processes to measure memory in."""

import importlib.metadata
import json
import os
import platform
import resource
import subprocess
import sys
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

# The paper's Example 2 at its means, as (E, nu).
CONSTANTS = (5000.0, 0.3), (231000.0, 0.1)


def centered_sphere(n: int) -> np.ndarray:
    """One sphere that fills a fifth of the cell."""
    x = (np.arange(n, dtype=np.float32) + 0.5) / n - 0.5
    return (x[:, None, None] ** 2 + x[:, None] ** 2 + x**2 < (0.6 / 4 / np.pi) ** (2 / 3)).astype(np.uint8)


def random_spheres(n: int, seed: int = 0) -> np.ndarray:
    """Spheres of radius 0.1 that fill a fifth of the cell."""
    import jax

    import jaxhom as jh

    return np.asarray(jh.geometry.spheres(jax.random.key(seed), (n, n, n), 0.2, 0.1), np.uint8)


def phases() -> list[Any]:
    import jaxhom as jh

    return [jh.isotropic(E=E, nu=nu) for E, nu in CONSTANTS]


def lame_fields(cell: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    E, nu = np.array(CONSTANTS).T
    return (E * nu / (1 + nu) / (1 - 2 * nu)).astype(dtype)[cell], (E / 2 / (1 + nu)).astype(dtype)[cell]


def tensor_error(found: Any, expected: Any) -> float:
    """The measure that `tol` bounds."""
    root = np.sqrt(np.diag(expected))
    return float((abs(np.asarray(found, float) - expected) / root / root[:, None]).max())


def seconds(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = run()
    if "jax" in sys.modules:
        sys.modules["jax"].block_until_ready(result)
    return time.perf_counter() - start, result


def race(runs: Mapping[str, Callable[[], Any]], rounds: int) -> dict[str, np.ndarray]:
    """Each round's seconds of warm functions, run in turns so that a drifting machine slows them alike."""
    times = np.array([[seconds(run)[0] for run in runs.values()] for _ in range(rounds)])
    return dict(zip(runs, times.T, strict=True))


def quartiles(ratios: np.ndarray, digits: int = 2) -> str:
    """The median of the rounds' ratios, and the range of their middle half."""
    low, median, high = (f"{value:.{digits}f}" for value in np.quantile(ratios, [0.25, 0.5, 0.75]))
    return f"{median} ({low} to {high})"


def peak_gigabytes() -> float:
    """Of the device where that is not the CPU; otherwise of this whole process, imports and compiler included."""
    if "jax" in sys.modules and (stats := sys.modules["jax"].local_devices()[0].memory_stats()):
        return stats["peak_bytes_in_use"] / 1e9
    if (status := Path("/proc/self/status")).exists():
        # Unlike ru_maxrss, this mark is not inherited from the parent process.
        return int(status.read_text().partition("VmHWM:")[2].split()[0]) * 1024 / 1e9
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9


def in_fresh_process(script: str, *arguments: object) -> dict[str, Any]:
    """The JSON object that `script --measure ARGUMENTS` prints last, with no compilation cache."""
    environment = os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    command = [sys.executable, script, "--measure", *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, env=environment)
    if done.returncode:
        return {"failed": (done.stderr.strip().splitlines() or [f"exit code {done.returncode}"])[-1]}
    return json.loads(done.stdout.splitlines()[-1])


def machine(*packages: str) -> dict[str, Any]:
    import jax

    versions = {name: importlib.metadata.version(name) for name in ("jaxhom", "jax", *packages)}
    hardware = {"device": jax.devices()[0].device_kind, "cores": os.cpu_count(), "processor": platform.machine()}
    return hardware | {"python": platform.python_version()} | versions
