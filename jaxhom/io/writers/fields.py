"""Local fields as VTK image data (.vti), for ParaView."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxhom._base.files import PathLike, atomic, refuse_overwrite
from jaxhom._base.optional import require
from jaxhom.io.image import Image
from jaxhom.materials.voigt import STRAIN

# VTK takes six components for a symmetric tensor in this order, with tensor shear.
_COMPONENTS = {"XX": 0, "YY": 1, "ZZ": 2, "XY": 5, "YZ": 3, "XZ": 4}
_TENSOR_SHEAR = np.array([1, 1, 1, 0.5, 0.5, 0.5], np.float32)


def _module(name: str) -> Any:
    return require(f"vtkmodules.{name}", "io", "Writing fields")


def check_fields_target(path: Path, *, overwrite: bool) -> None:
    """Raise if `write_fields` would refuse `path`, which is worth knowing before a long solve."""
    if path.suffix.lower() != ".vti":
        raise ValueError(f"Cannot write fields to {path}. End the name in .vti.")
    refuse_overwrite(path, overwrite)
    _module("vtkIOXML")


def write_fields(path: PathLike, solution: Any, image: Image, *, overwrite: bool = False) -> None:
    """Write the `solution` that `jh.solve` found on `image`, which is `jh.io.Image(cell, spacing)`.

    The cells hold `material`, `strain`, `stress` and `von_mises`; the points hold `displacement`. Tensors are in
    VTK's order XX, YY, ZZ, XY, YZ, XZ, and their shear strains are half the engineering ones. Of `jh.simulate` with
    `fields` it writes the last step that converged, with the internal variables; at finite strain the tensors are
    `deformation` and `stress`, with nine entries row by row.
    """
    path, shape, state = Path(path), image.cell.shape, {}
    check_fields_target(path, overwrite=overwrite)
    if hasattr(solution, "failed_step"):
        solution = _last_step(solution)
        state = solution.state
    if (*np.shape(solution.von_mises), 1)[:3] != shape or np.ndim(solution.von_mises) > 3:
        raise ValueError(f"The fields have shape {np.shape(solution.von_mises)} but the image has {shape}.")
    if not solution.converged:
        raise ValueError(f"The solve did not converge, and {path} has no place to say so. Raise max_iter.")
    fields = {
        "strain" if np.ndim(solution.mean_strain) == 1 else "deformation": solution.strain,
        "stress": solution.stress,
    }
    cells = {name: _in_order(name, values) for name, values in (fields | state).items()}
    cells = {"material": image.cell[..., None], **cells, "von_mises": np.asarray(solution.von_mises)}
    grid = _module("vtkCommonDataModel").vtkImageData()
    grid.SetDimensions(*(side + 1 for side in shape))
    grid.SetSpacing(*image.spacing)
    for name, values in cells.items():
        grid.GetCellData().AddArray(_vtk_array(name, values.reshape(*shape, -1)))
    grid.GetPointData().SetVectors(_vtk_array("displacement", _at_every_corner(solution, image)))
    writer = _module("vtkIOXML").vtkXMLImageDataWriter()
    writer.SetInputData(grid)
    with atomic(path, overwrite=overwrite) as partial:
        partial.touch()  # Python's error for an unwritable folder says more than VTK's.
        writer.SetFileName(str(partial))
        if not writer.Write() or writer.GetErrorCode():
            raise OSError(f"Could not write {path}. Is the disk full?")


def _last_step(test: Any) -> Any:
    if test.von_mises is None or test.failed_step == 0:
        raise ValueError('The simulation has no fields. Run it with fields="last", and to a step that converges.')
    step = -1 if test.converged else int(test.failed_step) - 1
    names = ("strain", "stress", "von_mises", "displacement", "state") * (np.ndim(test.von_mises) == 4)
    last = {name: jax.tree.map(lambda values: values[step], getattr(test, name)) for name in (*names, "mean_strain")}
    return test._replace(converged=True, **last)


def _in_order(name: str, values: Any) -> np.ndarray:
    values = np.asarray(values)
    if values.shape[3:] != (6,) or not name.endswith(("strain", "stress")):
        return values
    return (values * _TENSOR_SHEAR if name.endswith("strain") else values)[..., list(_COMPONENTS.values())]


def _at_every_corner(solution: Any, image: Image) -> np.ndarray:
    """The displacement with its three far faces: each is the near face, moved by the mean strain over the cell."""
    mean = np.asarray(solution.mean_strain)
    gradient = mean.T - np.eye(3, dtype=mean.dtype) if mean.ndim == 2 else (mean * _TENSOR_SHEAR)[STRAIN.argmax(0)]
    displacement = np.asarray(solution.displacement).reshape(*image.cell.shape, 3)
    for axis, (side, length) in enumerate(zip(image.cell.shape, image.spacing, strict=True)):
        displacement = np.concatenate(
            [displacement, displacement.take([0], axis) + gradient[axis] * side * length], axis
        )
    return displacement


def _vtk_array(name: str, values: np.ndarray) -> Any:
    array = _module("util.numpy_support").numpy_to_vtk(values.swapaxes(0, 2).reshape(-1, values.shape[-1]), deep=True)
    array.SetName(name)
    if values.shape[-1] == len(_COMPONENTS) and name.endswith(("strain", "stress")):
        for index, component in enumerate(_COMPONENTS):
            array.SetComponentName(index, component)
    return array
