"""Periodic voxel cells, as pure functions of a random key and a volume fraction."""

from jaxhom.geometry.fiber_arrays import fiber
from jaxhom.geometry.grains import random_rotations, voronoi
from jaxhom.geometry.laminates import laminate
from jaxhom.geometry.minimal_surfaces import gyroid
from jaxhom.geometry.particles.fibers import fibers
from jaxhom.geometry.particles.short_fibers import short_fibers
from jaxhom.geometry.particles.spheres import spheres

__all__ = ["fiber", "fibers", "gyroid", "laminate", "random_rotations", "short_fibers", "spheres", "voronoi"]
