"""Load paths for `jh.simulate`: from a table of steps, and from a FANS input."""

import re
from pathlib import Path
from typing import Any

import numpy as np

from jaxhom._base.text import decimal_mark, parse_number, read_json
from jaxhom.io.sheets import cell_of, find_table
from jaxhom.io.tables.phases import located
from jaxhom.io.tables.titles import Title, read_title
from jaxhom.io.units import MODULI, split_unit
from jaxhom.materials.voigt import COMPONENTS

Loading = dict[str, Any]
"""The keywords of `jh.simulate` that give its path."""

ENTRIES = tuple(f"{i}{j}" for i in "123" for j in "123")
_KINDS = {"e": "strain", "s": "stress", "f": "deformation", "p": "piola"}
_TITLE = re.compile(r"(e|eps|epsilon|strain|s|sig|sigma|stress|f|p)[ _]?([123xyz]{2})")
_SYMBOLS = {"eps": "e", "epsilon": "e", "strain": "e", "sig": "s", "sigma": "s", "stress": "s"}
# FANS's small strains and stresses are Mandel's, in the order 11, 22, 33, 12, 13, 23.
_FROM_FANS, _MANDEL = (0, 1, 2, 5, 4, 3), np.sqrt([1, 1, 1, 2, 2, 2])


def loading_of(strain: dict[int, Any], stress: dict[int, Any], finite: bool) -> Loading:
    """From the components that are given, by their places in Voigt's order or row by row."""
    if not finite:
        return {name: [given.get(k) for k in range(6)] for name, given in (("strain", strain), ("stress", stress))}
    tensors = ("deformation", strain), ("stress", stress)
    return {name: [[given.get(3 * i + j) for j in range(3)] for i in range(3)] for name, given in tensors}


def read_path(path: Path, unit: str | None) -> Loading:
    """A row for each step, under titles such as time, e11 and s22, or F11 and P22. Stresses are converted to `unit`."""
    table = find_table(path, lambda row: any(_meaning(read_title(cell)) for cell in row), "a column such as e11 or s22")
    (line, header), *rows = table.rows
    titles = [read_title(cell) for cell in header]
    with located(table.at(line)):
        meanings = {index: _meaning(title) for index, title in enumerate(titles) if title.words}
        for index in (index for index, meaning in meanings.items() if not meaning):
            raise ValueError(f"{titles[index].words!r} is not time, step, or a component such as e11, s22, F11 or P22.")
        columns = {meaning: index for index, meaning in meanings.items() if meaning and meaning[0] != "step"}
        kinds = {kind for kind, _ in columns} - {"time"}
        if len(set(meanings.values())) < len(meanings) or not rows or not kinds:
            raise ValueError(
                "A path has each of its columns once, a strain or a stress among them, and a row for each step."
            )
        if (finite := bool(kinds & {"deformation", "piola"})) and kinds & {"strain", "stress"}:
            raise ValueError("Give either e and s, for small strains, or F and P, for finite ones.")
    mark = decimal_mark((split_unit(cell)[0] for _, row in rows for cell in row), table.delimiter)
    found: dict[str, dict[int, Any]] = {kind: {} for kind in (*_KINDS.values(), "time")}
    for (kind, place), index in columns.items():
        numbers = []
        for line, row in rows:
            with located(f"{table.at(line)}, {titles[index].words}"):
                numbers.append(parse_number(cell_of(row, index), decimal_mark=mark))
        with located(f"{table.place}, {titles[index].words}"):
            found[kind][place] = np.array(numbers) * _factor(kind, titles[index].unit, unit)
    given = (found["deformation"], found["piola"]) if finite else (found["strain"], found["stress"])
    return loading_of(*given, finite) | ({"times": found["time"][0]} if found["time"] else {})


def _meaning(title: Title) -> tuple[str, int] | None:
    words = title.words.casefold()
    if words in ("t", "time", "step"):
        return ("step" if words == "step" else "time"), 0
    if not (found := _TITLE.fullmatch(words)):
        return None
    kind, axes = _KINDS[_SYMBOLS.get(found[1], found[1])], found[2].translate(str.maketrans("xyz", "123"))
    return kind, COMPONENTS.index("".join(sorted(axes))) if kind in ("strain", "stress") else ENTRIES.index(axes)


def _factor(kind: str, own: str | None, unit: str | None) -> float:
    if own in (None, "-") or (kind, own) == ("time", "s"):
        return 1.0
    if (kind, own) == ("strain", "%"):
        return 0.01
    if kind not in ("stress", "piola"):
        raise ValueError(
            f"The unit {own!r} is not known here. Give times in that of the phases, and strains in % or none."
        )
    if unit is None:
        raise ValueError(f"The stress is in {own}, but the phases have no unit. Name theirs with --unit.")
    return MODULI.convert(1.0, MODULI.require(str(own)), unit)


def read_fans_loading(path: Path) -> list[Loading]:
    """Each load case, which starts from rest."""
    document = read_json(path)
    with located(str(path)):
        if document.get("problem_type") == "thermal":
            raise ValueError(
                "A thermal problem has no stress-strain curve. Use jaxhom homogenize for its conductivity."
            )
        try:
            groups = [document] if "matmodel" in document else document["materials"]
            steps = {
                float(own["time_step"]) for own in (g["material_properties"] for g in groups) if "time_step" in own
            }
            cases = [_case(case, document.get("strain_type") == "large") for case in document["macroscale_loading"]]
        except KeyError as error:
            raise ValueError(f"The entry {error} of a FANS input is missing.") from error
        except (TypeError, AttributeError, IndexError) as error:
            raise ValueError(f"The loading is not laid out as in a FANS input ({error}).") from error
        if len(steps) > 1 or not cases:
            raise ValueError("A FANS input needs a load case, and one time_step for all of its materials.")
    return [case | {"times": max(steps, default=1.0) * np.arange(1, count + 1)} for case, count in cases]


def _case(case: Any, finite: bool) -> tuple[Loading, int]:
    size = 9 if finite else 6
    if not isinstance(case, dict):
        case = {"strain_indices": list(range(size)), "strain": case, "stress_indices": [], "stress": []}
    if sorted([*case["strain_indices"], *case["stress_indices"]]) != list(range(size)):
        raise ValueError(f"strain_indices and stress_indices must hold each number from 0 to {size - 1} once.")
    found, count = [], max(len(case.get(name, ())) for name in ("strain", "stress"))
    for name, factors in ("strain", _MANDEL), ("stress", 1 / _MANDEL):
        indices = case[f"{name}_indices"]
        rows = case[name] if indices else [[]] * count
        if not count or [len(row) for row in rows] != [len(indices)] * count:
            raise ValueError(f"A load case needs steps, and in each of them {len(indices)} values of the {name}.")
        columns = zip(indices, np.array(rows, float).T, strict=True)
        found.append(dict(columns) if finite else {_FROM_FANS[k]: factors[k] * values for k, values in columns})
    return loading_of(found[0], found[1], finite), count
