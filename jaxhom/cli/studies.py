"""`jaxhom uq` and `jaxhom init`."""

import shlex
from contextlib import ExitStack
from functools import partial
from importlib.resources import files
from pathlib import Path
from typing import Annotated

import typer
from rich.text import Text

import jaxhom as jh
from jaxhom._base.files import atomic
from jaxhom.cli.console import err, progress_bar
from jaxhom.cli.options import Overwrite, Scheduler, Workers


def register(app: typer.Typer) -> None:
    app.command()(uq)
    app.command()(init)


def uq(
    file: Annotated[Path, typer.Argument(help="A TOML study file; `jaxhom init` writes one.")],
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="Where the results go.")] = Path("results"),
    engine: Annotated[
        str | None, typer.Option(metavar="NAME", help="fft or surrogate, in place of the file's.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    overwrite: Overwrite = False,
) -> None:
    """Run an uncertainty study. After an interruption, the same command resumes it."""
    from jaxhom.study.report import text

    with ExitStack() as display:
        update, line = display.enter_context(progress_bar("Nodes")), err.status("")

        def status(doing: str) -> None:
            """The nodes are finished, so their bar gives way to a line of text."""
            if line.status == "":
                display.close()
                display.enter_context(line)
            line.update(Text(doing))

        run = partial(jh.study.run, engine=engine, workers=workers, scheduler=scheduler, overwrite=overwrite)
        result = run(file, out, progress=update, status=status)
    summary = result.summary
    print(text.statistics(summary).text(indent=""), "", *text.facts(summary), sep="\n", flush=True)
    for warning in summary["warnings"]:
        err.print(f"Warning: {warning}")
    print("", *(f"Wrote {path}" for path in result.files), sep="\n")


def init(
    file: Annotated[Path, typer.Argument(help="The file to write.")] = Path("study.toml"),
    overwrite: Overwrite = False,
) -> None:
    """Write a commented study file to start from."""
    if file.is_dir():
        file /= "study.toml"
    with atomic(file, overwrite=overwrite) as unfinished:
        unfinished.write_bytes((files("jaxhom") / "study" / "starter.toml").read_bytes())
    print(f"Wrote {file}. Edit it, then run: jaxhom uq {shlex.quote(str(file))} --out results")
