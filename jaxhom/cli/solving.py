"""The options of a solve, and the solver's messages in their terms."""

import re
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Annotated, Any

import jax
import typer

import jaxhom as jh

Scheme = Annotated[
    str | None, typer.Option(metavar="NAME", help="auto (default), rotated, stabilized, hex8 or fourier.")
]
Mixing = Annotated[
    str | None, typer.Option(metavar="NAME", help="Partly filled voxels: auto (default), laminate or density.")
]
Boundary = Annotated[
    str, typer.Option(metavar="NAME", help="periodic; mirror, which suits a scan; or affine, an upper bound.")
]
Float64 = Annotated[bool, typer.Option("--float64", help="Solve in double precision.")]


def precision(float64: bool) -> AbstractContextManager[Any]:
    return jax.enable_x64() if float64 else nullcontext()


@contextmanager
def naming_flags() -> Iterator[None]:
    """Reword the solver's errors, which name Python's options, in terms of this command's."""
    try:
        yield
    except (ValueError, MemoryError, jh.ConvergenceError) as error:
        text = re.sub(r'\b(scheme|boundary|mixing)="(\w+)"', r"--\1 \2", str(error))
        text = re.sub(r"\b(tol|max_iter)\b=?", lambda m: f"--{m[1].replace('_', '-')}{' ' * m[0].endswith('=')}", text)
        text = re.sub(r"\buse float64( \(.*?\)+)?", "use --float64", text)
        text = text.replace("each step as times=", "each load with --time, or in a column of --path")
        text = re.sub(r"\bas (strain|deformation)=, .*\.", r"with --\1.", text)
        text = text.replace("leave out mesh", "leave out --devices and the options for several processes")
        raise type(error)(text) from error
