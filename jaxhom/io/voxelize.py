"""The inside of a closed surface of triangles on a voxel grid, found along rays parallel to z."""

from collections.abc import Iterator, Sequence

import numpy as np

# A smooth voxel has this many rays a side; along each ray its share is exact.
_RAYS = 4
_SLAB = 2**20


def crossings_needed(corners: np.ndarray, shape: Sequence[int], *, smooth: bool) -> float:
    """About how many points of the surface `voxelize` visits."""
    flat = corners[..., :2] * (_RAYS if smooth else 1)
    size = np.multiply(shape[:2], _RAYS if smooth else 1)
    (ux, uy), (vx, vy) = (flat[:, 1] - flat[:, 0]).T, (flat[:, 2] - flat[:, 0]).T
    width, height = np.ptp(flat.clip(0, size), axis=1).T
    return float(np.sum(np.minimum(abs(ux * vy - uy * vx) / 2, width * height) + width))


def voxelize(corners: np.ndarray, shape: Sequence[int], *, smooth: bool, oriented: bool) -> np.ndarray:
    """1 where a voxel's center is inside the surface `corners[triangle, corner, axis]`, or the share that is inside.

    Lengths are in voxels. If the triangles are `oriented` alike, shells that overlap make one solid; otherwise a ray
    is inside after an odd number of crossings.
    """
    rays, (nx, ny, nz) = _RAYS if smooth else 1, shape
    # Ray (i, j) now runs through the point (i, j).
    corners = corners * [rays, rays, 1] - [0.5, 0.5, 0]
    first, stop = (np.ceil(x).clip(0, nx * rays).astype(int) for x in (corners[..., 0].min(1), corners[..., 0].max(1)))
    cell = np.zeros(shape, np.float32 if smooth else np.uint8)
    per_layer = max(ny * (nz + 2), crossings_needed(corners, (nx * rays, ny * rays), smooth=False) / nx)
    layers = max(int(_SLAB / per_layer), 1)
    for start, members in _slabs(first, stop, layers * rays):
        count = min(layers, nx - start // rays)
        rows = first[members].clip(start), stop[members].clip(None, start + count * rays)
        i, j, z, sign = _crossings(corners[members], *rows, ny * rays)
        order = np.lexsort((z, j, i))
        # Every ray leaves as often as it enters, so one running sum serves them all.
        inside = np.cumsum(sign[order]) != 0 if oriented else np.arange(1, len(order) + 1) % 2 == 1
        jump, z = np.diff(inside.astype(int), prepend=0), z[order].clip(0, nz)
        column = (((i[order] - start) // rays) * ny + j[order] // rays) * (nz + 2)
        below = np.floor(z) if smooth else np.ceil(z - 0.5)
        share, place = (z - below) * smooth, column + below.astype(int)
        steps = np.bincount(np.r_[place, place + 1], np.r_[jump * (1 - share), jump * share], count * ny * (nz + 2))
        filled = np.cumsum(steps.reshape(count, ny, nz + 2), axis=2)[..., :nz] / rays**2
        cell[start // rays : start // rays + count] = filled.round(6).clip(0, 1)
    return cell


def _spread(starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Every whole number in each of the ranges, after the index of its range."""
    counts = np.maximum(stops - starts, 0)
    owners = np.repeat(np.arange(len(counts)), counts)
    return owners, np.arange(len(owners)) - (np.cumsum(counts) - counts - starts)[owners]


def _slabs(first: np.ndarray, stop: np.ndarray, rows: int) -> Iterator[tuple[int, np.ndarray]]:
    """The first row of each slab of `rows` rows, with the triangles that reach into it."""
    members, slabs = _spread(first // rows, np.where(stop > first, -(-stop // rows), 0))
    order = np.argsort(slabs, kind="stable")
    numbers, starts = np.unique(slabs[order], return_index=True)
    return zip((numbers * rows).tolist(), np.split(members[order], starts[1:]), strict=False)


def _crossings(corners: np.ndarray, first: np.ndarray, stop: np.ndarray, width: int) -> tuple[np.ndarray, ...]:
    """Where the rays of the rows `first` to `stop` meet each triangle: i, j, z, and +1 or -1 for the side.

    An edge is always computed from its end of lower x, and every range is half open. So a ray through an edge or a
    corner meets exactly one of the triangles that share it.
    """
    order = np.argsort(corners[..., 0], axis=1, kind="stable")
    owner, i = _spread(first, stop)
    a, b, c = np.take_along_axis(corners, order[..., None], axis=1)[owner].swapaxes(0, 1)

    def on_edge(start: np.ndarray, end: np.ndarray) -> np.ndarray:
        return start[:, 1:] + ((i - start[:, 0]) / (end[:, 0] - start[:, 0]))[:, None] * (end - start)[:, 1:]

    before = (i < b[:, 0])[:, None]
    (y0, z0), (y1, z1) = on_edge(a, c).T, on_edge(np.where(before, a, b), np.where(before, b, c)).T
    row, j = _spread(*(np.ceil(y).clip(0, width).astype(int) for y in (np.minimum(y0, y1), np.maximum(y0, y1))))
    z = z0[row] + (j - y0[row]) / (y1 - y0)[row] * (z1 - z0)[row]
    is_even = (order[:, 1] - order[:, 0]) % 3 == 1
    return i[row], j, z, np.where(is_even[owner] == (y1 > y0), 1, -1)[row]
