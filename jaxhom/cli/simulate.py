"""`jaxhom simulate`."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import jaxhom as jh
from jaxhom._base.limits import MAX_BYTES
from jaxhom.cli import cautions, images, paths, phases
from jaxhom.cli.checkpoints import require_writable
from jaxhom.cli.console import err, progress_bar
from jaxhom.cli.options import Overwrite, given, option
from jaxhom.cli.solving import Boundary, Float64, Mixing, naming_flags, precision
from jaxhom.io import loads
from jaxhom.io.tables import fans
from jaxhom.io.writers import curves
from jaxhom.io.writers.fields import check_fields_target
from jaxhom.solver.histories.kept import Keeper, keeping

_LINE_SECONDS, _PRINTED_STEPS = 10.0, 25


def register(app: typer.Typer) -> None:
    app.command()(simulate)


def simulate(
    file: images.File,
    phase: Annotated[
        list[str] | None,
        option("LABEL:CONSTANTS", "A law, as 0:E=70,nu=0.3,yield_stress=0.1,hardening=1, or a material. Repeat it."),
    ] = None,
    materials: phases.Table = None,
    sheet: phases.Sheet = None,
    unit: phases.Unit = None,
    strain: paths.Strain = None,
    stress: paths.Stress = None,
    deformation: paths.Deformation = None,
    steps: paths.Steps = None,
    time: paths.Time = None,
    path: paths.Table = None,
    case: Annotated[
        int | None, option("N", "Run this one of a FANS input's load cases, from 1 (default: all).")
    ] = None,
    shape: images.Shape = None,
    dtype: images.Dtype = None,
    dataset: images.Dataset = None,
    spacing: images.Spacing = None,
    max_bytes: images.MaxBytes = MAX_BYTES,
    box: images.Box = None,
    crop: images.Crop = None,
    threshold: images.Threshold = None,
    downsample: images.Downsample = 1,
    mirror: images.Mirror = None,
    boundary: Boundary = "periodic",
    scheme: Annotated[str | None, option("NAME", "auto (default), rotated, stabilized, hex8, bbar or fourier.")] = None,
    mixing: Mixing = None,
    tol: Annotated[
        float | None, option("X", "Share of the stress out of balance (default 5e-5; float64: 1e-8).")
    ] = None,
    max_iter: Annotated[int | None, option("N", "Most iterations for one attempt at a step.")] = None,
    float64: Float64 = False,
    out: Annotated[
        list[Path] | None,
        option("FILE", "Write .csv, a plot (.png) or a card of isotropic hardening (.inp). Repeat it."),
    ] = None,
    fields: Annotated[Path | None, option("FILE.vti", "Write the fields of the last step, for ParaView.")] = None,
    overwrite: Overwrite = False,
    checkpoint: Annotated[Path | None, option("DIR", "Keep finished steps here (default: FILE.unfinished).")] = None,
) -> None:
    """Find the stress-strain curve of an image. After an interruption, the same command resumes."""
    typed, is_fans = (
        given(strain=strain, stress=stress, deformation=deformation, steps=steps, time=time),
        phases.is_fans_input(file),
    )
    if (typed and path) or not (typed or path or is_fans) or (case is not None and (typed or path or not is_fans)):
        raise ValueError(
            "Give the load by --strain, --stress or --deformation; by --path; or by a FANS input and any --case."
        )
    targets = list(dict.fromkeys(out or []))
    for target in targets:
        curves.check_curve_target(target, overwrite=overwrite)
    if fields is not None:
        check_fields_target(fields, overwrite=overwrite)
    loadings = [paths.typed_loading(strain, stress, deformation, steps, time)] if typed else []
    scheme = scheme or (fans.read_scheme(file, for_laws=True) if is_fans else "auto")

    with precision(float64):
        image = images.read_image(file, shape, dtype, dataset, spacing, max_bytes, False, box)
        image = images.prepare(image, crop, threshold, downsample, mirror)
        laws_at, unit = phases.laws_for_image(image, file, phase or [], materials, sheet, unit)
        loadings = loadings or ([loads.read_path(path, unit)] if path else _fans_cases(file, case))
        laws = laws_at("deformation" in loadings[0])
        for text in cautions.on_cell(image.cell, laws, boundary):
            err.print(f"Warning: {text}")
        options = given(spacing=image.spacing, scheme=scheme, mixing=mixing, boundary=boundary, max_iter=max_iter)
        with _kept(checkpoint or Path(f"{file.name}.unfinished")) as keeper:
            tests, failure = _run(image.cell, laws, loadings, options | given(tol=tol, fields=fields and "last"))
            print(_report(file, image, tests, unit))
            for target in sorted(targets, key=_is_card):
                if not (failure and _is_card(target)):
                    stiffness = _stiffness(image.cell, laws, options) if _is_card(target) else None
                    curves.write_curves(target, tests, unit=unit, overwrite=overwrite, stiffness=stiffness)
                    err.print(f"Wrote {target}")
            for number, test in enumerate(tests if fields else [], 1):
                target = Path(str(fields)).with_stem(Path(str(fields)).stem + f"-{number}" * (len(loadings) > 1))
                if test.failed_step != 0:
                    jh.io.write_fields(target, test, image, overwrite=overwrite)
                    err.print(f"Wrote {target}")
            keeper.discard()
    if failure:
        raise failure


def _fans_cases(file: Path, case: int | None) -> list[loads.Loading]:
    cases = loads.read_fans_loading(file)
    if case is not None and not 1 <= case <= len(cases):
        raise ValueError(f"{file} has the load cases 1 to {len(cases)}, not --case {case}.")
    return cases if case is None else [cases[case - 1]]


def _run(
    cell: Any, laws: Any, loadings: list[loads.Loading], options: dict[str, Any]
) -> tuple[list[Any], Exception | None]:
    """The results as far as they get, and what stopped the last."""
    tests = []
    try:
        for loading in loadings:
            with naming_flags():
                tests.append(jh.simulate(cell, laws, **loading, **options))
    except jh.ConvergenceError as error:
        return [*tests, error.__cause__.result], error  # type: ignore[union-attr]
    return tests, None


@contextmanager
def _kept(folder: Path) -> Iterator[Keeper]:
    require_writable(folder)
    with progress_bar("Steps") as update:
        keeper = Keeper(
            folder, _with_lines(update), lambda done, total: err.print(f"Resuming after step {done} of {total}.")
        )
        try:
            with keeping(keeper):
                yield keeper
        except ValueError:
            if not any(path.exists() for path in keeper.files):
                keeper.discard()
            raise


def _with_lines(update: Callable[[int, int], None]) -> Callable[[int, int], None]:
    """Where there is no terminal for a bar, a line now and then."""
    due = time.monotonic() + _LINE_SECONDS

    def report(done: int, total: int) -> None:
        nonlocal due
        update(done, total)
        if not err.is_terminal and time.monotonic() >= due:
            err.print(f"Step {done} of {total}.")
            due = time.monotonic() + _LINE_SECONDS

    return report


def _is_card(path: Path) -> bool:
    return path.suffix.lower() == ".inp"


def _stiffness(cell: Any, laws: dict[int, Any], options: dict[str, Any]) -> Any:
    options = options | {"mixing": "density", "scheme": options["scheme"].replace("bbar", "rotated")}
    elastic = {label: getattr(law, "elastic", law) for label, law in laws.items()}
    return jh.homogenize(cell, elastic, **options).stiffness


def _report(file: Path, image: Any, tests: list[Any], unit: str | None) -> str:
    lines = [images.heading(file, image)]
    for case, test in enumerate(tests, 1):
        strains, stresses = curves.columns_of(test)
        columns = {name: (strains | stresses)[name] for pair in curves.loaded_components(test) for name in pair}
        count = len(next(iter(columns.values())))
        lines += ["", *[f"Load case {case}"] * (len(tests) > 1), f"{'step':>6}" + "".join(f"{n:>14}" for n in columns)]
        for step in np.unique(np.linspace(0, count - 1, min(count, _PRINTED_STEPS)).round().astype(int)):
            lines.append(f"{step + 1:6}" + "".join(f"{values[step]:14.6g}" for values in columns.values()))
        if test.converged:
            lines.append(f"Converged in at most {test.iterations} iterations a step, to an error of {test.error:.1e}.")
    return "\n".join([*lines, *[f"Stresses are in {unit}."] * bool(unit)])
