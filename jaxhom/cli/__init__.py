"""The `jaxhom` command: arguments and printing only."""

import sys
import warnings
from typing import Annotated

import typer

import jaxhom
from jaxhom._base.version import __version__
from jaxhom.cli import device, homogenize, info, networks, simulate, studies
from jaxhom.cli.cache import keep_compilations
from jaxhom.cli.console import describe, err

app = typer.Typer(
    help="Effective properties of voxel cells, and their uncertainty.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for commands in (homogenize, simulate, info, studies, networks, device):
    commands.register(app)


def _show_version(asked: bool) -> None:
    if asked:
        print(f"jaxhom {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Options that precede the command."""


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    err.print(f"Warning: {message}")


def main() -> None:
    """Run the command line. A mistake in the input ends in one line on stderr and exit status 1."""
    keep_compilations()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(prog_name="jaxhom")
    except (ValueError, OSError, ImportError, MemoryError, jaxhom.ConvergenceError) as error:
        err.print(f"Error: {describe(error)}")
        sys.exit(1)
