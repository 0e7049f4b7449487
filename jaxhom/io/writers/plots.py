"""Pictures of an image and of a stiffness. They use no pyplot, so they need no display and set no backend."""

from pathlib import Path
from typing import Any

import numpy as np

from jaxhom._base.files import PathLike, atomic
from jaxhom.io.image import Image
from jaxhom.io.writers.record import Record

SUFFIXES = (".png", ".svg", ".pdf")
_PLANES = ((0, 1, 2), (0, 2, 1), (1, 2, 0))
_MAX_COLORS = 20


def youngs_modulus(stiffness: np.ndarray, directions: np.ndarray) -> np.ndarray:
    """E(n) = 1 / (s . S s), for the unit stress s = n n along each of the unit `directions[..., 3]`."""
    x, y, z = np.moveaxis(directions, -1, 0)
    stress = np.stack([x * x, y * y, z * z, y * z, x * z, x * y], axis=-1)
    moduli, modes = np.linalg.eigh(stiffness)
    # The floor lets a singular tensor show no stiffness in the directions that carry no load.
    floor = max(1e-9 * moduli[-1], 1e-300)
    return 1 / np.sum((stress @ modes) ** 2 / np.maximum(moduli, floor), axis=-1)


def plot_youngs_modulus(path: Path, record: Record, overwrite: bool) -> None:
    """Young's modulus as a surface over all directions, and its sections with the three coordinate planes."""
    from matplotlib import cm, colors

    stiffness = np.array(record["stiffness"])
    polar, azimuth = np.meshgrid(np.linspace(0, np.pi, 61), np.linspace(0, 2 * np.pi, 121), indexing="ij")
    directions = np.stack([np.sin(polar) * np.cos(azimuth), np.sin(polar) * np.sin(azimuth), np.cos(polar)], axis=-1)
    modulus = youngs_modulus(stiffness, directions)
    low, high = modulus.min(), modulus.max()
    # A least range of 1 % keeps round-off from coloring an isotropic material.
    scale = cm.ScalarMappable(colors.Normalize(min(low, 0.99 * high), high), "viridis")

    figure = new_figure(14, 3.8)
    span = f"{low if low > 1e-6 * high else 0:.4g} to {high:.4g} {record.get('unit', '')}"
    figure.suptitle(f"Young's modulus by direction: {span.rstrip()}")
    figure.get_layout_engine().set(wspace=0.1)
    space = figure.add_subplot(1, 4, 1, projection="3d")
    surface = np.moveaxis(modulus[..., None] * directions, -1, 0)
    space.plot_surface(
        *surface,
        facecolors=scale.to_rgba(modulus),
        rstride=1,
        cstride=1,
        linewidth=0,
        shade=False,
        antialiased=False,
        rasterized=True,
    )
    for axis in "xyz":
        space.set(**{f"{axis}lim": (-high, high), f"{axis}ticks": []})
        getattr(space, f"set_{axis}label")(axis, labelpad=-10)
    space.set_box_aspect((1, 1, 1))
    figure.colorbar(scale, ax=space, location="left", shrink=0.8)

    angle = np.linspace(0, 2 * np.pi, 361)
    for place, (first, second, _) in enumerate(_PLANES, start=2):
        in_plane = np.outer(np.cos(angle), np.eye(3)[first]) + np.outer(np.sin(angle), np.eye(3)[second])
        section = figure.add_subplot(1, 4, place, projection="polar")
        section.plot(angle, youngs_modulus(stiffness, in_plane), linewidth=2)
        section.set_thetagrids([0, 90, 180, 270], ["xyz"[first], "xyz"[second], "", ""])
        section.set_rlim(0, 1.05 * high)
        section.set_rgrids([0.5 * high, high], [f"{0.5 * high:.3g}", f"{high:.3g}"], angle=45, color="gray")
    save(figure, path, overwrite)


def plot_slices(path: PathLike, image: Image, *, overwrite: bool = False) -> None:
    """Draw the three central slices of `image` to scale, as .png, .svg or .pdf."""
    from matplotlib import colormaps, colors

    cell, labels = image.cell, np.unique(image.cell)
    is_labelled = cell.dtype.kind != "f" and labels.size <= _MAX_COLORS
    style: dict[str, Any] = {"cmap": "gray", "vmin": labels[0], "vmax": labels[-1]}
    if is_labelled:
        palette = colormaps["tab10" if labels.size <= 10 else "tab20"](np.arange(labels.size))
        style = {"cmap": colors.ListedColormap(palette), "vmin": -0.5, "vmax": labels.size - 0.5}
    figure = new_figure(12, 4)
    panels = figure.subplots(1, 3)
    for panel, (first, second, normal) in zip(panels, _PLANES, strict=True):
        middle = cell.shape[normal] // 2
        values = cell.take(middle, normal).T
        picture = panel.imshow(
            np.searchsorted(labels, values) if is_labelled else values,
            origin="lower",
            extent=(0, cell.shape[first], 0, cell.shape[second]),
            aspect=image.spacing[second] / image.spacing[first],
            interpolation="nearest",
            **style,
        )
        panel.locator_params(integer=True)
        panel.set(xlabel="xyz"[first], ylabel="xyz"[second], title=f"{'xyz'[normal]} = {middle}")
    bar = figure.colorbar(picture, ax=panels, shrink=0.8, label="label" if is_labelled else "value")
    if is_labelled:
        bar.set_ticks(range(labels.size), labels=labels)
    save(figure, Path(path), overwrite)


def new_figure(width: float, height: float) -> Any:
    from matplotlib.figure import Figure

    return Figure((width, height), dpi=120, layout="constrained")


def save(figure: Any, path: Path, overwrite: bool) -> None:
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"Cannot draw into {path}. End the name in one of {' '.join(SUFFIXES)}.")
    with atomic(path, overwrite=overwrite) as partial:
        figure.savefig(partial)
