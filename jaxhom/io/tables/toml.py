"""One `[phase.LABEL]` table for each phase, as in a study file."""

from pathlib import Path

from jaxhom._base.text import read_toml
from jaxhom.io.tables.phases import Phases, add_phase, located, named_numbers


def read(path: Path) -> Phases:
    groups = [group for key, group in read_toml(path).items() if key.casefold() == "phase"]
    if not groups or not all(isinstance(g, dict) and all(isinstance(t, dict) for t in g.values()) for g in groups):
        raise ValueError(f"{path} needs a table for each label, such as [phase.0] with E and nu on the lines below.")
    phases: Phases = {}
    for group in groups:
        for label, table in group.items():
            with located(f"{path}, [phase.{label}]"):
                add_phase(phases, label, named_numbers(table.items()))
    return phases
