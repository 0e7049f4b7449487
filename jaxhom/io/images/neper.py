"""Neper's raster tessellation (.tesr): grains numbered from 1, x fastest, with 0 for a void."""

import math
import re
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from jaxhom._base.text import decode
from jaxhom.io.images.source import Source, Voxels
from jaxhom.io.orientations import bunge_quaternions, from_quaternions, grain_means

_TYPES = {"binary8": "u1", "binary16": "<u2", "binary16_big": ">u2", "binary32": "<i4", "binary32_big": ">i4"}
_WORD = re.compile(rb"\s*+(\S{1,1000})")
_LINE_END = re.compile(rb"[ \t]*\r?\n")
_SHORT_NAMES = {"e": "euler-bunge", "ek": "euler-kocks", "er": "euler-roe", "R": "rodrigues", "q": "quaternion"}
_SHORT_NAMES |= {"rtheta": "axis-angle", "g": "rotmat", "euler": "euler-bunge"}


def _from_axis_and_angle(rows: np.ndarray) -> np.ndarray:
    half = np.radians(rows[:, 3:]) / 2
    return np.hstack(
        [np.cos(half), np.sin(half) * rows[:, :3] / np.hypot.reduce(rows[:, :3], axis=1)[:, None].clip(1e-300)]
    )


def _from_matrices(rows: np.ndarray) -> np.ndarray:
    from scipy.spatial.transform import Rotation

    return np.roll(Rotation.from_matrix(rows.reshape(-1, 3, 3).mT).as_quat(), 1, axis=1)


# For each descriptor: its count of numbers, and the crystal's rotation as a quaternion, in the passive convention.
_DESCRIPTORS: dict[str, tuple[int, Callable[[np.ndarray], np.ndarray]]] = {
    "rodrigues": (3, lambda rows: np.insert(rows, 0, 1.0, axis=1)),
    "euler-bunge": (3, lambda rows: bunge_quaternions(np.radians(rows))),
    "euler-kocks": (3, lambda rows: bunge_quaternions(np.radians(rows * [1, 1, -1] + [90, 0, 90]))),
    "euler-roe": (3, lambda rows: bunge_quaternions(np.radians(rows + np.array([90, 0, -90])))),
    "rotmat": (9, _from_matrices),
    "axis-angle": (4, _from_axis_and_angle),
    "quaternion": (4, lambda rows: rows),
}


class _Cursor:
    """A place in a file of words and binary blocks."""

    def __init__(self, source: Source) -> None:
        source.admit_count(source.path.stat().st_size, max(source.max_bytes, 2**26), "bytes", "Raise --max-bytes.")
        self.source, self.data, self.place = source, source.path.read_bytes(), 0

    def peek(self) -> str:
        found = _WORD.match(self.data, self.place)
        return found[1].decode(errors="replace") if found else ""

    def word(self) -> str:
        found = _WORD.match(self.data, self.place)
        if found is None:
            raise self.source.damaged("it does not end in ***end")
        self.place = found.end()
        return found[1].decode(errors="replace")

    def text(self) -> bytes:
        """All up to the next keyword."""
        end = self.data.find(b"*", self.place)
        start, self.place = self.place, end if end >= 0 else len(self.data)
        return self.data[start : self.place]

    def numbers(self, count: int, field: str, dtype: type = float) -> np.ndarray:
        text = self.text()
        try:
            # Lines of a megabyte keep the list of words small.
            pieces = (piece[0].split() for piece in re.finditer(rb"(?s).{1,1000000}\S{0,100}", text))
            values = np.concatenate([np.zeros(0, dtype), *(np.array(words, dtype) for words in pieces)])
        except (ValueError, OverflowError) as error:
            raise self.source.damaged(f"{field} holds more than numbers: {error}") from error
        if values.size != count:
            raise self.source.damaged(f"{field} has {values.size:,} numbers where it needs {count:,}")
        return values

    def block(self, count: int, field: str, encoding: str, dtype: str) -> np.ndarray:
        """`count` values of a field of voxels, which are here or in a file of their own."""
        cursor = self
        if self.peek() == "*file":
            self.word()
            cursor = _Cursor(replace(self.source, path=self.source.companion(self.word())))
        if encoding == "ascii":
            return cursor.numbers(count, field, float if dtype.endswith("f8") else np.int32)
        # Labels such as 10 and 32 are white space as bytes, so only the end of the line is passed over.
        if cursor is self and (line_end := _LINE_END.match(self.data, self.place)):
            self.place = line_end.end()
        start, cursor.place = cursor.place, cursor.place + count * np.dtype(dtype).itemsize
        if cursor.place > len(cursor.data) or cursor.peek()[:2] != ("**" if cursor is self else ""):
            raise cursor.source.damaged(f"{field} does not hold {count:,} values of {encoding}")
        return np.frombuffer(cursor.data, dtype, count, start)


