"""Periodic voxel cells, as pure functions of a random key and a volume fraction."""

from collections.abc import Callable
from typing import Any

from jaxhom.geometry.fiber_arrays import fiber, hexagonal
from jaxhom.geometry.grains import random_rotations, voronoi
from jaxhom.geometry.laminates import laminate
from jaxhom.geometry.lattices import lattice
from jaxhom.geometry.minimal_surfaces import gyroid, minimal_surface
from jaxhom.geometry.particles.ellipsoids import ellipsoids
from jaxhom.geometry.particles.fibers import fibers
from jaxhom.geometry.particles.short_fibers import short_fibers
from jaxhom.geometry.particles.spheres import spheres
from jaxhom.geometry.random_fields import random_field
from jaxhom.geometry.weaves import Weave, plain_weave

# Every function that makes a cell, by the name that a study gives as its `kind`.
GENERATORS: dict[str, Callable[..., Any]] = {
    "fiber": fiber,
    "hexagonal": hexagonal,
    "fibers": fibers,
    "short_fibers": short_fibers,
    "spheres": spheres,
    "ellipsoids": ellipsoids,
    "gyroid": gyroid,
    "minimal_surface": minimal_surface,
    "lattice": lattice,
    "random_field": random_field,
    "plain_weave": plain_weave,
    "laminate": laminate,
    "voronoi": voronoi,
}

__all__ = [
    "Weave",
    "ellipsoids",
    "fiber",
    "fibers",
    "gyroid",
    "hexagonal",
    "laminate",
    "lattice",
    "minimal_surface",
    "plain_weave",
    "random_field",
    "random_rotations",
    "short_fibers",
    "spheres",
    "voronoi",
]
