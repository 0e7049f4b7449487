"""DREAM.3D 7 and 8: the grains in `FeatureIds`, with their orientations and phases.

Its orientations take the sample's axes to the crystal's. Euler angles are Bunge's, in radians. A quaternion is
(x, y, z, w), and by Hamilton's product it is the inverse of the crystal's rotation.
"""

from typing import Any

import numpy as np

from jaxhom.io.images import hdf5
from jaxhom.io.images.source import Source, Voxels
from jaxhom.io.orientations import bunge_quaternions, from_quaternions, grain_means

_GRAINS = ("featureids", "grainids")
_OF_GRAINS = {"AvgEulerAngles": 3, "EulerAngles": 3, "AvgQuats": 4}
_OF_VOXELS = {"EulerAngles": 3, "Quats": 4}
# EBSD files mark a point that was not indexed with angles of 4 pi.
_UNINDEXED = 4 * np.pi


def read(source: Source) -> Voxels:
    with hdf5.opened(source) as (file, shapes):
        images = {name: shape for name, shape in shapes.items() if len(shape) == 3}
        grains = {name: shape for name, shape in images.items() if _is_grains(name)}
        name = source.choose(grains if grains and source.dataset is None else shapes)
        voxels = hdf5.read_image(source, file[name], shapes[name])
        if not _is_grains(name) or voxels.values.dtype.kind == "f":
            return voxels
        labels, cells = voxels.values.T.ravel(), file[name].parent
        found = _from_grain_data(source, cells, labels) or _from_voxel_data(source, cells, labels)
        if found is None:
            return voxels
        numbers, quaternions = found
        orientations = dict(zip(numbers.tolist(), from_quaternions(quaternions), strict=True))
        return voxels._replace(orientations=orientations, phases=_phases(source, cells, labels, numbers))


def _is_grains(name: str) -> bool:
    return name.rpartition("/")[2].replace(" ", "").casefold() in _GRAINS


def _grain_array(cells: Any, name: str, width: int, labels: np.ndarray) -> Any:
    """The array `name` with a row for each grain, from a group beside that of the voxels."""
    arrays = [group.get(name) for group in cells.parent.values() if hasattr(group, "keys")]
    fitting = [a for a in arrays if getattr(a, "shape", ())[1:] == (width,) and len(a) > labels.max()]
    # The grains' parents, where twins were merged, have such arrays too, but fewer rows.
    return max(fitting, key=len, default=None)


def _voxel_array(source: Source, cells: Any, name: str, width: int, labels: np.ndarray) -> np.ndarray | None:
    array = cells.get(name)
    if getattr(array, "size", 0) != labels.size * width:
        return None
    return hdf5.stored_values(source, array).reshape(-1, width)


def _from_grain_data(source: Source, cells: Any, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    for name, width in _OF_GRAINS.items():
        array, numbers = _grain_array(cells, name, width, labels), np.unique(labels[labels > 0])
        if array is not None and numbers.size:
            quaternions, known = _quaternions(source, hdf5.stored_values(source, array)[numbers])
            return (numbers[known], quaternions[known]) if known.any() else None
    return None


def _from_voxel_data(source: Source, cells: Any, labels: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    for name, width in _OF_VOXELS.items():
        if (array := _voxel_array(source, cells, name, width, labels)) is not None:
            quaternions, known = _quaternions(source, array)
            known &= labels > 0
            return grain_means(labels[known], quaternions[known]) if known.any() else None
    return None


def _quaternions(source: Source, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The crystals' rotations, scalar first, and whether each is one."""
    known = np.isfinite(rows).all(1)
    rows = np.where(known[:, None], rows, 0)
    if rows.shape[1] == 4:
        return rows[:, [3, 0, 1, 2]] * [1.0, -1, -1, -1], known & (abs(np.linalg.norm(rows, axis=1) - 1) < 1e-3)
    if abs(rows).max() > _UNINDEXED + 0.01:
        raise source.refusal(
            f"has Euler angles up to {abs(rows).max():g}, which cannot be radians as DREAM.3D takes them. "
            "Convert them with its filter Convert Angles to Degrees or Radians."
        )
    return bunge_quaternions(rows), known & np.any(abs(rows - _UNINDEXED) > 0.01, axis=1)


def _phases(source: Source, cells: Any, labels: np.ndarray, numbers: np.ndarray) -> dict[int, int] | None:
    if (array := _grain_array(cells, "Phases", 1, labels)) is not None:
        return dict(zip(numbers.tolist(), hdf5.stored_values(source, array)[numbers, 0].tolist(), strict=True))
    if (array := _voxel_array(source, cells, "Phases", 1, labels)) is None:
        return None
    width = int(array.max()) + 1
    pairs, counts = np.unique(labels.astype(np.int64) * width + array[:, 0].clip(0), return_counts=True)
    # In this order, a grain's most common phase comes last and stays.
    most_common = dict(divmod(pair, width) for pair in pairs[np.argsort(counts, kind="stable")].astype(int).tolist())
    return {number: most_common[number] for number in numbers.tolist()}
