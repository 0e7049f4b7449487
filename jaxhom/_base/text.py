"""Text files as people and spreadsheets save them: any Unicode encoding, line end, delimiter or decimal mark."""

import codecs
import csv
import difflib
import io
import json
import math
import re
import tomllib
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from jaxhom._base.files import PathLike, atomic
from jaxhom._base.limits import MAX_DEPTH, MAX_TEXT_BYTES, require_at_most, require_shallow, too_deep

# tomllib reads about a megabyte a second, and takes quadratic time and memory for a key of many dotted parts.
_MAX_TOML_BYTES = 2**23
_KEY_PART = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+"""
_LONG_KEY = re.compile(rf"(?:^|[\[{{,])(?:{_KEY_PART}\.){{{MAX_DEPTH + 1}}}", re.MULTILINE)
_UNREADABLE = "\N{REPLACEMENT CHARACTER}"
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2}([.,])\d{3}(\1\d{3})*((?!\1)[.,]\d+)?")
# UTF-32 comes first because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero high byte of each ASCII character.
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if max(even, odd) > len(data[:400]) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def decode(data: bytes) -> str:
    """The text in UTF-8, UTF-16 or UTF-32 `data`, with "\\n" line ends and no byte-order mark.

    A legacy code page cannot be told from another, so its non-ASCII letters become U+FFFD. That is harmless in a
    comment; pass every value that matters through `require_readable`.
    """
    text = data.decode(_encoding(data), errors="replace").lstrip("\ufeff").rstrip("\x1a")
    return re.sub(r"\r+\n?", lambda ends: "\n" if ends[0][-1] == "\n" else "\n" * len(ends[0]), text)


def read_text(path: PathLike, max_bytes: int = MAX_TEXT_BYTES) -> str:
    """The decoded content of a text file."""
    require_at_most(f"{path} has", Path(path).stat().st_size, max_bytes, "bytes", "Is it the right file?")
    text = decode(Path(path).read_bytes())
    if "\0" in text:
        raise ValueError(f"{path} is a binary file, not text. Save it as plain text (UTF-8).")
    return text


def require_readable(value: Any, path: PathLike) -> None:
    """Raise if `value`, parsed from `read_text(path)`, holds a letter that could not be decoded."""
    found = next((part for part in re.split("['\"]", repr(value)) if _UNREADABLE in part), None)
    if found:
        raise ValueError(f"{path} is in a legacy code page, so '{found[:80]}' is ambiguous. Save the file as UTF-8.")


def read_toml(path: PathLike, *, uses_text: bool = True) -> dict[str, Any]:
    """The tables of a TOML file; a syntax error quotes its line. A caller that `uses_text` needs every letter."""
    text = read_text(path, _MAX_TOML_BYTES)
    if _LONG_KEY.search(text):
        raise too_deep(path)
    try:
        tables = tomllib.loads(text)
    except RecursionError:
        raise too_deep(path) from None
    except ValueError as error:
        place = re.search(r"at line (\d+), column \d+\)$", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        hint = " TOML takes a decimal point, not a decimal comma." if re.search(r"=\s*[-+]?\d+,\d", line) else ""
        quoted = f": {line[:120]!r}" if line else ""
        raise ValueError(f"{path} is not valid TOML. {error}{quoted}.{hint}") from error
    require_shallow(tables, path)
    if uses_text:
        require_readable(tables, path)
    return tables


def read_json(path: PathLike) -> dict[str, Any]:
    """The object in a JSON file."""
    text = read_text(path)
    try:
        document = json.loads(text)
    except RecursionError:
        raise too_deep(path) from None
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON. {error}.") from error
    require_shallow(document, path)
    if not isinstance(document, dict):
        raise ValueError(f"{path} holds a JSON {type(document).__name__}, not an object of named entries.")
    return document


def decimal_mark(numbers: Iterable[str], delimiter: str) -> str | None:
    """The decimal mark that a table's unambiguous numbers agree on, or None. Commas between cells imply a point."""
    clear = (text for text in numbers if not _GROUPED.fullmatch(text))
    marks = {mark for text in clear for mark in re.findall("[.,]", text)[-1:]}
    if not marks and delimiter == ",":
        return "."
    return marks.pop() if len(marks) == 1 else None


def parse_number(text: str, *, decimal_mark: str | None = ".") -> float:
    """A finite number written with `decimal_mark`; None takes either mark unless it might group thousands."""
    plain = re.sub(r"(?<=\d)[\s'\u2019](?=\d{3}(?!\d))", "", text.strip()).replace("\N{MINUS SIGN}", "-")
    marks = re.findall("[.,]", plain)
    grouped = _GROUPED.fullmatch(plain)
    if grouped and len(marks) > 1:
        plain = plain.replace(grouped[1], "")
    elif grouped and grouped[1] != decimal_mark:
        whole, rest = plain.split(grouped[1])
        raise ValueError(
            f"{text.strip()!r} may mean {whole}{rest} or {whole}.{rest}. "
            f"Write {whole}{rest} for the first, or add a zero ({plain}0) for the second."
        )
    try:
        number = float(plain.replace(",", "."))
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        raise ValueError(f"{text.strip()!r:.60} is not a finite number.")
    return number


def near_match(name: str, known: Iterable[str]) -> str:
    """' Did you mean X?' for the entry of `known` most like `name` in any letter case, or nothing."""
    folded = {entry.casefold(): entry for entry in known}
    close = difflib.get_close_matches(name[:100].casefold(), folded, n=1)
    return f" Did you mean {folded[close[0]]}?" if close else ""


def write_csv(path: PathLike, rows: Iterable[Sequence[Any]], *, overwrite: bool) -> None:
    """Write `rows` so that a spreadsheet runs no string as a formula. Numbers keep every digit; None is empty."""

    def inert(value: Any) -> Any:
        is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{value}" if is_formula else value

    buffer = io.StringIO()
    csv.writer(buffer).writerows([inert(value) for value in row] for row in rows)
    text = buffer.getvalue()
    with atomic(path, overwrite=overwrite) as partial:
        # Without the mark, spreadsheets read non-ASCII text in the local code page.
        partial.write_text(text, encoding="ascii" if text.isascii() else "utf-8-sig", newline="")
