"""`jaxhom homogenize`."""

import hashlib
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer

import jaxhom as jh
from jaxhom._base.limits import MAX_BYTES
from jaxhom._base.text import parse_number
from jaxhom.cli import cautions, estimates, images, phases, slabs
from jaxhom.cli.checkpoints import Checkpoint, checkpointed
from jaxhom.cli.console import err
from jaxhom.cli.options import Json, Overwrite, given, option, parse_list
from jaxhom.cli.processes import Coordinator, Devices, Distributed, Processes, ProcessId, joined
from jaxhom.cli.progress import showing_progress
from jaxhom.cli.report import report
from jaxhom.cli.solving import Boundary, Float64, Mixing, Scheme, naming_flags, precision
from jaxhom.io import Image
from jaxhom.io.tables import fans
from jaxhom.io.writers import check_target, write_record
from jaxhom.io.writers.fields import check_fields_target
from jaxhom.io.writers.json import as_text
from jaxhom.io.writers.record import Record, record_of
from jaxhom.solver.inputs import check_names

_LOAD = "11,22,33,23,13,12"
_FIELDS = "--fields goes with --strain or --stress, and with elastic phases."


def register(app: typer.Typer) -> None:
    app.command()(homogenize)


def homogenize(
    file: images.File,
    phase: phases.Phase = None,
    materials: phases.Table = None,
    sheet: phases.Sheet = None,
    unit: phases.Unit = None,
    conductivity: phases.Conductivity = False,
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
    grid_study: Annotated[
        bool, typer.Option("--grid-study", help="Measure the grid's error, and give the limit for fine voxels.")
    ] = False,
    engine: Annotated[str, typer.Option(metavar="NAME", help="fft, or surrogate for a network's estimate.")] = "fft",
    model: Annotated[str | None, option("MODEL", "The surrogate's file, in place of the general model.")] = None,
    scheme: Scheme = None,
    mixing: Mixing = None,
    tol: Annotated[float | None, typer.Option(metavar="X", help="Relative error of the tensor (default 1e-4).")] = None,
    max_iter: Annotated[int | None, typer.Option(metavar="N", help="Most iterations for a load case.")] = None,
    float64: Float64 = False,
    as_json: Json = False,
    out: Annotated[
        list[Path] | None,
        typer.Option(
            metavar="FILE", help="Write .json, .csv, an Abaqus/CalculiX card (.inp) or a plot (.png). Repeat it."
        ),
    ] = None,
    fields: Annotated[
        Path | None, typer.Option(metavar="FILE.vti", help="Write the local fields under --strain or --stress.")
    ] = None,
    strain: Annotated[str | None, typer.Option(metavar=_LOAD, help="Mean strain, with engineering shear.")] = None,
    stress: Annotated[str | None, typer.Option(metavar=_LOAD, help="Mean stress.")] = None,
    overwrite: Overwrite = False,
    checkpoint: Checkpoint = None,
    devices: Devices = None,
    coordinator: Coordinator = None,
    processes: Processes = None,
    process_id: ProcessId = None,
    distributed: Distributed = False,
) -> None:
    """Find the effective stiffness, or conductivity, of an image."""
    load = _load(strain, stress, fields)
    solving = given(scheme=scheme, mixing=mixing, tol=tol, max_iter=max_iter, fields=fields, checkpoint=checkpoint)
    solving |= given(
        grid_study=grid_study or None, devices=devices, processes=processes, distributed=distributed or None
    )
    by_network = estimates.is_wanted(engine, model, solving)
    scheme = scheme or (fans.read_scheme(file) if phases.is_fans_input(file) else None) or "auto"
    if distributed or (processes or 1) > 1:
        slabs.refuse(
            downsample=downsample != 1, mirror=mirror, grid_study=grid_study, fields=fields, smooth=smooth, box=box
        )
    with joined(devices, coordinator, processes, process_id, distributed) as team, precision(float64):
        with naming_flags():
            check_names(scheme, mixing or "auto", boundary, team.mesh is not None)
        cell: Any
        if team.size == 1:
            read = partial(images.read_image, file, shape, dtype, dataset, spacing, max_bytes, smooth, box)
            image, remarks = _prepared(read, crop, threshold, downsample, mirror)
            cell, labels = image.cell, image
        else:
            source = images.source_of(file, shape, dtype, dataset, spacing, max_bytes)
            cell, labels = slabs.shared_cell(team, source, crop, threshold, boundary)
            image, remarks = cell.outline, [slabs.UNCHECKED]
        properties, unit, conductivity = team.made(
            lambda: phases.for_image(labels, file, phase or [], materials, sheet, unit, conductivity)
        )
        if load and conductivity:
            raise ValueError(_FIELDS)
        targets = list(dict.fromkeys(out or [])) if team.rank == 0 else []
        team.each(lambda: _check_targets(targets, fields, conductivity, overwrite))

        options = given(
            spacing=image.spacing, scheme=scheme, tol=tol, max_iter=max_iter, mixing=mixing, boundary=boundary
        )
        if team.size == 1:
            remarks = _cautions(cell, properties, boundary) + remarks
        else:
            team.require_same(options=repr((options, float64, conductivity)), phases=_digest(properties))
        options |= given(mesh=team.mesh)
        with checkpointed(team, checkpoint, file):
            solver = jh.conductivity if conductivity else jh.homogenize
            with naming_flags(), warnings.catch_warnings(record=True) as caught:
                if by_network:
                    record = estimates.record(model, cell, properties, unit, conductivity, image.spacing, boundary)
                else:
                    record = (_studied if grid_study else _solved)(solver, cell, properties, unit, options)
            for text in dict.fromkeys(str(warning.message) for warning in caught):
                err.print(f"Warning: {text}")
                remarks.append(text)
            record |= given(scheme=None if by_network else scheme, boundary=boundary, warnings=remarks or None)
            print(as_text(record) if as_json else report(record, file, image))
            team.each(lambda: _write(targets, record, overwrite))
            if fields is not None:
                with naming_flags(), showing_progress("Fields"):
                    solution = jh.solve(cell, properties, **load, **options)
                jh.io.write_fields(fields, solution, image, overwrite=overwrite)
                err.print(f"Wrote {fields}")


