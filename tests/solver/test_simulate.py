"""Load paths: closed forms, FANS's values, the linear solver, failures and derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

import jaxhom as jh
from jaxhom.laws import drucker_prager, from_energy, from_function, j2, neo_hooke, prony

ALUMINUM, CERAMIC, VOID = jh.isotropic(E=70.0, nu=0.3), jh.isotropic(E=400.0, nu=0.2), jh.isotropic(E=0)
METAL = j2(ALUMINUM, yield_stress=0.1, hardening=1.0)
RUBBERS = [neo_hooke(K=10.0, G=1.0), neo_hooke(K=50.0, G=20.0)]
LAYERS = np.array([0, 0, 1, 0]).reshape(4, 1, 1)
CYCLE = 1e-3 * np.r_[1:11, 8:-11:-2]
FREE = [None] * 5


def sphere(n):
    x = (np.arange(n) + 0.5) / n - 0.5
    return (x[:, None, None] ** 2 + x[:, None] ** 2 + x**2 < (0.6 / 4 / np.pi) ** (2 / 3)).astype(np.uint8)


PLANE = np.array(jax.random.bernoulli(jax.random.key(3), 0.2, (6, 5, 1)), np.uint8)


def last(values):
    return [None] * 5 + [values]


# Laminates, sheared across their layers, have one stress.


def test_sheared_layers_add_their_strains_under_every_plastic_law(x64):
    curves = {
        j2(ALUMINUM, 0.1, 2.0): lambda p: 0.1 + 2 * p,
        j2(ALUMINUM, 0.12, 3.0): lambda p: 0.12 + 3 * p,
        j2(ALUMINUM, 0.1, kinematic=4.0): lambda p: 0.1 + 4 * p,
        j2(ALUMINUM, 0.1, saturation_stress=0.3, saturation_rate=50.0): lambda p: 0.3 - 0.2 * np.exp(-50 * p),
        j2(ALUMINUM, [0.1, 0.15, 0.4], plastic_strain=[0, 0.01, 1]): lambda p: np.interp(
            p, [0, 0.01, 1], [0.1, 0.15, 0.4]
        ),
        drucker_prager(ALUMINUM, 0.1, 0.1, 5.0): lambda p: 0.1 + 5 * p,
    }
    stresses = np.array([0.03, 0.07, 0.1])

    def strain(curve, s):
        return s / ALUMINUM.G + (3**0.5 * brentq(lambda p: curve(p) - 3**0.5 * s, 0, 1) if 3**0.5 * s > curve(0) else 0)

    layers = np.array([[strain(curve, s) for curve in curves.values()] + [s / CERAMIC.G] for s in stresses])
    test = jh.simulate(np.arange(7).reshape(7, 1, 1), [*curves, CERAMIC], stress=last(stresses), fields=True)
    np.testing.assert_allclose(test.mean_strain[:, 5], layers.mean(1), 1e-6)
    np.testing.assert_allclose(test.phase_strain[..., 5], layers, 1e-6)
    np.testing.assert_allclose(test.phase_stress[..., 5], np.tile(stresses, (7, 1)).T, 1e-7)
    np.testing.assert_allclose(test.von_mises[:, 0, 0, 0], 3**0.5 * stresses, 1e-7)
    plastic = layers - stresses[:, None] / np.r_[[ALUMINUM.G] * 6, CERAMIC.G]
    np.testing.assert_allclose(test.state["plastic_strain"][:, :, 0, 0, 5], plastic, atol=1e-7)
    # Half of the mean shear is a turn, which the cell does not make.
    np.testing.assert_allclose(
        np.diff(test.displacement[-1, :, 0, 0, 1]), layers[-1, :-1] - layers[-1].mean() / 2, 1e-6
    )


def test_a_polymer_yields_at_its_two_stresses_and_dilates(x64):
    test = jh.simulate(np.zeros((1, 1, 1), int), [drucker_prager(ALUMINUM, 0.06, 0.09)], strain=[[0.01, -0.01], *FREE])
    np.testing.assert_allclose(test.mean_stress[:, 0], [0.06, -0.09], 1e-7)
    plastic = test.mean_strain[0] - np.linalg.solve(ALUMINUM.stiffness, test.mean_stress[0])
    assert float(plastic[:3].sum() / plastic[0]) == pytest.approx(3 * 0.2 / 1.2, 1e-6)


def test_viscous_layers_creep_as_their_closed_forms(x64):
    times, stress = np.r_[0, np.linspace(0.01, 3, 300)], 0.1
    laws = [prony(jh.isotropic(K=3.0, G=1.0), 1.0, 0.5), j2(ALUMINUM, 0.1, viscosity=4.0)]
    test = jh.simulate(LAYERS, laws, stress=last(stress), times=times)
    solid, fluid = stress * (2 - np.exp(-times / 2)), stress / ALUMINUM.G + 3**0.5 * (3**0.5 * stress - 0.1) / 4 * times
    np.testing.assert_allclose(test.mean_strain[:, 5], 0.75 * solid + 0.25 * fluid, 1e-5)


def test_rubber_layers_in_simple_shear_and_after_a_rigid_rotation(x64):
    sheared, turn = np.eye(3), Rotation.from_rotvec([0.4, 1.1, -0.7]).as_matrix()
    sheared[1, 0] = 0.8
    test = jh.simulate(LAYERS, RUBBERS, deformation=[sheared, turn @ sheared, turn], fields="last")
    assert float(test.mean_stress[0, 1, 0]) == pytest.approx(0.8 / (0.75 / 1 + 0.25 / 20), 1e-7)
    np.testing.assert_allclose(test.mean_stress[1], turn @ test.mean_stress[0], atol=1e-6)
    np.testing.assert_allclose(test.mean_deformation[2], turn)
    assert abs(test.mean_stress[2]).max() < 1e-6
    assert test.von_mises.max() < 1e-6
    np.testing.assert_allclose(test.displacement[3, 0, 0], (turn - np.eye(3)) @ [3, 0, 0], atol=1e-6)


def test_a_rigid_rotation_leaves_a_porous_elastic_cell_free_of_stress():
    turn = Rotation.from_rotvec([1.0, -2.0, 0.5]).as_matrix()
    test = jh.simulate(PLANE, [jh.cubic(C11=168, C12=121, C44=75), VOID], deformation=turn)
    assert test.converged
    assert abs(test.mean_stress).max() < 1e-4


# The linear solver.


@pytest.mark.parametrize(
    ("second", "options"),
    [
        (VOID, {}),
        (CERAMIC, {"scheme": "hex8", "boundary": "affine", "spacing": (1, 2, 1)}),
        pytest.param(np.diag([90.0, 80, 70, 30, 20, 40]) + 10, {"boundary": "mirror"}, marks=pytest.mark.slow),
        pytest.param(CERAMIC, {"scheme": "fourier"}, marks=pytest.mark.slow),
    ],
)
def test_below_yield_it_is_the_linear_solve(x64, second, options):
    load = {"strain": [1e-4, None, 0, None, 0, 2e-5], "stress": [None, 1e-3, None, None, None, None]}
    test = jh.simulate(PLANE, [METAL, second], fields="last", **load, **options)
    linear = jh.solve(PLANE, [ALUMINUM, second], tol=1e-7, **load, **options)
    for name in "mean_strain", "mean_stress", "phase_stress", "stress":
        expected = getattr(linear, name)
        np.testing.assert_allclose(
            getattr(test, name).reshape(expected.shape), expected, atol=1e-6 * abs(expected).max()
        )


@pytest.mark.slow
def test_elastic_phases_keep_their_laminated_voxels(x64):
    cell, load = jh.geometry.fiber((1, 8, 8), 0.4, smooth=True), [None, 0.01, *[None] * 4]
    expected = jh.solve(cell, [ALUMINUM, CERAMIC], strain=load, tol=1e-7).mean_stress
    np.testing.assert_allclose(jh.simulate(cell, [ALUMINUM, CERAMIC], strain=load).mean_stress[0], expected, atol=1e-7)
    with pytest.warns(UserWarning, match="Partly filled voxels"):
        jh.simulate(cell, [METAL, CERAMIC], strain=load)


@pytest.mark.slow
def test_mirrored_faces_are_the_mirrored_cell(x64):
    whole = np.pad(PLANE, [(0, 6), (0, 5), (0, 0)], "symmetric")
    expected = jh.simulate(whole, [METAL, CERAMIC], strain=[CYCLE, *FREE])
    found = jh.simulate(PLANE, [METAL, CERAMIC], strain=[CYCLE, *FREE], boundary="mirror")
    np.testing.assert_allclose(found.mean_stress, expected.mean_stress, atol=1e-7)
    np.testing.assert_allclose(found.phase_strain, expected.phase_strain, atol=1e-8)


# FANS 0.6.2 (DataAnalyticsEngineering/FANS) with HEX8, converged to 1e-11.

PRECISIONS = [pytest.param(False, 1e-3), pytest.param(True, 1e-6, marks=pytest.mark.slow)]


@pytest.mark.optimized
@pytest.mark.parametrize(("double", "rtol"), PRECISIONS)
def test_a_cycle_of_plasticity_against_fans(double, rtol):
    with jax.enable_x64(double):
        test = jax.device_get(jh.simulate(sphere(16), [METAL, CERAMIC], strain=[CYCLE, *FREE], scheme="hex8"))
    expected = [0.0956841773, 0.1237530131, 0.1486373544, 0.1833136681, -0.1536062682, -0.2230750619]
    np.testing.assert_allclose(test.mean_stress[[0, 1, 4, 9, 14, 19], 0], expected, rtol)
    assert test.mean_strain[9, 1] == pytest.approx(-0.0045527569, rtol)


@pytest.mark.slow
@pytest.mark.parametrize(("double", "rtol"), PRECISIONS)
def test_plastic_and_finite_shear_against_fans(double, rtol):
    F = np.eye(3) + np.multiply.outer(np.linspace(0.1, 0.5, 5), np.outer([1, 0, 0], [0, 1, 0]))
    with jax.enable_x64(double):
        metal = jh.simulate(sphere(16), [METAL, CERAMIC], strain=[0] * 5 + [2e-3 * np.arange(1, 11)], scheme="hex8")
        metal, rubber = jax.device_get((metal, jh.simulate(sphere(16), RUBBERS, deformation=F, scheme="hex8")))
    np.testing.assert_allclose(metal.mean_stress[[0, 4, 9], 5], [0.0572055265, 0.0634595896, 0.0696015704], rtol)
    expected = [-0.0454296362, 0.8011301228, 0.7908416939, 0.0205768576, -0.0180883448]
    np.testing.assert_allclose(rubber.mean_stress[-1].ravel()[[0, 1, 3, 4, 8]], expected, rtol)


@pytest.mark.slow
@pytest.mark.parametrize(("double", "rtol"), PRECISIONS)
def test_rubber_stretched_to_twice_its_length_against_fans(shared_files, double, rtol):
    cell = jh.io.read(shared_files / "sphere32.h5", dataset="/sphere/32x32x32/ms").cell
    laws = [neo_hooke(K=62.5, G=28.8462), neo_hooke(K=222.222, G=166.6667)]
    with jax.enable_x64(double):
        F = [[None, 0, 0], [0, None, 0], [0, 0, np.linspace(1.25, 2, 4)]]
        test = jax.device_get(jh.simulate(cell, laws, deformation=F, scheme="hex8"))
    assert test.mean_stress[-1, 2, 2] == pytest.approx(74.757449712464, rtol)
    np.testing.assert_allclose(test.mean_strain[-1].diagonal(), [0.832542244829, 0.832542244829, 2], rtol)


# Perfect plasticity, and failures.


@pytest.mark.slow
@pytest.mark.parametrize("double", [False, True])
@pytest.mark.parametrize("second", [CERAMIC, VOID])
def test_perfect_plasticity_levels_off_within_its_bounds(second, double):
    cell = jh.geometry.spheres(jax.random.key(0), (16, 16, 16), 0.2, 0.15)
    with jax.enable_x64(double):
        test = jh.simulate(cell, [j2(ALUMINUM, 0.1), second], strain=[np.linspace(0.0025, 0.05, 20), *FREE])
        stress = np.asarray(test.mean_stress[:, 0]) / 0.1
    assert (np.diff(stress) > -1e-4).all()
    assert stress[-1] < 1.03 * stress[9]
    # The matrix alone is a lower bound with particles. With pores, Ponte Castañeda's variational bound is an upper one.
    assert 1 < stress[-1] < 1.5 if second is CERAMIC else 0.6 < stress[-1] < 0.8 / np.sqrt(1 + 11 / 12 * 0.2)


def test_a_stress_beyond_the_limit_load_is_named_and_the_curve_is_kept():
    laws, load = [j2(ALUMINUM, 0.1), CERAMIC], last([0.02, 0.05, 0.07, 0.03])
    with pytest.raises(
        jh.ConvergenceError, match=r"step 3 of 4: .* beyond the limit load, which is about 0\.057"
    ) as info:
        jh.simulate(LAYERS, laws, stress=load)
    traced = jax.jit(lambda laws: jh.simulate(LAYERS, laws, stress=load, scheme="rotated"))(laws)
    for test in info.value.result, jh.simulate(LAYERS, laws, stress=load, throw=False), traced:
        assert (test.converged, test.failed_step, info.value.step) == (False, 2, 2)
        np.testing.assert_allclose(test.mean_stress[:, 5], [0.02, 0.05, np.nan, np.nan], 1e-4)


def test_a_step_that_fails_whole_is_cut(x64):
    """The guess from the first step turns the soft layers inside out."""
    start, end = np.eye(3), np.diag([0.2, 1, 1])
    start[0, 0] = 0.9
    test = jh.simulate(LAYERS, RUBBERS, deformation=[start, end, end], fields="last")
    hard = brentq(lambda h: uniaxial(RUBBERS[1], h) - uniaxial(RUBBERS[0], (0.2 - h / 4) / 0.75), 0.01, 0.79)
    assert float(test.mean_stress[1, 0, 0]) == pytest.approx(uniaxial(RUBBERS[1], hard), 1e-7)


def uniaxial(law, stretch):
    K, G = law.elastic.K, law.elastic.G
    return G * (stretch - 1 / stretch) + (K - 2 * G / 3) * np.log(stretch) / stretch


def test_too_few_iterations_are_named():
    with pytest.raises(jh.ConvergenceError, match=r"step 1 of 1.*raise max_iter"):
        jh.simulate(
            np.array([0, 0, 1, 0]).reshape(4, 1, 1),
            [j2(ALUMINUM, 0.1), CERAMIC],
            stress=[1, *FREE],
            max_iter=1,
            tol=1e-12,
        )


@pytest.mark.parametrize(
    ("laws", "options", "message"),
    [
        ([METAL, CERAMIC], {}, "Give the load as strain="),
        ([METAL, CERAMIC], {"strain": [0.01] * 5}, "six components"),
        ([METAL, CERAMIC], {"strain": [[1, 2], [1, 2, 3], 0, 0, 0, 0]}, r"one number of steps.*\[2, 3\]"),
        ([METAL, CERAMIC], {"strain": [np.nan, *FREE]}, "must be finite"),
        ([METAL, CERAMIC], {"strain": ["a", *FREE]}, "its steps, a number or None"),
        ([METAL, CERAMIC], {"strain": last(0.1), "stress": last(0.1)}, "both strain and stress"),
        ([METAL, CERAMIC], {"strain": last([1, 2]), "times": [2, 1]}, "must not fall"),
        ([METAL, CERAMIC], {"deformation": np.eye(3)}, "small strain only"),
        (RUBBERS, {"strain": last(0.1)}, "deformation="),
        (RUBBERS, {"deformation": np.zeros((2, 3, 3))}, "positive determinant"),
        ([prony(ALUMINUM, 1.0, 0.5), CERAMIC], {"strain": last(0.1)}, "times="),
        ([lambda strain, state, dt: (strain, state), CERAMIC], {"strain": last(0.1)}, "from_function"),
        ([j2(ALUMINUM, [0.1, 0.2]), CERAMIC], {"strain": last(0.1)}, "jax.vmap"),
    ],
)
def test_bad_input_is_named(laws, options, message):
    with pytest.raises(ValueError, match=message):
        jh.simulate(LAYERS, laws, **options)


# Derivatives.


def differences(function, point):
    steps = 1e-5 * np.diag(point)
    return np.array([function(point + step) - function(point - step) for step in steps]) / (2 * steps.diagonal())


@pytest.mark.parametrize("second", [CERAMIC, pytest.param(VOID, marks=pytest.mark.slow)])
def test_gradients_through_loading_unloading_and_reloading(x64, second):
    def loss(p):
        law = j2(jh.isotropic(E=p[0], nu=0.3), p[1], p[2], kinematic=p[3])
        strain, stress = p[4] * jnp.array([1, 2, 0.5, -2, 3]), [None, p[5], *[None] * 4]
        test = jh.simulate(PLANE, [law, second], strain=[strain, *FREE], stress=stress, tol=1e-11)
        return (test.mean_stress[:, 0] * jnp.arange(1, 6)).sum() + 10 * test.phase_strain[-1, 0, 1]

    point, both = np.array([70, 0.1, 1, 2, 2e-3, 0.01]), jax.jit(jax.value_and_grad(loss))
    np.testing.assert_allclose(both(point)[1], differences(lambda p: both(p)[0], point), 1e-6)


def skewed(strain, state, dt, G, coupling):
    """A viscous solid whose tangent is not symmetric."""
    stress = G * (strain - state) + coupling * G * jnp.roll(strain, 1) + 50 * strain**3
    return stress, state + dt * (strain - state) / 3


@pytest.mark.slow
def test_own_laws_under_vmap_and_to_the_second_derivative(x64):
    def stress(p):
        laws = [from_function(skewed, state=np.zeros(6), G=p[0], coupling=p[1])]
        laws.append(from_energy(lambda e, k: k * (e @ e) * (1 + e @ e), k=p[2]))
        return jh.simulate(PLANE, laws, strain=[[0.1, 0.2], *FREE], tol=1e-11).mean_stress[-1, 0]

    point, slope = np.array([1.0, 0.2, 3.0]), jax.jit(jax.vmap(jax.value_and_grad(stress)))
    np.testing.assert_allclose(slope(point[None])[1][0], differences(lambda p: slope(p[None])[0][0], point), 1e-6)
    curvature = jax.jit(lambda p: jax.jvp(jax.grad(stress), (p,), (np.eye(3)[0],))[1])(point)
    np.testing.assert_allclose(curvature, differences(lambda p: slope(p[None])[1][0, 0], point), 1e-5)


def test_a_simulation_and_its_gradient_lower_for_cuda(monkeypatch):
    monkeypatch.setattr("jaxhom.solver.devices.capacity.on_cpu", lambda: False)

    def stress(strength):
        return jh.simulate(
            np.array([0, 1, 1]).reshape(3, 1, 1), [j2(ALUMINUM, strength), CERAMIC], strain=last([0.01, 0.02])
        ).mean_stress.sum()

    text = jax.jit(jax.vmap(jax.grad(stress))).trace(np.ones(2, "f4")).lower(lowering_platforms=("cuda",)).as_text()
    assert "stablehlo.while" in text
    assert "callback" not in text
