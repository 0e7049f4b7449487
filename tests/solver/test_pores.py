"""The default scheme and mixing, from solid phases to voids; and cells that give way."""

import jax
import numpy as np
import pytest
from oracles import finite_elements, hooke, tensor_error

import jaxhom as jh

SOLID, VOID = jh.isotropic(E=1000.0, nu=0.3), jh.isotropic(E=0.0)
# A square of phase 1 with a spur, which does not reach across the cell.
CELL = np.zeros((1, 6, 7), int)
CELL[0, 1:4, 1:5] = CELL[0, 4, 2] = 1
slow = pytest.mark.slow


@jax.jit
def swept(E, cell):
    return jh.homogenize(cell, [SOLID, jh.isotropic(E=E, nu=0.3)], tol=1e-9).stiffness


def exact(E, scheme):
    return finite_elements(np.array([hooke(1000, 0.3), hooke(E, 0.3)])[CELL], scheme)[0]


@pytest.mark.parametrize(
    ("E", "scheme"), [(1e10, "rotated"), (1.0, "rotated"), (1e-6, "stabilized"), (0.0, "stabilized")]
)
def test_auto_is_rotated_on_solids_and_stabilized_on_pores(x64, E, scheme):
    assert tensor_error(swept(E, CELL), exact(E, scheme)) < 1e-7
    assert tensor_error(exact(E, "stabilized"), exact(E, "rotated")) > 1e-3


def test_a_sweep_from_solid_to_void_has_no_step(x64):
    G = np.array([swept(E, CELL)[3, 3] for E in [0, *np.geomspace(2e-3, 2, 61)]])
    # Twenty points a decade: the two schemes' difference is spread over some thirty of them.
    assert abs(np.diff(G)).max() < 0.08 * np.ptp(G)


@slow
def test_the_gradient_follows_the_sweep_and_plain_calls_agree(x64):
    slope = jax.jit(jax.grad(lambda E: swept(E, CELL)[3, 3]))
    for E in 0.1, 0.5, 2.0:
        change = swept(E + 1e-3, CELL) - swept(E - 1e-3, CELL)
        assert float(slope(E)) == pytest.approx(float(change[3, 3]) / 2e-3, rel=2e-3)
    for E in 0.0, 0.5, 2.0, 1e8:
        plain = jh.homogenize(CELL, [SOLID, jh.isotropic(E=E, nu=0.3)], tol=1e-9).stiffness
        assert tensor_error(plain, np.asarray(swept(E, CELL))) < 1e-8
    # Stiff fibers that are traced cannot be sliced, and still are no skeleton.
    assert tensor_error(swept(1e8, np.repeat(CELL, 2, 0)), exact(1e8, "rotated")) < 1e-7


def test_a_smooth_hole():
    # Labels on 512^2 give 71.2 with "rotated" and 71.4 with "hex8".
    cell = jh.geometry.fiber((1, 32, 32), 0.4, smooth=True)
    assert jh.homogenize(cell, [SOLID, VOID]).stiffness[3, 3] == pytest.approx(71.3, rel=0.01)


@slow
def test_smooth_pores_converge_and_are_the_same_under_jit():
    for cell, solid in (
        (jh.geometry.fiber((1, 64, 64), 0.4, smooth=True), 0),
        (jh.geometry.gyroid((16,) * 3, 0.3, smooth=True), 1),
    ):

        def solved(E, cell=cell, solid=solid):
            return jh.homogenize(cell, {solid: SOLID, 1 - solid: jh.isotropic(E=E, nu=0.3)})

        assert solved(0.0).iterations < 100
        assert tensor_error(jax.jit(solved)(0.0).stiffness, np.asarray(solved(0.0).stiffness)) < 1e-4


@slow
def test_a_crop_of_bone(shared_files):
    # The limit is extrapolated from hex8 with each voxel split in 2^3 and 3^3.
    cell = jh.io.read(shared_files / "Trabecular-Bone-Test.mhd").threshold("otsu").cell[34:66, 34:66, 34:66]
    result = jh.homogenize(cell, [VOID, SOLID])
    constants = jh.engineering_constants(result.stiffness)
    assert (constants.E1, constants.E3, constants.G23) == pytest.approx((16.4, 65.3, 19.8), rel=0.04)
    assert result.iterations <= 200


def test_the_default_mixing_is_continuous_in_the_cell():
    def C(cell):
        return np.asarray(jh.homogenize(cell, [jh.isotropic(E=1e-3, nu=0.3), jh.isotropic(E=1.0, nu=0.3)]).stiffness)

    noise = 1e-4 * np.random.default_rng(0).normal(size=(2, *CELL.shape))
    assert tensor_error(C(0.5 + noise[0]), hooke(0.5005, 0.3)) < 1e-3
    # A lone voxel has no normal, and noise must not pick one.
    lone = np.full(CELL.shape, 0.999)
    lone[0, 2, 3] = 0.5
    assert tensor_error(C(lone + noise[0] / 10), C(lone + noise[1] / 10)) < 2e-4


def layers(*steps):
    """Solid sheets that are normal to an oblique direction and do not touch."""
    return (np.tensordot(steps, np.indices([8 if step else 1 for step in steps]), 1) % 8 < 3).astype(int)


def test_oblique_sheets_bear_only_the_stresses_in_their_plane():
    cell = layers(1, 1, 0)
    along = jh.solve(cell, [SOLID, VOID], stress=[0, 0, 1, 0, 0, 0])
    assert along.mean_strain[2] == pytest.approx(1.6e-3, rel=1e-4)
    diagonal = [0.5, 0.5, 0, 0, 0, -0.5]
    np.testing.assert_allclose(jh.solve(cell, [SOLID, VOID], stress=diagonal).mean_stress, diagonal, atol=2e-4)
    with pytest.raises(ValueError, match="carries no load"):
        jh.solve(cell, [SOLID, VOID], stress=[1, 0, 0, 0, 0, 0])


def test_oblique_sheets_have_an_expansion_only_in_their_plane():
    found = jh.thermal_expansion(layers(1, 1, 0), [SOLID, VOID], [1e-5, 0.0]).expansion
    assert np.isnan(found).tolist() == [True, True, False, True, True, True]
    assert found[2] == pytest.approx(1e-5)


@slow
@pytest.mark.parametrize("scheme", ["auto", "rotated", "hex8"])
def test_sheets_that_are_oblique_to_all_axes(scheme):
    with pytest.raises(ValueError, match="carries no load"):
        jh.solve(layers(1, 1, 1), [SOLID, VOID], stress=[1, 0, 0, 0, 0, 0], scheme=scheme)
    assert np.isnan(jh.thermal_expansion(layers(1, 1, 1), [SOLID, VOID], [1e-5, 0.0], scheme=scheme).expansion).all()


def test_a_faint_path_is_not_taken_for_a_cut():
    cell = np.zeros((6, 6, 1), int)
    cell[3:], cell[4, 2] = 1, 2
    for stiff in 1e3, 1e6, 1e9, 1e12:
        # Two layers in series, the soft one with a hole.
        k = finite_elements(np.array([min(stiff, 1e6), 1, 0])[cell][..., None, None] * np.eye(3), "stabilized")[0]
        result = jh.conductivity(cell, [stiff, 1.0, 0.0], throw=False)
        assert result.conductivity[0, 0] == pytest.approx(k[0, 0], rel=2e-4) or (stiff > 1e6 and not result.converged)
    cell[4] = 2
    cell[0, 0] = 1
    assert jh.conductivity(cell, [1e3, 1.0, 0.0]).conductivity[0, 0] == 0
