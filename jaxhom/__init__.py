"""Differentiable homogenization of voxel cells."""

from jaxhom._base.version import __version__

__all__ = ["__version__"]
