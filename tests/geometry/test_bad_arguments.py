import jax
import numpy as np
import pytest

from jaxhom.geometry import (
    ellipsoids,
    fiber,
    fibers,
    gyroid,
    hexagonal,
    laminate,
    lattice,
    minimal_surface,
    plain_weave,
    random_field,
    random_rotations,
    short_fibers,
    spheres,
    voronoi,
)

KEY = jax.random.key(0)
SHAPE = (32, 32, 32)
NODES = np.array([[0, 0, 0], [1, 1, 1]])


def smooth_spheres(radius):
    return spheres(KEY, SHAPE, 0.2, radius, smooth=True, ranges={"radius": (0.08, 0.12), "fraction": (0, 0.2)}).mean()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fiber(32, 0.5), "two or three positive integers"),
        (lambda: fiber((32, 0, 32), 0.5), "two or three positive integers"),
        (lambda: fiber(SHAPE, 60), "from 0 to 1"),
        (lambda: fiber(SHAPE, np.nan), "from 0 to 1"),
        (lambda: fiber(SHAPE, "half"), "from 0 to 1"),
        (lambda: fiber(SHAPE, np.array([0.1, 0.2])), "vmap"),
        (lambda: fiber(SHAPE, 0.5, axis=3), "axis must be"),
        (lambda: fiber((32, 32, 1), 0.5), "thin direction"),
        (lambda: spheres(0, SHAPE, 0.2), "jax.random.key"),
        (lambda: spheres(KEY, SHAPE, 0.7), "above the 0.5"),
        (lambda: spheres(KEY, SHAPE, 0.3, max_fraction=0.25), "above the 0.25"),
        (lambda: spheres(KEY, SHAPE, 0.2, radius=4), "not in voxels"),
        (lambda: spheres(KEY, SHAPE, 0.2, radius=0), "radius must be one number above 0"),
        (lambda: spheres(KEY, SHAPE, 0.2, radius=0.001), "at most 50000"),
        (lambda: spheres(KEY, SHAPE, 0.2, gap=-0.1), "gap must be one number at least 0"),
        (lambda: spheres(KEY, (1, 1, 32), 0.2), "at least two sides"),
        (lambda: jax.jit(lambda radius: spheres(KEY, SHAPE, 0.2, radius))(0.1), "radius cannot be traced"),
        (lambda: fibers(KEY, SHAPE, 0.65), "max_fraction=0.65"),
        (lambda: short_fibers(KEY, SHAPE, 0.1, 0.1, 0.1), "tip to tip"),
        (lambda: short_fibers(KEY, SHAPE, 0.1, 0.05, 1.2), "does not fit"),
        (lambda: short_fibers(KEY, SHAPE, 0.1, spread=30), "at most 1"),
        (lambda: short_fibers(KEY, (1, 32, 32), 0.1), "one voxel thick"),
        (lambda: laminate((4, 2), [0.3, 0.3]), "sum to 0.6"),
        (lambda: laminate((4, 2), 0.01), "phase 1 is too thin"),
        (lambda: laminate((4, 2), [0.2, 0.3, 0.5], smooth=True), "two phases"),
        (lambda: gyroid((1, 32, 32), 0.3), "all three axes"),
        (lambda: voronoi(KEY, (4, 4), 17), "from 1 to 16"),
        (lambda: random_rotations(KEY, 0), "at least 1"),
        (lambda: random_rotations(KEY, 10**12), "over the limit"),
        (lambda: lattice(SHAPE, 0.2, "diamond"), "one of cubic, bcc"),
        (lambda: lattice((32, 32), 0.2), "all three axes"),
        (lambda: lattice(SHAPE, 0.2, nodes=NODES), "both nodes and struts"),
        (lambda: lattice(SHAPE, 0.2, nodes=NODES, struts=[[1, 2]]), "node 2, but the nodes are numbered 0 to 1"),
        (lambda: lattice(SHAPE, 0.2, nodes=NODES, struts=[0, 1]), "pairs of indices"),
        (lambda: lattice(SHAPE, 0.2, nodes=NODES, struts=[[0, 1], [1]]), "pairs of indices"),
        (lambda: lattice(SHAPE, 0.2, nodes=5 * NODES, struts=[[0, 1]]), "fractions of the cell's sides"),
        (lambda: lattice(SHAPE, 0.2, nodes=[[0, 0, 0], [1, 1]], struts=[[0, 1]]), "rows of coordinates"),
        (lambda: lattice((256,) * 3, 0.2, nodes=NODES, struts=np.tile([0, 1], (10**5, 1))), "over the limit"),
        (lambda: minimal_surface(SHAPE, 0.2, "soap"), "one of gyroid, primitive"),
        (lambda: plain_weave((32, 32), 0.5), "all three axes"),
        (lambda: random_field(KEY, SHAPE, 0.5, 4), "not in voxels"),
        (lambda: random_field(KEY, SHAPE, 0.5, (0.1, 0.1)), "or 3 of them"),
        (lambda: random_field(KEY, SHAPE, 0.5, 1e-30), "modes, over the limit"),
        (lambda: hexagonal(SHAPE, 0.5), "Use 32 by 55 voxels"),
        (lambda: hexagonal((30, 52), 0.95), "fibers touch"),
        (lambda: hexagonal((30, 52), 0.5, spacing=(1, -1)), "above 0"),
        (lambda: fiber(SHAPE, 0.5, coating=2), "not in voxels"),
        (lambda: fiber(SHAPE, 0.5, coating=-0.1), "at least 0"),
        (lambda: fiber(SHAPE, 0.5, voids=2), "voids must be a number from 0 to 1"),
        (lambda: fiber(SHAPE, 0.5, voids=0.02, smooth=True), "two phases"),
        (lambda: spheres(KEY, SHAPE, 0.2, radius=1e-200), "at most 50000"),
        (lambda: spheres(KEY, SHAPE, 0.2, voids=0.1, void_radius=1e-4), "voids, over the limit"),
        (lambda: spheres(KEY, SHAPE, 0.2, ranges={"radius": (0.08, 0.12)}), "need max_fraction"),
        (lambda: spheres(KEY, SHAPE, 0.2, ranges={"radius": (0.05, 0.08)}), "radius=0.1 lies outside"),
        (lambda: spheres(KEY, SHAPE, 0.2, ranges={"radius": 0.1}), "lowest and its highest"),
        (lambda: spheres(KEY, SHAPE, 0.2, ranges={"length": (0.1, 0.2)}), "can have one are: radius, gap"),
        (lambda: jax.grad(smooth_spheres)(0.1), "no derivative in its radius"),
        (lambda: short_fibers(KEY, SHAPE, 0.1, 0.05, 0.9, coating=0.1), "With a coating"),
        (lambda: short_fibers(KEY, SHAPE, 0.1, orientation=[0.8, 0.2, 0.2]), "sum to 1"),
        (lambda: short_fibers(KEY, SHAPE, 0.1, orientation=[0.5, 0.5]), "has shape"),
        (lambda: short_fibers(KEY, (1, 32, 32), 0.1, orientation=[0.8, 0.1, 0.1]), "in the plane"),
        (lambda: short_fibers(KEY, SHAPE, 0.1, spread=0.5, orientation=[1, 0, 0]), "either orientation"),
        (lambda: ellipsoids(KEY, SHAPE, 0.1, aspect=(2, 1)), "one number or 3"),
        (lambda: ellipsoids(KEY, SHAPE, 0.1, aspect=0), "aspect must be one number above 0"),
        (lambda: ellipsoids(KEY, SHAPE, 0.1, size_spread=0.8), "does not fit"),
    ],
)
def test_message_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
