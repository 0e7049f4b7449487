"""How results print: as text in a terminal, and as a table in a notebook."""

import dataclasses
import textwrap
from collections.abc import Mapping, Sequence
from html import escape
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

T = TypeVar("T")

_WIDTH = 120
# Longer axes are summarized, as a field of voxels would fill the screen.
_MAX_ROWS, _MAX_COLUMNS = 12, 9


class Record(NamedTuple):
    """Named values under a title."""

    title: str
    fields: Mapping[str, Any]

    def text(self) -> str:
        entries = [f"{name}=" + _hang(show(value), len(name) + 1) for name, value in self.fields.items()]
        line = f"{self.title}({', '.join(entries)})"
        if "\n" not in line and len(line) <= _WIDTH:
            return line
        return f"{self.title}(\n" + "".join(textwrap.indent(entry, "    ") + ",\n" for entry in entries) + ")"

    def html(self) -> str:
        return _html_table(self.title, [[_tag("th", name), _html_cell(value)] for name, value in self.fields.items()])


class Table(NamedTuple):
    """Rows of text under a title and a header. The first column names the row."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]

    def text(self, indent: str = "  ") -> str:
        rows = [self.header, *self.rows]
        first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
        lines = ("  ".join([name.ljust(first), *map(str.rjust, cells, widths)]).rstrip() for name, *cells in rows)
        return f"\n{indent}".join([self.title, *lines])

    def html(self) -> str:
        body = [[_tag("th", name), *(_tag("td", cell) for cell in cells)] for name, *cells in self.rows]
        return _html_table(self.title, [[_tag("th", name) for name in self.header], *body])


def readable(cls: type[T]) -> type[T]:
    """Give a class a `repr` and a notebook's `_repr_html_`.

    They show what its method `_shown()` returns, a `Record` or a `Table`, or else the fields of the named tuple or
    dataclass. Fields that are None are left out.
    """

    def shown(self: Any) -> Record | Table:
        if hasattr(self, "_shown"):
            return self._shown()
        names = getattr(self, "_fields", None) or [field.name for field in dataclasses.fields(self) if field.repr]
        fields = {name: value for name in names if (value := getattr(self, name)) is not None}
        return Record(type(self).__name__, fields)

    cls.__repr__ = lambda self: shown(self).text()  # type: ignore[method-assign, assignment]
    cls._repr_html_ = lambda self: shown(self).html()  # type: ignore[attr-defined]
    return cls


def number(value: Any, digits: int = 6) -> str:
    """A real number without its type, and without the digits that are only round-off."""
    if not isinstance(value, float | np.floating):
        return str(value)
    # Rounded first, so that two digits of 143 read 140 and not 1.4e+02.
    return f"{float(f'{value:.{digits}g}') + 0.0:.{max(digits, 6)}g}"


def show(value: Any) -> str:
    """Numbers and small arrays in full, large and traced arrays in brief, and anything else as it prints itself."""
    if isinstance(value, jax.core.Tracer):
        return f"<traced {_kind(value)}>"
    if (array := _numbers(value)) is None:
        return repr(value)
    if array.ndim == 0:
        return number(array[()])
    if (rows := _entries(array)) is None:
        return _summary(array)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = ",\n ".join(f"[{', '.join(map(str.rjust, row, widths))}]" for row in rows)
    return lines if array.ndim == 1 else f"[{lines}]"


def _numbers(value: Any) -> np.ndarray | None:
    """`value` as an array, if it consists of real numbers that are at hand."""
    if isinstance(value, jax.Array):
        if isinstance(value, jax.core.Tracer) or jax.dtypes.issubdtype(value.dtype, jax.dtypes.prng_key):
            return None
        if value.is_deleted() or not value.is_fully_addressable:
            return None
    elif not isinstance(value, float | int | np.ndarray | np.generic):
        return None
    array = np.asarray(value)
    return array if array.dtype.kind in "biuf" else None


def _entries(array: np.ndarray) -> list[list[str]] | None:
    """The rows of a small vector or matrix."""
    matrix = np.atleast_2d(array)
    if array.ndim not in (1, 2) or not array.size or len(matrix) > _MAX_ROWS or matrix.shape[1] > _MAX_COLUMNS:
        return None
    if matrix.shape in ((3, 3), (6, 6)) and matrix.dtype.kind == "f" and np.isfinite(matrix).all():
        # Beside the diagonal entries that it couples, such an entry lies below the digits shown.
        size = np.sqrt(np.abs(np.diagonal(matrix)))
        matrix = np.where(np.abs(matrix) < 1e-6 * np.outer(size, size), 0, matrix)
    return [[number(entry) for entry in row] for row in matrix]


def _summary(array: np.ndarray) -> str:
    if not array.size:
        return f"<{_kind(array)}>"
    if array.dtype == bool:
        return f"<{_kind(array)}, {array.sum()} true>"
    failed = np.isnan(array).sum()
    low, high = (number(extreme.reduce(array, axis=None), 4) for extreme in (np.fmin, np.fmax))
    return f"<{_kind(array)} from {low} to {high}{f', {failed} NaN' if failed else ''}>"


def _kind(array: Any) -> str:
    return f"{array.dtype}{list(array.shape) or ''}"


def _hang(text: str, width: int) -> str:
    return text.replace("\n", "\n" + " " * width)


def _tag(name: str, text: str) -> str:
    return f"<{name}>{escape(text)}</{name}>"


def _html_cell(value: Any) -> str:
    array = _numbers(value)
    if array is not None and (rows := _entries(array)):
        return f"<td>{_html_table('', [[_tag('td', entry) for entry in row] for row in rows])}</td>"
    text = show(value)
    return f"<td>{_tag('pre', text)}</td>" if "\n" in text else _tag("td", text)


def _html_table(title: str, rows: Sequence[Sequence[str]]) -> str:
    body = "".join(f"<tr>{''.join(row)}</tr>" for row in rows)
    return f"<table>{_tag('caption', title) if title else ''}{body}</table>"
