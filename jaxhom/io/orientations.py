"""Crystal orientations as matrices whose column i is the crystal's axis i in the image's axes, as `rotate` takes."""

import jax
import numpy as np

from jaxhom.materials.phases import rotate

# Quaternions whose product exceeds this are within 15 degrees, the usual limit of a grain's own spread.
_SAME_GRAIN = np.cos(np.radians(15) / 2)
_CANDIDATES = 12


def from_quaternions(quaternions: np.ndarray) -> np.ndarray:
    """The rotations by (cos a/2, n sin a/2): about n, counterclockwise by a."""
    from scipy.spatial.transform import Rotation

    return Rotation.from_quat(np.roll(quaternions, -1, axis=-1)).as_matrix()


def bunge_quaternions(angles: np.ndarray) -> np.ndarray:
    """The turns of the sample's axes about z, the new x and the new z, in radians, that give the crystal's axes."""
    first, tilt, last = np.moveaxis(np.asarray(angles, float), -1, 0) / 2
    c, s = np.cos(tilt), np.sin(tilt)
    parts = c * np.cos(first + last), s * np.cos(first - last), s * np.sin(first - last), c * np.sin(first + last)
    return np.stack(parts, axis=-1)


def grain_means(labels: np.ndarray, quaternions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The distinct `labels` of a list of voxels, and for each the mean of its most common orientation.

    A measured grain mixes orientations that its crystal's symmetry makes equal, and their plain mean is none of them.
    The mean of those near one another needs no knowledge of that symmetry.
    """
    order = np.argsort(labels, kind="stable")
    grains, starts, counts = np.unique(labels[order], return_index=True, return_counts=True)
    voxels = quaternions[order]

    def weights(centers: np.ndarray) -> np.ndarray:
        products = np.einsum("vi,vi->v", voxels, centers.repeat(counts, axis=0))
        return np.sign(products) * (abs(products) > _SAME_GRAIN)

    best, support = voxels[starts], np.zeros(len(grains))
    for share in (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES:
        candidate = voxels[starts + (share * counts).astype(int)]
        votes = np.add.reduceat(abs(weights(candidate)), starts)
        best, support = np.where((votes > support)[:, None], candidate, best), np.maximum(votes, support)
        if np.all(2 * support > counts):
            break
    means = np.add.reduceat(weights(best)[:, None] * voxels, starts)
    return grains, means / np.linalg.norm(means, axis=1, keepdims=True)


def turned(stiffnesses: np.ndarray, rotations: np.ndarray) -> np.ndarray:
    """A stack of stiffnesses, each turned by its rotation, in double precision."""
    with jax.enable_x64():
        return np.asarray(rotate(stiffnesses, rotations).stiffness)
