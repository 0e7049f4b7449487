import jax
import numpy as np
import pytest
from scipy import ndimage, stats

from jaxhom.geometry import ellipsoids
from jaxhom.geometry.particles.ellipsoids import Ellipsoids
from jaxhom.geometry.particles.placement import pack
from jaxhom.geometry.particles.sizes import sized

KEY = jax.random.key(0)


def test_ellipses_have_their_shape_their_sizes_and_their_gap():
    """Measured on the voxels: those of a gap of two voxels are separate regions."""
    cell = np.asarray(ellipsoids(KEY, (400, 400), 0.35, 0.025, 3.0, size_spread=0.25, gap=0.006, max_fraction=0.35))
    assert cell.mean() == pytest.approx(0.35, abs=1e-3)
    labels, _ = ndimage.label(np.pad(cell, 70, "wrap"))
    radii, aspects, angles = [], [], []
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        voxels = np.argwhere(labels[box] == label) + [side.start for side in box]
        if (np.abs(voxels.mean(axis=0) - 269.5) < 200).all():
            variances, axes = np.linalg.eigh(np.cov(voxels.T))
            radii.append(np.sqrt(len(voxels) / np.pi) / 400)
            aspects.append(np.sqrt(variances[1] / variances[0]))
            angles.append(np.arctan2(*axes[:, 1]) % np.pi)
    # The last one is still growing.
    whole = np.argsort(radii)[1:]
    np.testing.assert_allclose(np.array(aspects)[whole], 3, rtol=0.08)
    assert np.median(radii) == pytest.approx(0.025, rel=0.02)
    assert np.log(radii)[whole].std() == pytest.approx(0.25, rel=0.05)
    assert stats.kstest(angles, stats.uniform(0, np.pi).cdf).pvalue > 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("proportions", "fraction"), [((4.0, 1.0, 1.0), 0.35), ((1.0, 3.0, 2.0), 0.45)])
def test_dense_ellipsoids_do_not_overlap(proportions, fraction):
    """Perram and Wertheim's contact function is at least 1 for every pair and periodic image."""
    given = Ellipsoids(
        box=(1.0, 1.0, 0.9), radius=0.09, gap=0.0, aspect=1.0, size_spread=0.15, spread=1.0, proportions=proportions
    )
    particles, capacity, turns, _ = sized(given, {}, fraction, 32, False)
    centers, poses, count = jax.jit(lambda f: pack(KEY, particles.changed(turns), capacity, f, fraction))(fraction)
    centers, poses = (np.asarray(part, float).T[: int(count)] for part in (centers, poses))
    assert 4 / 3 * np.pi * poses[:, :3].prod(axis=1).sum() / 0.9 >= fraction
    axes = poses[:, :3, None] * poses[:, 3:].reshape(-1, 3, 3)
    matrices = axes.swapaxes(1, 2) @ axes
    np.testing.assert_allclose(np.linalg.eigvalsh(matrices), np.sort(poses[:, :3] ** 2), rtol=1e-4)
    i, j = np.triu_indices(len(centers), 1)
    offsets = ((centers[i] - centers[j]) % given.box)[:, None] - np.array(list(np.ndindex(2, 2, 2))) * given.box
    contact = [
        t
        * (1 - t)
        * np.einsum("pia,pab,pib->pi", offsets, np.linalg.inv((1 - t) * matrices[i] + t * matrices[j]), offsets)
        for t in np.linspace(0.02, 0.98, 97)
    ]
    assert 0.999 < np.max(contact, axis=0).min() < 1.1


@pytest.mark.slow
def test_smooth_ellipsoids_are_nested_aligned_and_have_a_derivative():
    def cell(fraction):
        return ellipsoids(KEY, (48, 48, 48), fraction, 0.1, (4, 2, 1), spread=0.0, axis=1, gap=0.05, smooth=True)

    fractions = np.float32([0, 4 / 3 * np.pi * 0.1**3, 0.1, 0.1 + 1e-5])
    cells, slopes = map(np.asarray, jax.jit(jax.vmap(lambda f: jax.jvp(cell, (f,), (np.float32(1),))))(fractions))
    np.testing.assert_allclose(cells.mean(axis=(1, 2, 3), dtype=float), fractions, atol=1e-6)
    np.testing.assert_allclose(slopes.mean(axis=(1, 2, 3), dtype=float), 1, rtol=1e-4)
    assert (np.diff(cells, axis=0) >= -1e-6).all()
    assert np.abs((cells[3] - cells[2]) / 1e-5 - slopes[2]).mean() < 0.2
    # The widths of one ellipsoid along x, y and z.
    widths = [np.count_nonzero((cells[1] > 0.5).any(axis=others)) for others in [(1, 2), (0, 2), (0, 1)]]
    np.testing.assert_allclose(widths, 48 * np.array([0.1, 0.4, 0.2]), atol=1.5)