def read(source: Source) -> Voxels:
    cursor = _Cursor(source)
    if not cursor.data.lstrip().startswith(b"***tesr"):
        cursor.data = decode(cursor.data).encode()
    if (cursor.word(), cursor.word()) != ("***tesr", "**format"):
        raise source.damaged("it does not begin with ***tesr and **format")
    version = cursor.word()
    if version not in ("2.0", "2.1", "2.2"):
        raise source.refusal(f"has the format {version[:20]}. jaxhom reads 2.0, 2.1 and 2.2.")
    encoding = cursor.word() if version == "2.0" else ""
    if cursor.word() != "**general" or (dimension := cursor.word()) not in ("2", "3"):
        raise source.damaged("it lacks **general with a dimension of 2 or 3")
    shape = [int(cursor.word()) for _ in range(int(dimension))]
    spacing = cursor.numbers(len(shape), "the voxel size").tolist()
    source.admit(shape, "u1")
    fields = _fields(cursor, shape, encoding, is_old=version != "2.2")
    if "**data" not in fields:
        raise source.damaged("it has no **data")
    return _grains(source, fields, shape)._replace(spacing=[*spacing, spacing[0]][:3])


def _fields(cursor: _Cursor, shape: list[int], encoding: str, *, is_old: bool) -> dict[str, np.ndarray]:
    fields, cells, voxels = {}, 0, math.prod(shape)
    while (field := cursor.word()) != "***end":
        if field == "**cell":
            cells = 0 if cursor.peek().startswith("*") else int(cursor.word())
        elif field in ("*id", "*group"):
            fields[field] = cursor.numbers(cells, field, np.int32)
        elif field == "*ori":
            width, convert = _descriptor(cursor, is_old)
            fields[field] = convert(cursor.numbers(cells * width, field).reshape(-1, width))
        elif field == "**data":
            kind = encoding or cursor.word()
            if kind != "ascii" and kind not in _TYPES:
                raise cursor.source.damaged(f"its data format is {kind[:20]}")
            cursor.source.admit(shape, _TYPES.get(kind, "i4"))
            fields[field] = cursor.block(voxels, field, kind, _TYPES.get(kind, "i4"))
        elif field == "**oridata":
            width, convert = _descriptor(cursor, is_old)
            fields[field] = convert(
                cursor.block(voxels * width, field, encoding or cursor.word(), "<f8").reshape(-1, width)
            )
        elif field == "**oridef":
            fields[field] = cursor.block(voxels, field, cursor.word(), "u1")
        elif field.startswith("*") and not field.startswith("**"):
            cursor.text()  # Seeds, the origin and the like take no part in a solve.
        else:
            raise cursor.source.damaged(f"{field[:40]!r} stands where a keyword should")
    return fields


def _descriptor(cursor: _Cursor, is_old: bool) -> tuple[int, Callable[[np.ndarray], np.ndarray]]:
    text = cursor.word()
    name, _, convention = text.partition(":")
    if _SHORT_NAMES.get(name, name) not in _DESCRIPTORS or convention not in ("", "active", "passive"):
        raise cursor.source.refusal(f"gives orientations as {text[:40]}. jaxhom reads {', '.join(_DESCRIPTORS)}.")
    width, convert = _DESCRIPTORS[_SHORT_NAMES.get(name, name)]
    # Neper 4.10 and its format 2.2 exchanged the two words, and kept the meaning of the default.
    sign = -1 if convention == ("passive" if is_old else "active") else 1

    def quaternions(rows: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            turns = convert(rows) * [1, sign, sign, sign]
            return turns / np.hypot.reduce(turns, axis=1)[:, None]

    return width, quaternions


def _grains(source: Source, fields: dict[str, np.ndarray], shape: list[int]) -> Voxels:
    """The labels are the identifiers under *id, where **data counts the grains from 1."""
    data = fields["**data"]
    listed = min((len(fields[field]) for field in ("*id", "*ori", "*group") if field in fields), default=math.inf)
    if data.min() < 0 or data.max() > listed:
        raise source.damaged(f"its voxels run from {data.min()} to {data.max()}, and it lists {listed} cells")
    if "*id" in fields and (len(np.unique(fields["*id"])) < len(fields["*id"]) or not fields["*id"].all()):
        raise source.damaged("*id repeats a number, or gives a cell the 0 of a void")

    def labels(numbers: np.ndarray) -> np.ndarray:
        return np.insert(fields["*id"], 0, 0)[numbers] if "*id" in fields else numbers

    values, known = labels(data).reshape(shape, order="F"), (data > 0) & (fields.get("**oridef", 1) != 0)
    if "*ori" in fields and len(fields["*ori"]):
        numbers, quaternions = np.arange(1, len(fields["*ori"]) + 1), fields["*ori"]
    elif "**oridata" in fields and known.any():
        numbers, quaternions = grain_means(data[known], fields["**oridata"][known])
    else:
        return Voxels(values)
    if not np.isfinite(quaternions).all():
        raise source.damaged("an orientation is not finite")
    grains = labels(numbers).tolist()
    phases = dict(zip(grains, fields["*group"][numbers - 1].tolist(), strict=True)) if "*group" in fields else None
    return Voxels(values, orientations=dict(zip(grains, from_quaternions(quaternions), strict=True)), phases=phases)
