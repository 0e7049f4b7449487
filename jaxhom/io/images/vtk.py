"""VTK image data, as XML (.vti) or legacy (.vtk). The voxels are its cells, or its points for point data."""

import locale
import math
import mmap
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from jaxhom._base.optional import require
from jaxhom.io.images.source import Source, Voxels

_PIECE = re.compile(rb"""<Piece\s[^<>]{0,200}?\bExtent\s*=\s*["']([^"'<>]*)""")
_MAX_PIECES = 10**4
_LEGACY_WIDTHS = {b"bit": 0, b"char": 1, b"short": 2, b"int": 4, b"float": 4, b"double": 8, b"vtktypeint64": 8}


def _module(name: str, source: Source) -> Any:
    return require(f"vtkmodules.{name}", "io", f"Reading {source.path.name}")


def read_xml(source: Source) -> Voxels:
    reader = _module("vtkIOXML", source).vtkXMLImageDataReader()
    with source.path.open("rb") as stream:
        stream.seek(max(source.path.stat().st_size - 256, 0))
        if b"</VTKFile>" not in stream.read():
            raise source.damaged("it does not end in </VTKFile>")
    reader.SetFileName(str(source.path))
    with _errors_raised(source):
        reader.UpdateInformation()
    information, keys = reader.GetOutputInformation(0), _module("vtkCommonDataModel", source).vtkDataObject
    extent = information.Get(_module("vtkCommonExecutionModel", source).vtkStreamingDemandDrivenPipeline.WHOLE_EXTENT())
    points = [high - low + 1 for low, high in zip(extent[::2], extent[1::2], strict=True)]
    shapes, types = {}, {}
    for key, shape in ((keys.POINT_DATA_VECTOR(), points), (keys.CELL_DATA_VECTOR(), _cells(points))):
        fields = information.Get(key)
        for index in range(fields.GetNumberOfInformationObjects() if fields else 0):
            field = fields.GetInformationObject(index)
            if field.Get(keys.FIELD_NUMBER_OF_COMPONENTS()) == 1:
                name = field.Get(keys.FIELD_NAME())
                shapes[name], types[name] = shape, field.Get(keys.FIELD_ARRAY_TYPE())
    name = _choose(source, shapes)
    source.admit(shapes[name], _module("util.numpy_support", source).get_numpy_array_type(types[name]))
    _require_whole(source, extent, is_on_cells=shapes[name] != points)
    for selection in (reader.GetPointDataArraySelection(), reader.GetCellDataArraySelection()):
        selection.DisableAllArrays()
        selection.EnableArray(name)
    return _voxels(source, reader)


def _require_whole(source: Source, whole: Sequence[int], *, is_on_cells: bool) -> None:
    """VTK leaves whatever the pieces of a file do not cover as it finds it in memory."""
    with source.path.open("rb") as stream, mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ) as data:
        end = data.find(b"<AppendedData")
        found = _PIECE.findall(data, 0, end if end >= 0 else len(data))
    source.admit_count(len(found), _MAX_PIECES, "pieces")
    boxes = np.array([whole, *(extent.split() for extent in found)], int).reshape(-1, 3, 2)
    boxes[..., 1] += 1 if not is_on_cells else boxes[0, :, 0] == boxes[0, :, 1]
    boxes = boxes.clip(boxes[0, :, :1], boxes[0, :, 1:])
    # Between two faces of any pieces, one flag stands for all the voxels.
    faces = [np.unique(boxes[:, axis], return_inverse=True)[1].reshape(-1, 2) for axis in range(3)]
    covered = np.zeros([places.max() for places in faces], bool)
    for box in list(zip(*faces, strict=True))[1:]:
        covered[tuple(slice(*bounds) for bounds in box)] = True
    if not covered.all():
        raise source.incomplete(f"its pieces do not fill its WholeExtent, {' '.join(map(str, whole))}")