def _prepared(
    read: Callable[[], Image], crop: str | None, threshold: str | None, downsample: int, mirror: str | None
) -> tuple[Image, list[str]]:
    """The whole cell, and what there is to say of its threshold."""
    gray = images.prepare(read(), crop, None, 1, None)
    image = images.prepare(gray, None, threshold, 1, None)
    remarks = [] if threshold is None else cautions.on_threshold(gray.cell, image.cell)
    return images.prepare(image, None, None, downsample, mirror), remarks


def _cautions(cell: np.ndarray, properties: Any, boundary: str) -> list[str]:
    solid = cautions.solid_of(cell, properties)
    faults = cautions.on_faces(cell) if boundary == "periodic" else []
    # The faces decide whether the solve is worth waiting for, so they are named before it too.
    for text in faults:
        err.print(f"Warning: {text}")
    return faults + ([] if solid is None else cautions.on_solid(solid, boundary))


def _digest(properties: dict[int, Any]) -> str:
    """Of the phases' numbers, to as many digits as unlike machines agree on."""
    numbers = (f"{x:.5g}" for leaf in jax.tree.leaves(properties) for x in np.ravel(leaf))
    return hashlib.sha256(repr((sorted(properties), *numbers)).encode()).hexdigest()


def _check_targets(paths: list[Path], fields: Path | None, conductivity: bool, overwrite: bool) -> None:
    for path in paths:
        check_target(path, is_stiffness=not conductivity, overwrite=overwrite)
    if fields is not None:
        check_fields_target(fields, overwrite=overwrite)


def _write(paths: list[Path], record: Record, overwrite: bool) -> None:
    for path in paths:
        write_record(path, record, overwrite=overwrite)
        err.print(f"Wrote {path}")


def _solved(solver: Any, cell: Any, properties: Any, unit: str | None, options: dict[str, Any]) -> Record:
    with showing_progress("Solving"):
        return record_of(solver(cell, properties, **options), unit=unit)


def _studied(solver: Any, cell: Any, properties: Any, unit: str | None, options: dict[str, Any]) -> Record:
    with showing_progress("Solving") as tracker:

        def on_grid(index: int, count: int, shape: tuple[int, ...]) -> None:
            tracker.title = f"Grid {index + 1} of {count}"

        study = jh.grid_study(cell, properties, solver=solver, on_grid=on_grid, **options)
    plain = record_of(study.plain)
    grid = {name: plain[name] for name in ("stiffness", "conductivity", "constants") if name in plain}
    return record_of(study, unit=unit, grid_study=grid | {"steady": study.steady, "uncertainty": study.uncertainty})


def _load(strain: str | None, stress: str | None, fields: Path | None) -> dict[str, Any]:
    """The load of `jh.solve`, with None for a component that is left empty."""
    texts = given(strain=strain, stress=stress)
    if bool(texts) != (fields is not None):
        raise ValueError(_FIELDS)
    load = {}
    for name, text in texts.items():
        load[name] = parse_list(text, lambda x: parse_number(x) if x else None, f"--{name}", "0.01,0,0,0,0,0")
        if len(load[name]) != 6:
            raise ValueError(f"--{name} takes six components, in the order {_LOAD}; got {text}.")
    if len(load) == 2 and any(None not in pair for pair in zip(*load.values(), strict=True)):
        raise ValueError("A component is in both --strain and --stress. Leave one empty, as in --strain 0.01,,,,,")
    return load
