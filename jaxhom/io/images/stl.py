"""A closed STL surface, binary or ASCII, cut into voxels: label 1 inside and 0 outside."""

import re

import numpy as np

from jaxhom._base.text import decode
from jaxhom.io.images.source import Source, Voxels
from jaxhom.io.voxelize import crossings_needed, voxelize

_RECORD = np.dtype([("normal", "<f4", 3), ("corners", "<f4", (3, 3)), ("attribute", "<u2")])
_HEADER = 84
_MAX_BYTES = 2**30
_MAX_CROSSINGS = 5 * 10**8
_DEFAULT_SIDE = 64
# Corners nearer than this share of the surface's size are one corner.
_WELD = 1e-6


def read(source: Source) -> Voxels:
    corners = _triangles(source)
    if not corners.size or not np.isfinite(corners).all():
        raise source.damaged("it holds no triangles, or corners that are not finite")
    corners, is_oriented = _closed(source, corners)
    low, spacing, shape = _grid(source, corners.min((0, 1)), corners.max((0, 1)))
    source.admit(shape, np.float32 if source.smooth else np.uint8)
    corners = (corners - low) / spacing
    needed = crossings_needed(corners, shape, smooth=source.smooth)
    source.admit_count(needed, _MAX_CROSSINGS, "crossings with the grid's rays", "Use fewer voxels.")
    values = voxelize(corners, shape, smooth=source.smooth, oriented=is_oriented)
    if not values.any():
        raise source.refusal("encloses no voxel. Use more voxels (--shape), --smooth, or a --box that holds it.")
    return Voxels(values, spacing.tolist())


def _triangles(source: Source) -> np.ndarray:
    """The corners [triangle, corner, axis]."""
    source.admit_count(source.path.stat().st_size, _MAX_BYTES, "bytes", "Export it with fewer triangles.")
    data = source.path.read_bytes()
    count = int.from_bytes(data[_HEADER - 4 : _HEADER], "little")
    # Some binary files begin with "solid" too, so their length decides.
    needed = _HEADER + count * _RECORD.itemsize
    if len(data) >= needed and not data[needed:].strip(b"\0 \r\n\x1a"):
        with np.errstate(invalid="ignore"):
            return np.frombuffer(data, _RECORD, count, _HEADER)["corners"].astype(float)
    text = decode(data).lower()
    if not text.lstrip().startswith("solid") or "endsolid" not in text[-1000:]:
        raise source.damaged(f"it is not text from solid to endsolid, and not the {needed:,} bytes of a binary STL")
    # The name of a solid may hold any word.
    text = re.sub(r"solid(?:(?!facet\s+normal)[^\n])*+", "", text).replace(",", ".")
    rows = re.findall(r"vertex\s++(\S++)\s++(\S++)\s++(\S++)", text)
    if len(rows) != 3 * text.count("endloop"):
        raise source.damaged("a facet does not have three vertices")
    return np.array(rows, float).reshape(-1, 3, 3)


def _closed(source: Source, corners: np.ndarray) -> tuple[np.ndarray, bool]:
    """The triangles with near corners joined, and whether neighbors agree on which side is outside."""
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components
    from scipy.spatial import KDTree

    flat = corners.reshape(-1, 3)
    reach = _WELD * max(np.ptp(flat, axis=0).max(), np.finfo(float).tiny)
    # One number for each corner's place on a fine grid joins the equal ones, and the tree the few that are left.
    steps = np.rint((flat - flat.min(0)) / reach).astype(np.int64)
    _, first, faces = np.unique(steps @ [1 << 40, 1 << 20, 1], return_index=True, return_inverse=True)
    points, faces = flat[first], faces.reshape(-1, 3)
    edges, counts, turns = _edges(faces)
    if np.any(counts % 2):
        loose = np.unique(edges[counts % 2 == 1])
        pairs = loose[KDTree(points[loose]).query_pairs(2 * reach, output_type="ndarray")]
        groups = connected_components(coo_array((np.ones(len(pairs)), pairs.T), (len(points),) * 2))[1]
        faces = np.unique(groups, return_index=True)[1][groups][faces]
        edges, counts, turns = _edges(faces)
    if np.any(counts % 2):
        place = ", ".join(f"{x:g}" for x in points[edges[counts % 2 == 1][0]].mean(0))
        raise source.refusal(
            f"is not a closed surface: {np.count_nonzero(counts % 2)} edges border a hole, the first near ({place}). "
            "Close it with a mesh repair tool, or export the solid again."
        )
    return points[faces], not turns.any()


def _edges(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each edge's two points, its number of triangles, and how many more of them run along it than against it."""
    starts, ends = faces.ravel(), np.roll(faces, -1, axis=1).ravel()
    starts, ends, size = starts[starts != ends], ends[starts != ends], int(faces.max()) + 1
    keys = np.minimum(starts, ends).astype(np.int64) * size + np.maximum(starts, ends)
    keys, index, counts = np.unique(keys, return_inverse=True, return_counts=True)
    return np.stack(np.divmod(keys, size), axis=1), counts, np.bincount(index, np.sign(ends - starts))


def _grid(source: Source, low: np.ndarray, high: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[int]]:
    """The cell's lower corner, its spacing and its shape. The voxels fill the box exactly, so that it can repeat."""
    if source.box is not None:
        box = np.array(source.box, float)
        if box.shape != (3, 2) or not np.all(np.isfinite(box) & (box[:, :1] < box[:, 1:])):
            raise source.refusal("needs a box with a start and a larger stop along x, y and z: --box 0:10,0:10,0:5.")
        low, high = box.T
    extent, shape = high - low, np.array(source.shape or (_DEFAULT_SIDE,), float)
    spacing = np.array(1.0 if source.spacing is None else source.spacing, float)
    if shape.shape not in ((1,), (3,)) or not np.all((shape >= 1) & (shape % 1 == 0)):
        raise source.refusal(f"cannot be cut into {source.shape} voxels. Give one or three whole numbers with --shape.")
    if spacing.shape not in ((), (3,)) or not np.all((spacing > 0) & np.isfinite(spacing)):
        raise source.refusal(f"cannot have the spacing {source.spacing}. Give one or three positive lengths.")
    if not np.all(extent > 0):
        raise source.refusal("is flat, and encloses nothing.")
    if source.spacing is not None and source.shape is not None:
        if source.box is not None:
            raise source.refusal("takes two of --shape, --spacing and --box; they fix the third.")
        low, extent = (low + high - shape * spacing) / 2, np.broadcast_to(shape * spacing, 3)
    elif source.spacing is not None:
        shape = extent / spacing
    elif shape.size == 1:
        shape = shape * extent / extent.max()
    counts = [int(side) for side in np.broadcast_to(np.rint(shape).clip(1, 1e18), 3)]
    return low, extent / counts, counts
