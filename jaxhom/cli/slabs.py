"""A cell of which each process reads one slab, and what the processes must pool to know about the whole."""

from dataclasses import replace
from typing import Any

import numpy as np

from jaxhom.cli import images
from jaxhom.cli.processes import Team
from jaxhom.io import Image
from jaxhom.io.image import checked_levels, otsu_histogram, otsu_split, thresholded
from jaxhom.io.images.source import Source
from jaxhom.io.volumes import Volume, open_volume
from jaxhom.solver.devices.slabs import slabs_for

UNCHECKED = (
    "No process holds the whole image, so its faces, its loose solid and the effect of a threshold were not checked. "
    "jaxhom info checks the first two; a scan mostly wants --boundary mirror."
)


def refuse(**options: Any) -> None:
    """Raise for any of these options that is set."""
    if flags := [f"--{name.replace('_', '-')}" for name, value in options.items() if value]:
        mirror = " --boundary mirror takes the place of --mirror." * ("--mirror" in flags)
        raise ValueError(
            f"Several processes cannot serve {' or '.join(flags)}, since none holds the whole image. "
            f"One process can, also with --devices.{mirror}"
        )


def shared_cell(
    team: Team, source: Source, crop: str | None, threshold: str | None, boundary: str
) -> tuple[Volume, Image]:
    """The cell; and an image with one voxel of each of its labels, or of its least and greatest fraction."""
    volume = team.made(lambda: open_volume(replace(source, max_bytes=source.max_bytes * team.size)))
    if crop is not None:
        volume = volume.crop(images.crop_bounds(crop))
    team.require_same(images=repr((volume.bounds, volume.dtype, volume.strides, volume.spacing, threshold, boundary)))
    own = team.made(lambda: volume[_own_window(team, volume, boundary)])
    lows, highs, whole = zip(*filter(None, team.each(lambda: _extremes(own, source))), strict=True)
    low, high = min(lows), max(highs)
    is_whole = all(whole) and -(2**31) <= low <= high < 2**31
    if is_whole and own.dtype.kind == "f":
        volume, own = replace(volume, dtype=np.dtype(np.int32)), own.astype(np.int32)

    if threshold is not None:

        def otsu() -> float:
            counts, edges = otsu_histogram(own, low, high)
            return otsu_split(np.sum(team.each(counts.tolist), 0), edges)

        levels = checked_levels(images.threshold_levels(threshold, otsu), low, high)
        volume, own = volume.threshold(levels), thresholded(own, levels)
    elif own.dtype.kind == "f" and 0 <= low <= high <= 1:
        return volume, Image(np.array([[low, high]]))
    elif not is_whole:
        raise source.refusal(
            f"has values from {low:g} to {high:g}, which are neither labels nor fractions. "
            "Segment it with --threshold VALUE or --threshold otsu."
        )
    return volume, Image(np.array([sorted(set().union(*team.each(np.unique(own).tolist)))]))


def _own_window(team: Team, volume: Volume, boundary: str) -> tuple[slice, ...]:
    """The planes that the solver will give to this process's devices."""
    slabs = slabs_for(team.mesh, volume, boundary)
    if slabs is None:
        raise ValueError("The cell is a single voxel, which several processes cannot share.")
    places = [k for k, device in enumerate(slabs.mesh.devices) if device.process_index == team.rank]
    return *[slice(None)] * slabs.axis, slice(places[0] * slabs.depth, (places[-1] + 1) * slabs.depth)


def _extremes(values: np.ndarray, source: Source) -> tuple[float, float, bool] | None:
    """The least and the greatest value, and whether all are whole numbers."""
    if values.size == 0:
        return None
    if not np.isfinite(values).all():
        raise source.refusal("has NaN or infinite voxels. Give them a value.")
    return values.min().item(), values.max().item(), values.dtype.kind != "f" or bool((values == np.rint(values)).all())
