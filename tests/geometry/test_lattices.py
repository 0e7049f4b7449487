import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial import KDTree

import jaxhom as jh
from jaxhom.geometry import lattice

SHAPE = (24, 20, 28)
CORNERS = list(itertools.product((0, 1), repeat=3))
FACES = [np.roll([side, 0.5, 0.5], axis) for side in (0, 1) for axis in range(3)]
KELVIN = [node for a in (0, 1) for b in (0.25, 0.75) for node in itertools.permutations((a, b, 0.5))]


def neighbors(nodes, length):
    """Every two nodes that lie `length` apart."""
    pairs = itertools.combinations(np.array(nodes, float), 2)
    return np.array([pair for pair in pairs if np.isclose(np.linalg.norm(pair[0] - pair[1]), length)])


def distances(ends, shape):
    """From the voxel centers to closely spaced points of the struts, by SciPy's periodic tree."""
    along = np.linspace(0, 1, 400)[:, None, None]
    points = ((ends[:, 0] + along * (ends[:, 1] - ends[:, 0])) % 1 * shape).reshape(-1, len(shape)) % shape
    return KDTree(points, boxsize=shape).query(np.moveaxis(np.indices(shape), 0, -1) + 0.5)[0]


def assert_is_the_nearest(cell, distance, fraction):
    cell = np.asarray(cell)
    assert distance[cell == 1].max() < distance[cell == 0].min() + 0.06
    assert cell.mean() == pytest.approx(fraction, abs=0.01)


@pytest.mark.parametrize(
    ("topology", "ends"),
    [
        ("Simple cubic", neighbors(CORNERS, 1)),
        ("BCC", neighbors([*CORNERS, (0.5, 0.5, 0.5)], 0.75**0.5)),
        pytest.param("fcc", neighbors(CORNERS, 2**0.5), marks=pytest.mark.slow),
        ("octet", neighbors(CORNERS + FACES, 0.5**0.5)),
        ("kelvin", neighbors(KELVIN, 0.125**0.5)),
    ],
)
def test_named_lattices_join_the_nearest_nodes(topology, ends):
    for fraction in (0.15, 0.6):
        assert_is_the_nearest(lattice(SHAPE, fraction, topology), distances(ends, SHAPE), fraction)


def test_labels_in_a_cube_have_the_density_and_the_symmetries():
    for fraction in (0.05, 0.1, 0.2):
        cell = np.asarray(lattice((32, 32, 32), fraction))
        assert cell.mean() == pytest.approx(fraction, abs=0.003)
        assert (cell == cell[::-1]).all() and (cell == cell.transpose(1, 2, 0)).all()


@given(st.floats(0, 1))
def test_smooth_lattice_has_the_density_asked_for(fraction):
    cell = np.asarray(lattice(SHAPE, fraction, smooth=True))
    assert cell.mean(dtype=float) == pytest.approx(fraction, abs=1e-6)
    assert cell.min() >= 0 and cell.max() <= 1


def test_own_struts_wrap_around_the_cell_and_may_be_moved_by_their_gradient(x64):
    nodes, struts = np.array([[0.1, 0.2], [0.7, 0.45], [1.1, 0.2], [0.65, 1.3]]), [[0, 1], [1, 2], [1, 3]]
    cell = lattice((1, 40, 30), 0.3, nodes=nodes, struts=struts)[0]
    assert_is_the_nearest(cell, distances(nodes[struts], (40, 30)), 0.3)

    weights, move = np.random.default_rng(0).random((40, 30)), np.random.default_rng(1).random((4, 2))
    move[2] = move[0]  # one node, a period apart

    @jax.jit
    @jax.value_and_grad
    def measure(step):
        cell = lattice((40, 30), 0.3 + step, nodes=nodes + step * move, struts=struts, smooth=True)
        return jnp.mean(weights * cell)

    np.testing.assert_allclose(measure(0.0)[1], (measure(1e-7)[0] - measure(-1e-7)[0]) / 2e-7, rtol=1e-3)


@pytest.mark.slow
def test_slender_octet_tends_to_a_ninth_of_its_density():
    """Deshpande, Fleck and Ashby's limit. The joints stiffen a lattice in proportion to the root of its density."""
    phases, excess = [jh.isotropic(E=0.0, nu=0.3), jh.isotropic(E=1.0, nu=0.3)], []
    for density, side in [(0.04, 64), (0.01, 128)]:
        cell = lattice((side,) * 3, density)
        # One load case gives the modulus of a cubic material.
        C11, C12 = jh.solve(cell, phases, strain=[1.0, 0, 0, 0, 0, 0], scheme="hex8", tol=1e-2).mean_stress[:2].tolist()
        excess.append((C11 - C12) * (C11 + 2 * C12) / (C11 + C12) / (density / 9) - 1)
    assert 0 < excess[1] < min(0.1, excess[0] / 2)
