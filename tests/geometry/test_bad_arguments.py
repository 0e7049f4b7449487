import jax
import numpy as np
import pytest

from jaxhom.geometry import fiber, fibers, gyroid, laminate, random_rotations, short_fibers, spheres, voronoi

KEY = jax.random.key(0)
SHAPE = (32, 32, 32)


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
    ],
)
def test_message_names_the_cause(call, message):
    with pytest.raises(ValueError, match=message):
        call()
