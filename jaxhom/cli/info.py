"""`jaxhom info`."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer
from rich import filesize

import jaxhom as jh
from jaxhom._base.files import refuse_overwrite
from jaxhom._base.limits import MAX_BYTES
from jaxhom.cli import cautions, images
from jaxhom.cli.console import err
from jaxhom.cli.images import heading
from jaxhom.cli.options import Json, Overwrite, given
from jaxhom.cli.solving import Boundary, Float64, Scheme, naming_flags, precision
from jaxhom.io.image import MAX_LABELS, otsu_level
from jaxhom.io.writers.json import as_text
from jaxhom.solver.inputs import check_names


def register(app: typer.Typer) -> None:
    app.command()(info)


def info(
    file: images.File,
    shape: images.Shape = None,
    dtype: images.Dtype = None,
    dataset: images.Dataset = None,
    spacing: images.Spacing = None,
    max_bytes: images.MaxBytes = MAX_BYTES,
    smooth: images.Smooth = False,
    box: images.Box = None,
    crop: images.Crop = None,
    threshold: images.Threshold = None,
    downsample: images.Downsample = 1,
    mirror: images.Mirror = None,
    boundary: Boundary = "periodic",
    scheme: Scheme = None,
    float64: Float64 = False,
    as_json: Json = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw the three central slices.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Show an image's shape, spacing and labels, what would spoil a solve, and the memory that one needs."""
    if plot is not None:
        refuse_overwrite(plot, overwrite)
    image = images.read_image(file, shape, dtype, dataset, spacing, max_bytes, smooth, box)
    image = images.prepare(image, crop, threshold, downsample, mirror)
    values, counts = np.unique(image.cell, return_counts=True)
    fractions = (
        {} if values.dtype.kind == "f" else dict(zip(values.tolist(), (counts / counts.sum()).tolist(), strict=True))
    )
    grains = {label: number for label, number in (image.phases or {}).items() if label in fractions}
    phases = dict.fromkeys(sorted(set(grains.values())), 0.0)
    for label, number in grains.items():
        phases[number] += fractions[label]
    is_anisotropic = bool(grains) or not fractions
    with precision(float64), naming_flags():
        check_names(scheme or "auto", "auto", boundary)
        memory, porous = (
            jh.memory_needed(image.cell.shape, scheme=scheme or default, anisotropic=is_anisotropic)
            for default in ("auto", "stabilized")
        )
    remarks = _remarks(image.cell, values, boundary) if grains or len(values) <= MAX_LABELS or _is_share(values) else []
    if as_json:
        facts: dict[str, Any] = {"shape": image.cell.shape, "spacing": image.spacing, "dtype": values.dtype.name}
        facts |= given(
            unit=image.unit, grains=len(grains) if grains else None, phases=phases or None, warnings=remarks or None
        )
        print(as_text(facts | {"range": values[[0, -1]].tolist(), "fractions": fractions, "memory": int(memory)}))
    else:
        print(heading(file, image))
        if grains:
            shares = ", ".join(f"phase {number} {100 * share:.4f} %" for number, share in phases.items())
            print(f"  {len(grains)} grains with orientations, labels {min(grains)} to {max(grains)}: {shares}")
            fractions = {label: share for label, share in fractions.items() if label not in grains}
        if 0 < len(fractions) <= MAX_LABELS:
            print("\n".join(f"  label {label:<6}{100 * share:9.4f} %" for label, share in fractions.items()))
        elif not grains:
            print(f"  {values.size} values of {values.dtype.name}, from {values[0]:g} to {values[-1]:g}")
            if values.size > 1:
                print(
                    f"  If they are gray levels, segment them with --threshold; Otsu's is {otsu_level(image.cell):g}."
                )
        solids = "its crystals" if grains else "isotropic phases"
        pores = f", or {filesize.decimal(porous)} with pores" * (porous > memory)
        print(*remarks, f"A solve needs about {filesize.decimal(memory)} of memory with {solids}{pores}.", sep="\n")
    if plot is not None:
        jh.io.plot_slices(plot, image, overwrite=overwrite)
        err.print(f"Wrote {plot}")


def _is_share(values: np.ndarray) -> bool:
    return values.dtype.kind == "f" and values[0] >= 0 and values[-1] <= 1


def _remarks(cell: np.ndarray, values: np.ndarray, boundary: str) -> list[str]:
    """No materials are known here, so the lowest value stands for a pore; of two labels, each in turn."""
    remarks = cautions.on_faces(cell) if boundary == "periodic" else []
    for pore in values[: 2 if len(values) == 2 else int(len(values) > 1)]:
        if found := cautions.on_solid(cell != pore, boundary):
            remarks.append(f"If {'label ' * (values.dtype.kind != 'f')}{pore:g} is a pore: {' '.join(found)}")
    return remarks
