"""`jaxhom homogenize` and `jaxhom info`."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer
from rich import filesize

import jaxhom as jh
from jaxhom._base.files import refuse_overwrite
from jaxhom._base.text import parse_number
from jaxhom.cli import scans
from jaxhom.cli.console import err, spinner
from jaxhom.cli.options import Overwrite, given, parse_list
from jaxhom.io.image import MAX_LABELS, otsu_level, require_materials
from jaxhom.io.images import MAX_BYTES
from jaxhom.io.tables import conductivities_of, fans, materials_of, read_phases
from jaxhom.io.tables.phases import CONDUCTIVITY, Phases, add_phase, located, named_numbers
from jaxhom.io.writers import check_target
from jaxhom.io.writers.fields import check_fields_target
from jaxhom.io.writers.json import as_text
from jaxhom.io.writers.record import Record, record_of

_Scheme = Annotated[str | None, typer.Option(metavar="NAME", help="rotated (default), fourier or hex8.")]
_Float64 = Annotated[bool, typer.Option("--float64", help="Solve in double precision.")]
_Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
_VOID = {"E": 0.0, CONDUCTIVITY: 0.0}
_LOAD = "11,22,33,23,13,12"


def register(app: typer.Typer) -> None:
    app.command()(homogenize)
    app.command()(info)


def homogenize(
    file: scans.File,
    phase: Annotated[
        list[str] | None,
        typer.Option(metavar="LABEL:CONSTANTS", help="A label's material, as 87:E=39.7,nu=0.22 or 0:void. Repeat it."),
    ] = None,
    materials: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A TOML or CSV table, or DAMASK's material.yaml.")
    ] = None,
    conductivity: Annotated[
        bool, typer.Option("--conductivity", help="Find the conductivity, from phases like 87:conductivity=129.")
    ] = False,
    shape: scans.Shape = None,
    dtype: scans.Dtype = None,
    dataset: scans.Dataset = None,
    spacing: scans.Spacing = None,
    max_bytes: scans.MaxBytes = MAX_BYTES,
    crop: scans.Crop = None,
    threshold: scans.Threshold = None,
    downsample: scans.Downsample = 1,
    mirror: scans.Mirror = None,
    scheme: _Scheme = None,
    tol: Annotated[float | None, typer.Option(metavar="X", help="Relative error of the tensor (default 1e-4).")] = None,
    max_iter: Annotated[int | None, typer.Option(metavar="N", help="Most iterations for a load case.")] = None,
    float64: _Float64 = False,
    as_json: _Json = False,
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
) -> None:
    """Find the effective stiffness, or conductivity, of an image."""
    image = scans.read_image(file, shape, dtype, dataset, spacing, max_bytes)
    image = scans.prepare(image, crop, threshold, downsample, mirror)
    is_fans = file.suffix.lower() == ".json"
    phases = _phases(phase or [], materials or (file if is_fans else _damask_table(file, phase)))
    phases = {label: phases[label] for label in require_materials(image, phases, file.name)}
    if image.cell.dtype.kind == "f":
        err.print(
            f"Taking the values in {file.name} as fractions of phase 1. If they are gray levels, use --threshold."
        )
    named = {name for constants in phases.values() if constants != _VOID for name in constants}
    conductivity = conductivity or named == {CONDUCTIVITY}
    load = _load(strain, stress, fields, conductivity)
    for path in out or []:
        check_target(path, is_stiffness=not conductivity, overwrite=overwrite)
    if fields is not None:
        check_fields_target(fields, overwrite=overwrite)

    scheme = scheme or (fans.read_scheme(file) if is_fans else None)
    options = given(spacing=image.spacing, scheme=scheme, tol=tol, max_iter=max_iter)
    with _precision(float64):
        properties = conductivities_of(phases) if conductivity else materials_of(phases)
        with _naming_flags(), spinner("Solving"):
            result = (jh.conductivity if conductivity else jh.homogenize)(image.cell, properties, **options)
        print(as_text(record_of(result)) if as_json else _report(record_of(result), file, image))
        for path in dict.fromkeys(out or []):
            jh.io.write(path, result, overwrite=overwrite)
            err.print(f"Wrote {path}")
        if fields is not None:
            with _naming_flags(), spinner("Solving for the fields"):
                solution = jh.solve(image.cell, properties, **load, **options)
            jh.io.write_fields(fields, solution, image, overwrite=overwrite)
            err.print(f"Wrote {fields}")


def info(
    file: scans.File,
    shape: scans.Shape = None,
    dtype: scans.Dtype = None,
    dataset: scans.Dataset = None,
    spacing: scans.Spacing = None,
    max_bytes: scans.MaxBytes = MAX_BYTES,
    crop: scans.Crop = None,
    threshold: scans.Threshold = None,
    downsample: scans.Downsample = 1,
    mirror: scans.Mirror = None,
    scheme: _Scheme = None,
    float64: _Float64 = False,
    as_json: _Json = False,
    plot: Annotated[Path | None, typer.Option(metavar="FILE.png", help="Draw the three central slices.")] = None,
    overwrite: Overwrite = False,
) -> None:
    """Show an image's shape, spacing and labels, and the memory that a solve needs."""
    if plot is not None:
        refuse_overwrite(plot, overwrite)
    image = scans.read_image(file, shape, dtype, dataset, spacing, max_bytes)
    image = scans.prepare(image, crop, threshold, downsample, mirror)
    values, counts = np.unique(image.cell, return_counts=True)
    fractions = (
        {} if values.dtype.kind == "f" else dict(zip(values.tolist(), (counts / counts.sum()).tolist(), strict=True))
    )
    with _precision(float64), _naming_flags():
        memory = jh.memory_needed(image.cell.shape, scheme=scheme or "rotated", anisotropic=not fractions)
    if as_json:
        facts = {"shape": image.cell.shape, "spacing": image.spacing, "dtype": values.dtype.name}
        print(as_text(facts | {"range": values[[0, -1]].tolist(), "fractions": fractions, "memory": int(memory)}))
    else:
        print(_heading(file, image))
        if 0 < len(fractions) <= MAX_LABELS:
            print("\n".join(f"  label {label:<6}{100 * share:9.4f} %" for label, share in fractions.items()))
        else:
            print(f"  {values.size} values of {values.dtype.name}, from {values[0]:g} to {values[-1]:g}")
            if values.size > 1:
                print(
                    f"  If they are gray levels, segment them with --threshold; Otsu's is {otsu_level(image.cell):g}."
                )
        print(f"A solve needs about {filesize.decimal(memory)} of memory, with isotropic phases.")
    if plot is not None:
        jh.io.plot_slices(plot, image, overwrite=overwrite)
        err.print(f"Wrote {plot}")


