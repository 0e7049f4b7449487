"""The options that give an image's labels their materials."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from jaxhom.cli.console import err
from jaxhom.cli.options import option
from jaxhom.io import Image
from jaxhom.io.grains import grain_materials
from jaxhom.io.image import MAX_LABELS, labels_in, require_materials
from jaxhom.io.laws import law_from_constants
from jaxhom.io.tables import conductivities_of, materials_of, read_phases
from jaxhom.io.tables.phases import (
    VOID,
    Constants,
    Phases,
    add_phase,
    distinct,
    is_void,
    located,
    named_quantities,
    stated_units,
    with_unit,
)
from jaxhom.io.tables.titles import CONDUCTIVITY, with_laws
from jaxhom.io.units import CONDUCTIVITIES, MODULI

Phase = Annotated[
    list[str] | None,
    option("LABEL:CONSTANTS", "A material, as 87:E=39.7,nu=0.22, 0:void or 1-20:C11=168,C12=121,C44=75. Repeat it."),
]
Table = Annotated[Path | None, option("FILE", "A TOML, CSV or .xlsx table, or DAMASK's material.yaml.")]
Sheet = Annotated[str | None, option("NAME", "The table's sheet, if the workbook has several.")]
Unit = Annotated[str | None, option("UNIT", "Report in this unit, such as GPa. Numbers without a unit are in it.")]
Conductivity = Annotated[
    bool, typer.Option("--conductivity", help="Find the conductivity, from phases like 87:conductivity=129.")
]


class Materials(NamedTuple):
    """The material or the conductivity of each label in an image, and their unit if it is known."""

    by_label: dict[int, Any]
    unit: str | None
    is_conductivity: bool


def is_fans_input(file: Path) -> bool:
    return file.suffix.lower() == ".json"


def for_image(
    image: Image,
    file: Path,
    arguments: list[str],
    table: Path | None,
    sheet: str | None,
    unit: str | None,
    conductivity: bool,
) -> Materials:
    """The table's phases with those of --phase in their place, in one unit, and turned with the image's grains."""
    sources, used = _constants_in(image, file, arguments, table, sheet, unit)
    named = {name for constants in distinct(used).values() if constants != VOID for name in constants}
    if conductivity or named == {CONDUCTIVITY}:
        conductivities, unit = conductivities_of(used, unit)
        return Materials({label: conductivities[source] for label, source in sources.items()}, unit, True)
    materials, unit = materials_of(used, unit)
    if image.orientations is not None and any(label != source for label, source in sources.items()):
        numbers = ", ".join(
            map(str, sorted({source for label, source in sources.items() if label in image.orientations}))
        )
        err.print(f"Each grain of {file.name} takes the constants of its phase ({numbers}) and its own orientation.")
    return Materials(grain_materials(sources, materials, image.orientations, image.phases), unit, False)


def laws_for_image(
    image: Image, file: Path, arguments: list[str], table: Path | None, sheet: str | None, unit: str | None
) -> tuple[Callable[[bool], dict[int, Any]], str | None]:
    """As `for_image`: the laws, given whether the strain is finite; and their unit."""
    with with_laws():
        sources, used = _constants_in(image, file, arguments, table, sheet, unit)

    def laws(finite: bool) -> dict[int, Any]:
        found = materials_of(used, unit, partial(law_from_constants, finite=finite)).by_label
        # These laws are isotropic, so no grain turns them.
        own = {label: found[source] for label, source in sources.items() if hasattr(found[source], "elastic")}
        elastic = {label: source for label, source in sources.items() if label not in own}
        return grain_materials(elastic, found, image.orientations, image.phases) | own

    return laws, materials_of(used, unit, dict).unit


def _constants_in(
    image: Image, file: Path, arguments: list[str], table: Path | None, sheet: str | None, unit: str | None
) -> tuple[dict[int, int], Phases]:
    """The entry that serves each label of the image, and the constants of those entries."""
    table = table or (file if is_fans_input(file) else _damask_table(file, arguments))
    if sheet is not None and table is None:
        raise ValueError("--sheet goes with --materials and a workbook.")
    listed = {} if table is None else read_phases(table, sheet)
    phases = listed | _typed(arguments, image, listed, unit)
    sources = require_materials(image, phases, file.name)
    if image.cell.dtype.kind == "f" and file.suffix.lower() != ".stl":
        err.print(
            f"Taking the values in {file.name} as fractions of phase 1. If they are gray levels, use --threshold."
        )
    return sources, {label: phases[label] for label in sources.values()}


def _damask_table(file: Path, arguments: list[str]) -> Path | None:
    """The material.yaml beside a grid, which DAMASK also takes without being told."""
    table = file.with_name("material.yaml") if file.suffix.lower() == ".vti" and not arguments else None
    if table is None or not table.is_file():
        return None
    err.print(f"Using the materials in {table}.")
    return table


def _typed(arguments: list[str], image: Image, listed: Phases, unit: str | None) -> Phases:
    """The phases of --phase. One without a label, or for "all", serves the labels that have no other."""
    phases: Phases = {}
    rest = []
    for argument in arguments:
        label, _, text = argument.rpartition(":")
        with located(f"--phase {argument}"):
            constants = _constants(text)
            for units in (MODULI, CONDUCTIVITIES) if unit is None else ():
                # Beside a table in one unit, a bare number is in that unit.
                if len(stated := stated_units(listed, units)) == 1:
                    constants = with_unit(constants, stated.pop(), units)
            if label.strip().casefold() in ("", "all", "*"):
                rest.append(constants)
            else:
                add_phase(phases, label, constants)
    if len(rest) > 1:
        raise ValueError("More than one --phase has no label. Write them like --phase 87:E=39.7,nu=0.22.")
    return phases | (dict.fromkeys(_other_labels(image, set(listed | phases)), rest[0]) if rest else {})


def _other_labels(image: Image, taken: set[int]) -> set[int]:
    if image.phases is not None:
        numbers = set(image.phases.values())
        return (numbers if taken <= {0, *numbers} else set(image.phases)) - taken
    labels = set(labels_in(image))
    # A gray scan must still be segmented.
    return labels - taken if len(labels) <= MAX_LABELS else set()


def _constants(text: str) -> Constants:
    if is_void(text):
        return VOID
    pairs = [part.partition("=") for part in text.split(",")]
    if not all(equals for _, equals, _ in pairs):
        raise ValueError("Write it like --phase 87:E=39.7,nu=0.22, with decimal points, or --phase 0:void.")
    return named_quantities((name, value) for name, _, value in pairs)
