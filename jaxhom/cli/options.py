"""Options that several commands take, and reading their values."""

from collections.abc import Callable
from typing import Annotated, Any

import typer


def option(metavar: str, text: str) -> Any:
    """An option whose help states its default in words, if it has one."""
    return typer.Option(metavar=metavar, help=text, show_default=False)


Workers = Annotated[int | None, option("N", "Solve on a local cluster of N processes.")]
Scheduler = Annotated[str | None, option("ADDRESS", "Solve on a running Dask cluster.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object and nothing else.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace files that exist.")]


def given(**options: Any) -> dict[str, Any]:
    """The options that are not None."""
    return {name: value for name, value in options.items() if value is not None}


def parse_list(text: str, convert: Callable[[str], Any], flag: str, example: str) -> list[Any]:
    """The comma-separated values of an option."""
    try:
        return [convert(part.strip()) for part in text.split(",")]
    except ValueError as error:
        raise ValueError(f"Cannot read {flag} {text}. Write it like {flag} {example}.") from error


def parse_shape(text: str) -> tuple[int, ...]:
    return tuple(parse_list(text.lower().replace("x", ","), int, "--shape", "100,100,100"))
