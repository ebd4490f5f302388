"""VTK's image data, as ``.vti`` or as legacy structured points, through VTK's own readers."""

import math
import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from .._backend.types import Floats
from ._axes import align
from ._libraries import library
from ._request import Request, reals, require_size

_KIND = re.compile(rb"""<VTKFile[^>]*?\stype=["'](\w+)|^DATASET\s+(\w+)""", re.I | re.M)
_COUNTS = re.compile(rb"^DIMENSIONS\s+(\d+)\s+(\d+)\s+(\d+)", re.I | re.M)
_EXTENT = re.compile(rb"""WholeExtent=["']""" + rb"\s*(-?\d+)" * 6)
_VALUES = re.compile(rb"^(?:[-+.\de \t\r]|nan|inf)+$", re.I | re.M)
_HEAD = 4096  # bytes


def matches(raw: bytes) -> bool:
    """Whether the file starts as VTK's legacy or XML formats do."""
    return raw[:14].lower() == b"# vtk datafile" or b"<VTKFile" in raw[:512]


def _module(name: str) -> Any:
    return library(f"vtkmodules.{name}", "vtk", "VTK image data", "vtk")


@contextmanager
def _refusing_damage() -> Iterator[None]:
    """Raise the errors that VTK only prints before it continues with the values it could read."""
    core = _module("vtkCommonCore")
    usual, window = core.vtkOutputWindow.GetInstance(), core.vtkStringOutputWindow()
    shown = core.vtkObject.GetGlobalWarningDisplay()
    core.vtkOutputWindow.SetInstance(window)
    core.vtkObject.SetGlobalWarningDisplay(1)
    try:
        yield
    finally:
        core.vtkOutputWindow.SetInstance(usual)
        core.vtkObject.SetGlobalWarningDisplay(shown)
    if message := window.GetOutput().strip():
        raise ValueError(f"it is damaged or cut short ({message.splitlines()[-1][-200:]})")


def _require_whole_text(raw: bytes, image: Any) -> None:
    """Refuse a legacy text file with too few values, which VTK would silently leave unset."""
    places = image.GetCellData(), image.GetPointData()
    arrays = [data.GetArray(i) for data in places for i in range(data.GetNumberOfArrays())]
    promised = sum(array.GetNumberOfValues() for array in arrays if array is not None)
    held = sum(len(line[0].split()) for line in _VALUES.finditer(raw))
    if held < promised:
        raise ValueError(f"it is damaged or cut short, with {held:,} of its {promised:,} values")


def _load(raw: bytes) -> Any:
    head = raw[:_HEAD]
    found = _KIND.search(head)
    kind = (found[1] or found[2]).decode() if found else "unknown"
    if kind.upper() not in ("IMAGEDATA", "STRUCTURED_POINTS"):
        raise ValueError(
            f"it is VTK data of the type {kind}, not image data. Resample it to an image, and "
            "save that as one .vti file"
        )
    if extent := _EXTENT.search(head):
        ends = list(map(int, extent.groups()))
        require_size(math.prod(max(b - a, 1) for a, b in zip(ends[::2], ends[1::2], strict=True)))
    elif counts := _COUNTS.search(head):
        require_size(math.prod(max(int(n) - 1, 1) for n in counts.groups()))
    if kind == "ImageData":
        reader = _module("vtkIOXML").vtkXMLImageDataReader()
    else:
        reader = _module("vtkIOLegacy").vtkStructuredPointsReader()
        reader.ReadAllScalarsOn()
        reader.ReadAllColorScalarsOn()
        reader.ReadAllFieldsOn()
    with tempfile.TemporaryDirectory() as folder, _refusing_damage():
        (path := Path(folder) / "grid").write_bytes(raw)
        reader.SetFileName(str(path))
        reader.Update()
    if re.search(rb"^ASCII\s", head, re.I | re.M):
        _require_whole_text(raw, reader.GetOutput())
    return reader.GetOutput()


def read(raw: bytes, request: Request) -> Floats:
    """Read an array on the cells or on the points, with NaN where VTK hides them."""
    image, to_numpy = _load(raw), _module("util.numpy_support").vtk_to_numpy
    points, model = np.array(image.GetDimensions()), _module("vtkCommonDataModel")
    flags = model.vtkDataSetAttributes
    places = (
        (image.GetCellData(), np.maximum(points - 1, 1), flags.HIDDENCELL),
        (image.GetPointData(), points, flags.HIDDENPOINT),
    )
    arrays = [
        (array, *place)
        for place in places
        for array in map(place[0].GetArray, range(place[0].GetNumberOfArrays()))
        if array is not None and array.GetName() not in ("vtkGhostType", "vtkValidPointMask")
    ]
    names = [entry[0].GetName() or "(no name)" for entry in arrays]
    array, data, counts, hidden = arrays[request.choose(names, "array")]
    if array.GetNumberOfComponents() > 1:
        raise ValueError(
            f"its array {array.GetName()} has {array.GetNumberOfComponents()} components. Save "
            "one of them as an array of its own"
        )
    values = reals(to_numpy(array)).copy()
    if data.HasArray("vtkGhostType"):
        values[to_numpy(data.GetArray("vtkGhostType")) & hidden != 0] = np.nan
    if data.HasArray("vtkValidPointMask"):
        values[to_numpy(data.GetArray("vtkValidPointMask")) == 0] = np.nan
    steps = np.reshape(image.GetDirectionMatrix().GetData(), (3, 3)) * image.GetSpacing()
    grid = align(values.reshape(counts[::-1]), steps, request)
    return request.reshape_grid(grid[0] if len(grid) == 1 else grid)
