"""MATLAB's .mat, where A(i, j, k) is the voxel [x, y, z]."""

import numpy as np

from jaxhom.io.images import hdf5
from jaxhom.io.images.source import Source, Voxels

_TYPES = {"logical": "bool", "single": "float32", "double": "float64"}
_TYPES |= {f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


def read(source: Source) -> Voxels:
    from scipy.io import matlab

    with source.path.open("rb") as stream:
        if matlab.matfile_version(stream)[0] == 2:
            return hdf5.read(source)  # Version 7.3 is HDF5 with the axes reversed, as FANS has them.
        arrays = {name: (shape, _TYPES[kind]) for name, shape, kind in matlab.whosmat(stream) if kind in _TYPES}
        name = source.choose({name: shape for name, (shape, _) in arrays.items()})
        source.admit(*arrays[name])
        values = np.asarray(matlab.loadmat(stream, variable_names=[name])[name])
    source.admit(values.shape, values.dtype)  # The listing does not tell complex arrays from real ones.
    return Voxels(values)