def read_legacy(source: Source) -> Voxels:
    reader = _module("vtkIOLegacy", source).vtkStructuredPointsReader()
    with source.path.open("rb") as stream:
        header = b"".join(stream.read(4096).lower().split(b"\n", 2)[2:])
    dimensions = re.search(rb"structured_points.*?dimensions\s+(\d+)\s+(\d+)\s+(\d+)", header, re.DOTALL)
    if not dimensions:
        raise source.refusal("is not a legacy VTK file of STRUCTURED_POINTS. Export it as image data (.vti).")
    points = [int(side) for side in dimensions.groups()]
    shape = _cells(points) if b"cell_data" in header else points
    scalars = re.search(rb"scalars\s+\S+\s+(?:unsigned_)?(\w+)", header)
    width = _LEGACY_WIDTHS.get(scalars[1], 1) if scalars else 1
    source.admit(shape, f"u{max(width, 1)}")
    counts = [int(count) for count in re.findall(rb"(?:cell|point)_data\s+(\d+)", header)]
    needed = max([math.prod(shape), *counts[:1]]) * (width if header.lstrip().startswith(b"binary") else 1)
    if source.path.stat().st_size < needed:
        raise source.damaged(f"{source.path.stat().st_size:,} bytes where the header needs {needed:,}")
    reader.SetFileName(str(source.path))
    reader.ReadAllScalarsOn()
    reader.ReadAllFieldsOn()
    return _voxels(source, reader)


def _cells(points: list[int]) -> list[int]:
    return [side - 1 if side != 1 else 1 for side in points]


def _choose(source: Source, shapes: dict[str, list[int]]) -> str:
    # DAMASK keeps initial conditions beside the labels, which it always calls "material".
    return "material" if source.dataset is None and "material" in shapes else source.choose(shapes)


def _voxels(source: Source, reader: Any) -> Voxels:
    with _errors_raised(source), _locale_kept():
        reader.Update()
    grid = reader.GetOutput()
    points, shapes, arrays = list(grid.GetDimensions()), {}, {}
    for data, shape in ((grid.GetPointData(), points), (grid.GetCellData(), _cells(points))):
        for array in map(data.GetArray, range(data.GetNumberOfArrays())):
            if array is not None and array.GetNumberOfComponents() == 1:
                shapes[array.GetName()], arrays[array.GetName()] = shape, array
    name = _choose(source, shapes)
    values = _module("util.numpy_support", source).vtk_to_numpy(arrays[name]).reshape(shapes[name], order="F")
    # A flat image may give its one layer no thickness.
    lengths = grid.GetSpacing()
    spacing = [length or (max(lengths) if side == 1 else 0) for length, side in zip(lengths, points, strict=True)]
    return Voxels(values.copy(), spacing)


@contextmanager
def _locale_kept() -> Iterator[None]:
    """The legacy reader of VTK 9.3 leaves the process in the C locale, where `open` takes any text for ASCII."""
    before = locale.setlocale(locale.LC_ALL)
    try:
        yield
    finally:
        locale.setlocale(locale.LC_ALL, before)


@contextmanager
def _errors_raised(source: Source) -> Iterator[None]:
    """VTK prints what goes wrong and carries on with the voxels it has; here that is an error."""
    core = _module("vtkCommonCore", source)
    window, verbosity = core.vtkOutputWindow.GetInstance(), core.vtkLogger.GetCurrentVerbosityCutoff()
    messages = core.vtkStringOutputWindow()
    core.vtkOutputWindow.SetInstance(messages)
    core.vtkLogger.SetStderrVerbosity(core.vtkLogger.VERBOSITY_OFF)
    try:
        yield
    finally:
        core.vtkLogger.SetStderrVerbosity(verbosity)
        core.vtkOutputWindow.SetInstance(window)
    if messages.GetOutput():
        first = messages.GetOutput().strip().split("\n\n")[0].split("\n", 1)[-1]
        raise source.damaged(re.sub(r"^\w+ \(\w+\): ", "", first))
