"""Draw one cell of each generator: the gallery of docs/cells.md."""

import argparse
from pathlib import Path

import jax
import numpy as np
from matplotlib import colormaps
from matplotlib.figure import Figure
from scipy import ndimage

from jaxhom import geometry

KEY, CUBE, PIXELS = jax.random.key(0), (64, 64, 64), 280
# Matrix, particles, coating, voids.
COLORS = np.array([[0.87, 0.87, 0.87], [0.3, 0.55, 0.82], [0.96, 0.65, 0.2], [0.1, 0.1, 0.1]])


def solid(cell: jax.Array, colors: np.ndarray = COLORS[1]) -> np.ndarray:
    """A shaded view of where `cell` is above one half, with one color or one per voxel."""
    filled = np.pad(np.asarray(cell, np.float32), 2)
    toward = np.array([0.75, -0.45, 0.48]) / np.linalg.norm([0.75, -0.45, 0.48])
    right = np.cross([0, 0, 1], toward) / np.hypot(*toward[:2])
    up, half = np.cross(toward, right), np.linalg.norm(filled.shape) / 2
    across = np.linspace(-half, half, PIXELS)
    screen = (np.array(filled.shape) - 1) / 2 + across[:, None] * right - across[:, None, None] * up

    def at(field: np.ndarray, points: np.ndarray) -> np.ndarray:
        return ndimage.map_coordinates(field, points.T, order=1)

    depth = np.full((PIXELS, PIXELS), np.nan)
    for step in np.arange(half, -half, -0.5):
        open_ = np.isnan(depth)
        depth[open_] = np.where(at(filled, screen[open_] + step * toward) > 0.5, step, np.nan)
    hit = ~np.isnan(depth)
    points = screen[hit] + depth[hit, None] * toward
    normal = -np.stack([at(slope, points) for slope in np.gradient(ndimage.gaussian_filter(filled, 0.8))], axis=1)
    light = normal @ (0.7 * toward + 0.6 * up - 0.35 * right) / np.linalg.norm(normal, axis=1)
    shade = (0.45 + 0.65 * light.clip(0)) * (0.85 + 0.3 * depth[hit] / half)
    voxel = np.round(points - 2 - 0.5 * toward).astype(int).clip(0, np.array(cell.shape) - 1)
    image = np.ones((PIXELS, PIXELS, 3))
    image[hit] = shade[:, None] * np.broadcast_to(colors, (*cell.shape, 3))[*voxel.T]
    return image.clip(0, 1)


def section(labels: jax.Array) -> np.ndarray:
    return np.pad(COLORS[np.asarray(labels)], [(16, 16), (16, 16), (0, 0)], constant_values=1)


def pictures() -> dict[str, np.ndarray]:
    more = {"coating": 0.015, "voids": 0.02}
    weave = geometry.plain_weave((96, 96, 24), 0.5, smooth=True)
    along = np.abs(np.asarray(weave.rotations)[..., :2, 0])
    planar = geometry.short_fibers(KEY, CUBE, 0.1, 0.03, orientation=[0.2, 0.75, 0.05], smooth=True)
    mixed = geometry.ellipsoids(KEY, CUBE, 0.2, 0.07, 2.5, size_spread=0.3, smooth=True)
    nodes = [(0.5, 0.5, 0.5), (0, 0, 0.5), (1, 1, 0.5), (0.5, 0, 0), (0.5, 1, 1), (0, 0.5, 1), (1, 0.5, 0)]
    own = geometry.lattice(CUBE, 0.06, nodes=nodes, struts=[(0, end) for end in range(1, 7)], smooth=True)
    full = np.ones(CUBE)
    return {
        "fiber": section(geometry.fiber((200, 200), 0.5)),
        "hexagonal, coating and voids": section(geometry.hexagonal((127, 220), 0.6, **more)),
        "fibers, coating and voids": section(geometry.fibers(KEY, (200, 200), 0.5, 0.08, gap=0.02, **more)),
        "laminate": solid(full, COLORS[np.asarray(geometry.laminate(CUBE, [0.5, 0.3, 0.2], axis=2))]),
        "voronoi": solid(full, np.array(colormaps["tab20"].colors)[np.asarray(geometry.voronoi(KEY, CUBE, 60)) % 20]),
        "spheres": solid(geometry.spheres(KEY, CUBE, 0.2, smooth=True)),
        "ellipsoids, size_spread": solid(mixed),
        "short_fibers, orientation": solid(planar),
        "random_field": solid(geometry.random_field(KEY, CUBE, 0.4, smooth=True)),
        "plain_weave": solid(weave.cell, COLORS[1 + along.argmax(axis=-1)]),
        **{
            f"lattice, {topology}": solid(geometry.lattice(CUBE, 0.1, topology, smooth=True))
            for topology in ("cubic", "bcc", "octet", "kelvin")
        },
        "lattice, nodes and struts": solid(own),
        "gyroid": solid(geometry.gyroid(CUBE, 0.3, smooth=True)),
        "gyroid, sheet": solid(geometry.gyroid(CUBE, 0.2, sheet=True, smooth=True)),
        **{
            f"minimal_surface, {surface}{' sheet' * sheet}": solid(
                geometry.minimal_surface(CUBE, 0.25, surface, sheet=sheet, smooth=True)
            )
            for surface, sheet in [("primitive", True), ("diamond", False), ("iwp", False)]
        },
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--out", type=Path, default=Path("results"), help="the folder for the figure")
    folder = parser.parse_args().out
    figure = Figure(figsize=(11, 9.2), layout="constrained")
    for panel, (title, image) in zip(figure.subplots(4, 5).ravel(), pictures().items(), strict=True):
        panel.imshow(image)
        panel.set_title(title, fontsize=9)
        panel.set_axis_off()
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / "cell_gallery.png", dpi=100)
