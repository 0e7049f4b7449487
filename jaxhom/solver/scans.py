"""What a scan may bring that a generated cell does not: faces that do not match, and solid that nothing holds."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool

# A seam counts as a cut once it changes this much more than any two neighboring slices within, and this many voxels.
_SEAM_FACTOR, _LEAST_SEAM = 1.3, 0.005


class Seam(NamedTuple):
    """The share of voxels that differ `across` the two faces normal to `axis`, and between neighbors `within`."""

    axis: str
    across: float
    within: float


class LoadPaths(NamedTuple):
    """The `loose` share of the solid, the further share that hangs on by `edges` and corners, and the `cut` axes."""

    loose: float
    edges: float
    cut: str


def mismatched_faces(cell: np.ndarray) -> list[Seam]:
    """The axes along which the cell, of labels or fractions, is evidently not periodic."""
    cell = np.atleast_3d(cell >= 0.5 if cell.dtype.kind == "f" else cell)
    seams = []
    for axis, name in enumerate("xyz"):
        slices = np.moveaxis(cell, axis, 0)
        across, *within = (float(np.mean(slices[k] != slices[k - 1])) for k in range(len(slices)))
        if within and across > max(_SEAM_FACTOR * max(within), _LEAST_SEAM):
            seams.append(Seam(name, across, float(np.mean(within))))
    return seams


def load_paths(solid: Bool[np.ndarray, "x y z"], boundary: str = "periodic") -> LoadPaths:
    """A piece of solid carries load if it runs on through the cell's copies; with "affine", if it touches a face."""
    solid = np.atleast_3d(solid)
    total = int(np.count_nonzero(solid))
    if solid.size == 1:
        return LoadPaths(0.0, 0.0, "" if total else "xyz")
    by_faces, cut = _bearing(solid, boundary, 1)
    by_corners = _bearing(solid, boundary, 3)[0]
    return LoadPaths((total - by_corners) / max(total, 1), (by_corners - by_faces) / max(total, 1), cut)


def _bearing(solid: np.ndarray, boundary: str, connectivity: int) -> tuple[int, str]:
    """How many voxels carry load, and the axes that no piece crosses."""
    from scipy import ndimage

    axes = [axis for axis in range(3) if solid.shape[axis] > 1]
    # A periodic cell gets a copy of its first slices, through which pieces find their continuations.
    copied = np.pad(solid, [(0, int(n > 1 and boundary == "periodic")) for n in solid.shape], mode="wrap")
    pieces, count = ndimage.label(copied, ndimage.generate_binary_structure(3, connectivity))
    faces = {axis: pieces.take([0, -1], axis).swapaxes(0, axis).reshape(2, -1) for axis in axes}
    crosses = np.zeros((count + 1, 3), bool)
    if boundary == "periodic":
        crosses = _windings(count, faces)
    else:
        for axis, (first, last) in faces.items():
            crosses[np.intersect1d(first, last), axis] = True
    crosses[0] = False
    bearing = np.asarray(crosses.any(1))
    if boundary == "affine":
        bearing[np.concatenate([pair.ravel() for pair in faces.values()])] = True
    sizes = np.bincount(pieces[tuple(map(slice, solid.shape))].ravel(), minlength=count + 1)
    return int(sizes[1:][bearing[1:]].sum()), "".join("xyz"[axis] for axis in axes if not crosses[:, axis].any())


def _windings(count: int, faces: dict[int, np.ndarray]) -> Bool[np.ndarray, "pieces 3"]:
    """The axes along which each piece is joined to a copy of itself."""
    links: dict[int, list[tuple[int, np.ndarray]]] = defaultdict(list)
    for axis, pairs in faces.items():
        step = np.eye(3, dtype=int)[axis]
        for first, last in np.unique(pairs[:, pairs[0] > 0], axis=1).T.tolist():
            links[last].append((first, step))
            links[first].append((last, -step))
    crosses, copies = np.zeros((count + 1, 3), bool), {}
    for start in links:
        if start in copies:
            continue
        copies[start], joined, winds = np.zeros(3, int), [start], np.zeros(3, bool)
        for piece in joined:
            for other, step in links[piece]:
                if other not in copies:
                    copies[other] = copies[piece] + step
                    joined.append(other)
                winds |= copies[other] != copies[piece] + step
        crosses[joined] = winds
    return crosses
