"""`jaxhom device`. Its report names no user, host or path, so that it can be sent on as it is."""

import importlib.metadata
import json
import os
import platform
import re
import time
from collections.abc import Callable
from typing import Annotated, Any

import jax
import typer

from jaxhom._base.version import __version__
from jaxhom.cli import trials
from jaxhom.cli.console import describe, err, spinner
from jaxhom.cli.options import Json, option, parse_list
from jaxhom.cli.processes import split_cpu
from jaxhom.solver.devices import capacity

_REPEATS = 3


def register(app: typer.Typer) -> None:
    app.command()(device)


def device(
    sizes: Annotated[str, option("N,N", "The sides of the cubes to time (default 32,64), or none.")] = "32,64",
    devices: Annotated[int | None, option("N", "Split a CPU into N devices.")] = None,
    as_json: Json = False,
) -> None:
    """Check JAX's default device against closed forms and the CPU, and time it. Exit status 1 if a check fails."""
    sides = [] if sizes.casefold() == "none" else parse_list(sizes, int, "--sizes", "32,64,128")
    if not all(2 <= side <= 1024 for side in sides):
        raise ValueError(f"--sizes takes sides from 2 to 1024 voxels; got {sizes}.")
    split_cpu(devices)
    try:
        machine = _machine()
    except RuntimeError as error:
        raise OSError(f"JAX cannot start its device: {describe(error)}") from error
    checks = [_attempt(trial.name, lambda trial=trial: _judged(trial)) for trial in trials.TRIALS]  # type: ignore[misc]
    timings = [_attempt(f"{side}^3", lambda side=side: _timed(side)) for side in sides]  # type: ignore[misc]
    report = {"machine": machine, "checks": checks, "timings": timings}
    report["passed"] = all(row["outcome"] != "FAILED" for row in checks + timings)  # type: ignore[assignment]
    print(json.dumps(report, indent=2) if as_json else _as_text(report))
    if not report["passed"]:
        raise typer.Exit(1)


def _machine() -> dict[str, str]:
    first = capacity.current_device()
    packages = sorted({str(found.name).replace("_", "-") for found in importlib.metadata.distributions()})
    ours = [name for name in packages if re.fullmatch(r"jax|jaxlib|flax|numpy|jax-(cuda|rocm)\w*-plugin", name)]
    return {
        "device": f"{jax.local_device_count()} x {first.device_kind} ({first.platform}), "
        f"{capacity.device_bytes() / 1e9:.0f} GB",
        "host": f"{platform.system()} on {platform.machine()}, {os.cpu_count()} cores",
        "versions": ", ".join(
            [f"jaxhom {__version__}", f"Python {platform.python_version()}"]
            + [f"{name} {importlib.metadata.version(name)}" for name in ours]
        ),
    }


def _attempt(name: str, run: Callable[[], dict[str, Any]]) -> dict[str, Any]:
    try:
        with spinner(name):
            return {"name": name} | run()
    except trials.NotApplicable as reason:
        return {"name": name, "outcome": "skipped", "note": str(reason)}
    except Exception as error:  # A new device may fail in any way, and the other checks are still of use.
        # The message may hold paths, so the report gets only its kind and XLA's status.
        err.print(f"{name}: {describe(error)}")
        status = re.findall(r"^[A-Z_]{7,}(?=: )", str(error))
        return {"name": name, "outcome": "FAILED", "note": " ".join([type(error).__name__, *status])}


def _judged(trial: trials.Trial) -> dict[str, Any]:
    with jax.enable_x64(False):
        error = float(trial.error())
    note = f"error {error:.1e}" + ("" if trial.limit is None else f", limit {trial.limit:.0e}")
    return {"outcome": "noted" if trial.limit is None else "ok" if error <= trial.limit else "FAILED", "note": note}


def _timed(side: int) -> dict[str, Any]:
    def seconds() -> tuple[float, Any]:
        start = time.perf_counter()
        result = jax.block_until_ready(solve())
        return time.perf_counter() - start, result

    solve = trials.sphere_solver(side)
    first, result = seconds()
    warm = sorted(seconds()[0] for _ in range(_REPEATS))[_REPEATS // 2]
    note = f"{warm:.3g} s for the 6x6 in {result.iterations} steps, {first:.3g} s at first"
    if not capacity.on_cpu():
        with jax.default_device(jax.devices("cpu")[0]):
            seconds()
            note += f", {seconds()[0]:.3g} s on the CPU"
    return {"outcome": "ok", "seconds": warm, "note": note}


def _as_text(report: dict[str, Any]) -> str:
    lines = [f"{name:<9}{text}" for name, text in report["machine"].items()]
    width = max(len(row["name"]) for row in report["checks"])
    for title, rows in ("Checks", report["checks"]), ("One sphere at a contrast of 46", report["timings"]):
        if rows:
            lines += ["", title, *(f"  {row['outcome']:<8} {row['name']:<{width}}  {row['note']}" for row in rows)]
    ending = (
        "No check failed." if report["passed"] else "A check FAILED. Do not rely on this device; send us this report."
    )
    return "\n".join([*lines, "", ending])
