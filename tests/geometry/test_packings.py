"""Positions of the particles, checked with SciPy's periodic tree and a plain adsorption loop."""

from functools import partial

import jax
import numpy as np
import pytest
from scipy import integrate
from scipy.spatial import KDTree

from jaxhom.geometry.particles.capsules import Capsules
from jaxhom.geometry.particles.drawing import draw_labels, draw_shares
from jaxhom.geometry.particles.placement import pack
from jaxhom.geometry.particles.sizes import sized

BOX = (1.0, 0.8, 0.9)
SPHERES = Capsules(box=BOX, radius=0.1, gap=0.0)
# Longer than half of each side, so that the second nearest images count.
CAPSULES = Capsules(box=BOX, radius=0.06, gap=0.01, length=0.6, spread=0.0)


@partial(jax.jit, static_argnums=(1, 2))
def jitted_pack(key, particles, capacity, target, spread):
    return pack(key, particles.changed({"spread": spread}), capacity, target, 0.5)


def ready(particles):
    return sized(particles, {}, 0.5, 20, False)


def packing_of(seed, particles, target, spread=None):
    return jitted_pack(jax.random.key(seed), *ready(particles)[:2], target, spread)


def core_points(particles, packing, count):
    """Closely spaced points of the first `count` cores, inside the box, and the particle of each."""
    centers, directions = (np.asarray(part, float).T[:count, None] for part in packing[:2])
    along = np.linspace(-particles.core, particles.core, 201 if particles.core else 1)
    points = centers + along[:, None] * directions
    return points.reshape(-1, 3) % particles.box, np.repeat(np.arange(count), along.size)


def overlaps(particles, packing):
    points, owner = core_points(particles, packing, int(packing.count))
    tree = KDTree(points, boxsize=particles.box)
    first, second = tree.query_pairs(particles.clearance * (1 - 1e-5), output_type="ndarray").T
    return np.count_nonzero(owner[first] != owner[second])


@pytest.mark.parametrize("target", [0.3, 0.5])
def test_spheres_reach_the_fraction_without_overlap(target):
    for seed in range(10):
        packing = packing_of(seed, SPHERES, target)
        assert int(packing.count) * 4 / 3 * np.pi * 0.1**3 / (0.8 * 0.9) >= target
        assert overlaps(SPHERES, packing) == 0


@pytest.mark.parametrize("spread", [0.0, 0.01, 1.0])
@pytest.mark.parametrize("target", [0.15, 0.3])
def test_short_fibers_reach_the_fraction_and_keep_their_gap(spread, target):
    packing = packing_of(1, CAPSULES, target, spread)
    assert packing.count * CAPSULES.share >= target
    assert overlaps(CAPSULES, packing) == 0


def test_adsorption_has_the_neighbor_distances_of_a_plain_loop():
    box, rng = np.array(SPHERES.box), np.random.default_rng(0)

    def plain():
        centers = rng.random((1, 3)) * box
        while len(centers) < 40:
            trial = rng.random(3) * box
            if np.linalg.norm((centers - trial + box / 2) % box - box / 2, axis=1).min() >= 0.2:
                centers = np.vstack([centers, trial])
        return centers

    def spacing(centers):
        return KDTree(centers, boxsize=box).query(centers, k=2)[0][:, 1].mean()

    ours = [spacing(core_points(SPHERES, packing_of(seed, SPHERES, 0.25), 40)[0]) for seed in range(60)]
    theirs = [spacing(plain()) for _ in range(60)]
    assert abs(np.mean(ours) - np.mean(theirs)) < 3 * np.sqrt((np.var(ours) + np.var(theirs)) / 60)


@pytest.mark.parametrize("spread", [0.0, 0.3, 1.0])
def test_placed_fibers_have_the_orientation_tensor_of_their_distribution(spread):
    def density(cosine):
        return (cosine**2 + (1 - cosine**2) / spread**2) ** -1.5

    along = integrate.quad(lambda c: c**2 * density(c), 0, 1)[0] / integrate.quad(density, 0, 1)[0] if spread else 1
    packings = [packing_of(seed, CAPSULES, 0.15, spread) for seed in range(100)]
    directions = np.hstack([np.asarray(packing.poses)[:, : int(packing.count)] for packing in packings])
    tensor = directions @ directions.T / directions.shape[1]
    np.testing.assert_allclose(tensor, np.diag([along, (1 - along) / 2, (1 - along) / 2]), atol=0.025)


@pytest.mark.parametrize(
    ("particles", "spread"), [(SPHERES, None), pytest.param(CAPSULES, 1.0, marks=pytest.mark.slow)]
)
def test_cells_show_the_particles_round_and_periodic(particles, spread):
    packing, count, grid = packing_of(2, particles, 0.15, spread), 15, (40, 32, 36)
    tree = KDTree(core_points(particles, packing, count)[0], boxsize=particles.box)

    def depth(refinement):
        voxels = np.indices(np.multiply(grid, refinement)).transpose(1, 2, 3, 0)
        return particles.radius - tree.query((voxels + 0.5) / (40 * refinement), distance_upper_bound=0.11)[0]

    arguments = ready(particles).particles, packing._replace(count=count), grid, np.float32(count * particles.share)
    labels, shares = (jax.jit(draw, static_argnums=(0, 2))(*arguments) for draw in (draw_labels, draw_shares))
    inside = depth(1)
    clear = np.abs(inside) > 1e-4
    np.testing.assert_array_equal(np.asarray(labels)[clear], inside[clear] > 0)
    sampled = (depth(3) > 0).reshape(40, 3, 32, 3, 36, 3).mean(axis=(1, 3, 5))
    cut = (sampled > 0) & (sampled < 1)
    assert np.abs(np.asarray(shares) - sampled)[cut].mean() < 0.05
