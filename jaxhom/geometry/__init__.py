"""Periodic voxel cells, as pure functions of a random key and a volume fraction."""

from jaxhom.geometry.centered import fiber
from jaxhom.geometry.grains import random_rotations, voronoi
from jaxhom.geometry.layered import laminate
from jaxhom.geometry.minimal_surface import gyroid
from jaxhom.geometry.parallel import fibers
from jaxhom.geometry.short import short_fibers
from jaxhom.geometry.spherical import spheres

__all__ = ["fiber", "fibers", "gyroid", "laminate", "random_rotations", "short_fibers", "spheres", "voronoi"]