def _damask_table(file: Path, arguments: list[str] | None) -> Path | None:
    """The material.yaml beside a grid, which DAMASK also takes without being told."""
    table = file.with_name("material.yaml") if file.suffix.lower() == ".vti" and not arguments else None
    if table is None or not table.is_file():
        return None
    err.print(f"Using the materials in {table}.")
    return table


def _phases(arguments: list[str], table: Path | None) -> Phases:
    """The table's phases, with those of --phase in their place."""
    phases: Phases = {}
    for argument in arguments:
        label, _, constants = argument.partition(":")
        pairs = [part.partition("=") for part in constants.split(",")]
        with located(f"--phase {argument}"):
            if constants.strip().casefold() == "void":
                add_phase(phases, label, _VOID)
            elif all(equals for _, equals, _ in pairs):
                add_phase(phases, label, named_numbers((name, value) for name, _, value in pairs))
            else:
                raise ValueError("Write it like --phase 87:E=39.7,nu=0.22, with decimal points, or --phase 0:void.")
    return phases if table is None else read_phases(table) | phases


def _load(strain: str | None, stress: str | None, fields: Path | None, conductivity: bool) -> dict[str, Any]:
    """The load of `jh.solve`, with None for a component that is left empty."""
    texts = given(strain=strain, stress=stress)
    if bool(texts) != (fields is not None) or (texts and conductivity):
        raise ValueError("--fields goes with --strain or --stress, and with elastic phases.")
    load = {}
    for name, text in texts.items():
        load[name] = parse_list(text, lambda x: parse_number(x) if x else None, f"--{name}", "0.01,0,0,0,0,0")
        if len(load[name]) != 6:
            raise ValueError(f"--{name} takes six components, in the order {_LOAD}; got {text}.")
    if len(load) == 2 and any(None not in pair for pair in zip(*load.values(), strict=True)):
        raise ValueError("A component is in both --strain and --stress. Leave one empty, as in --strain 0.01,,,,,")
    return load


def _precision(float64: bool) -> AbstractContextManager[Any]:
    return jax.enable_x64() if float64 else nullcontext()


@contextmanager
def _naming_flags() -> Iterator[None]:
    """Reword the solver's errors, which name Python's options, in terms of this command's."""
    try:
        yield
    except (ValueError, MemoryError, jh.ConvergenceError) as error:
        text = re.sub(r'\bscheme="(\w+)"', r"--scheme \1", str(error))
        text = re.sub(r"\b(tol|max_iter)\b=?", lambda m: f"--{m[1].replace('_', '-')}{' ' * m[0].endswith('=')}", text)
        text = re.sub(r"\buse float64( \(.*?\)+)?", "use --float64", text)
        raise type(error)(text) from error


def _heading(file: Path, image: jh.io.Image) -> str:
    sides, lengths = (" x ".join(f"{value:g}" for value in values) for values in (image.cell.shape, image.spacing))
    return f"{file.name}: {sides} voxels, spacing {lengths}"


def _report(record: Record, file: Path, image: jh.io.Image) -> str:
    is_stiffness = "stiffness" in record
    tensor = np.array(record["stiffness" if is_stiffness else "conductivity"])
    # Round-off in place of a zero would hide the tensor's symmetry class.
    tensor[tensor**2 < 1e-14 * np.outer(tensor.diagonal(), tensor.diagonal())] = 0
    title = "Stiffness (Voigt order 11, 22, 33, 23, 13, 12)" if is_stiffness else "Conductivity"
    lines = [_heading(file, image), "", title, *("".join(f"{entry:13.6g}" for entry in row) for row in tensor)]
    for key, title, per_line in (("constants", "Engineering constants", 3), ("isotropic", "Nearest isotropic", 4)):
        if key in record:
            cells = [f"  {name:<4} {np.nan if value is None else value:<12.6g}" for name, value in record[key].items()]
            lines += ["", title, *("".join(cells[i : i + per_line]).rstrip() for i in range(0, len(cells), per_line))]
    ending = f"Converged in {record['iterations']} iterations, to an estimated relative error of {record['error']:.1e}."
    return "\n".join([*lines, "", ending])
