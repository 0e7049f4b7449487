"""Users' images and material tables in; tensors, material cards, fields and plots out."""

from jaxhom.io.image import Image
from jaxhom.io.images import read
from jaxhom.io.tables import read_conductivities, read_materials, read_unit
from jaxhom.io.writers import read_tensor, write
from jaxhom.io.writers.fields import write_fields
from jaxhom.io.writers.plots import plot_slices

__all__ = [
    "Image",
    "plot_slices",
    "read",
    "read_conductivities",
    "read_materials",
    "read_tensor",
    "read_unit",
    "write",
    "write_fields",
]
