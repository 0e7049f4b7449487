"""Writing files so that an interruption loses nothing."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

PathLike = str | os.PathLike[str]


def refuse_overwrite(path: PathLike, overwrite: bool) -> None:
    """Raise if `path` holds something that the caller has not agreed to replace."""
    if not overwrite and Path(path).exists():
        raise FileExistsError(f"{path} exists. Choose another name, or replace it with --overwrite (overwrite=True).")


@contextmanager
def atomic(path: PathLike, *, overwrite: bool) -> Iterator[Path]:
    """Yield a hidden sibling of `path`, with the same suffix, that takes its place once the block succeeds."""
    path = Path(path)
    refuse_overwrite(path, overwrite)
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".partial-{uuid.uuid4().hex}{path.suffix}")
    try:
        yield partial
        with partial.open("rb+") as stream:
            os.fsync(stream.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
