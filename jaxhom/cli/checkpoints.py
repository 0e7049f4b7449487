"""The option that keeps finished load cases."""

import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Annotated

from jaxhom.cli.console import err
from jaxhom.cli.options import option
from jaxhom.cli.processes import Team
from jaxhom.solver.equilibrium.kept import Shelf
from jaxhom.solver.equilibrium.stepwise import keeping

Checkpoint = Annotated[
    Path | None,
    option("DIR", "Keep finished load cases here, and resume from them. Several processes default to FILE.unfinished."),
]


@contextmanager
def checkpointed(team: Team, folder: Path | None, file: Path) -> Iterator[None]:
    """Keep the load cases of the solves within, until the block succeeds."""
    if folder is None and team.size == 1:
        yield
        return
    place = folder or Path(f"{file.name}.unfinished")
    team.each(lambda: require_writable(place))
    shelf = Shelf(place, lambda found, loads: err.print(f"Resuming with {found} of {loads} load cases from {place}."))
    try:
        with keeping(shelf):
            yield
        team.each(lambda: shelf.discard(*shelf.fingerprints))
    finally:
        with suppress(OSError):
            place.rmdir()
    if shelf.files():
        err.print(f"{place} also holds load cases of another cell or other options. They were not used, and are left.")


def require_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise ValueError(
            f"Cannot keep load cases in {folder}: {error.strerror}. Name another folder with --checkpoint."
        ) from error
