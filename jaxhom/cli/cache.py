"""The folder in which JAX keeps compiled programs between runs."""

import importlib
import os
import time
from contextlib import suppress
from pathlib import Path

import jax

_ZSTD_MARK = b"\x28\xb5\x2f\xfd"
# Some file systems round times to this.
_CLOCK_SECONDS = 2


def keep_compilations() -> None:
    """Let a second run reuse the first one's compiled programs, in the user's folder if there is one."""
    # A missing or read-only home only costs time.
    with suppress(OSError, RuntimeError):
        if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
            base = os.environ.get("XDG_CACHE_HOME") or os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
            folder = Path(base) / "jaxhom"
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            if "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS" not in os.environ:
                jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        if name := jax.config.values["jax_compilation_cache_dir"]:
            drop_damaged(Path(name))


def drop_damaged(folder: Path) -> None:
    """Remove the entries that a kill or a full disk has cut short, since JAX never writes over one.

    Only those are read that have changed since the last look.
    """
    mark, began = folder / ".checked", time.time()
    last = mark.stat().st_mtime - _CLOCK_SECONDS if mark.exists() else 0
    for entry in folder.glob("*-cache"):
        with suppress(OSError):
            status = entry.stat()
            if max(status.st_mtime, status.st_ctime) >= last and _is_damaged(entry.read_bytes()):
                entry.unlink()
    mark.touch()
    os.utime(mark, (began, began))


def _is_damaged(data: bytes) -> bool:
    """JAX compresses with zstd where it can import that, and otherwise with zlib."""
    if len(data) < 8:
        return True
    names = ("compression.zstd", "zstandard") if data.startswith(_ZSTD_MARK) else ("zlib",) * data.startswith(b"x")
    for name in names:
        try:
            importlib.import_module(name).decompress(data)
            return False
        except ImportError:
            continue
        except Exception:  # Each codec has its own.
            return True
    return not data.strip(b"\0")
