"""The `jaxhom` command: arguments and printing only."""

import os
import sys
import warnings
from pathlib import Path
from typing import Annotated

import jax
import typer

import jaxhom
from jaxhom._base.version import __version__
from jaxhom.cli import homogenize, info, networks, studies
from jaxhom.cli.console import err

app = typer.Typer(
    help="Effective properties of voxel cells, and their uncertainty.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for commands in (homogenize, info, studies, networks):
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


def _keep_compilations() -> None:
    """Let a second run reuse the first one's compiled programs, unless the user has set the cache up."""
    if "JAX_COMPILATION_CACHE_DIR" in os.environ:
        return
    try:
        base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
        folder = Path(base) / "jaxhom"
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return  # A missing or read-only home only costs time.
    jax.config.update("jax_compilation_cache_dir", str(folder))
    if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


def _describe(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    return " ".join(str(error).split("\n")) or type(error).__name__


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    err.print(f"Warning: {message}")


def main() -> None:
    """Run the command line. A mistake in the input ends in one line on stderr and exit status 1."""
    _keep_compilations()
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            app(prog_name="jaxhom")
    except (ValueError, OSError, ImportError, MemoryError, jaxhom.ConvergenceError) as error:
        err.print(f"Error: {_describe(error)}")
        sys.exit(1)
