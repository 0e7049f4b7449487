"""A network's estimate in place of a solve, for `jaxhom homogenize --engine surrogate`."""

import warnings
from collections.abc import Collection
from typing import Any

import jaxhom as jh
from jaxhom.cli.console import spinner
from jaxhom.io.writers.record import Record, record_of


def is_wanted(engine: str, model: str | None, solver_options: Collection[str]) -> bool:
    if engine.casefold() not in ("fft", "surrogate"):
        raise ValueError(f"--engine is fft or surrogate, not {engine!r}.")
    if engine.casefold() == "fft" and model is not None:
        raise ValueError("--model goes with --engine surrogate.")
    for name in solver_options if engine.casefold() == "surrogate" else ():
        raise ValueError(f"--{name.replace('_', '-')} is an option of the solver. Leave it out, or use --engine fft.")
    return engine.casefold() == "surrogate"


def record(
    model: str | None, cell: Any, materials: Any, unit: str | None, conductivity: bool, spacing: Any, boundary: str
) -> Record:
    if conductivity:
        raise ValueError("The network gives the stiffness only. For a conductivity, use --engine fft.")
    with spinner("Predicting"):
        net = jh.surrogate.load(model) if model else jh.surrogate.load(name="general")
        found = jh.surrogate.predict(net, cell, materials, spacing=spacing, boundary=boundary)
        trusted, error = bool(found.trusted), found.error
    if not trusted:
        cause = f"its error may be {100 * error:.0f} %"
        if not error < 1:
            cause = "it knows cubic voxels of two isotropic phases to a contrast of 250, or of a sound solid with pores"
        warnings.warn(f"The network does not trust this estimate: {cause}. Use --engine fft.", stacklevel=1)
    return record_of(
        found.stiffness, unit=unit, engine="surrogate", model=model or "general", trusted=trusted, error=error
    )
