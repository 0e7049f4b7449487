"""Each law at one point, against closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import brentq
from scipy.spatial.transform import Rotation

import jaxhom as jh
from jaxhom.laws import drucker_prager, from_energy, from_function, j2, neo_hooke, prony

pytestmark = pytest.mark.usefixtures("x64")
METAL, G, K = jh.isotropic(K=60.0, G=27.0), 27.0, 60.0
CURVES = {
    "linear": ({"yield_stress": 0.1, "hardening": 2.0}, lambda p: 0.1 + 2 * p),
    "saturating": (
        {"yield_stress": 0.1, "hardening": 0.5, "saturation_stress": 0.4, "saturation_rate": 3000.0},
        lambda p: 0.4 - 0.3 * np.exp(-3000 * p) + 0.5 * p,
    ),
    "table": (
        {"yield_stress": [0.1, 0.15, 0.14], "plastic_strain": [0, 0.002, 0.006]},
        lambda p: np.interp(p, [0, 0.002, 0.006], [0.1, 0.15, 0.14]),
    ),
}
call = jax.jit(lambda law, *arguments: law(*arguments))


def shear(amount):
    return np.array([0, 0, 0, 0, 0, amount])


def sheared(law, amounts, dt=1.0):
    state, stresses = law.state, []
    for amount in amounts:
        stress, state = call(law, shear(amount), state, dt)
        stresses.append(stress[5])
    return np.array(stresses)


def mises(s):
    return np.sqrt(1.5 * ((s[:3] - s[:3].mean()) ** 2).sum() + 3 * (s[3:] ** 2).sum())


@pytest.mark.parametrize("name", CURVES)
def test_shear_follows_the_hardening_curve(name):
    constants, curve = CURVES[name]
    amounts = [0.001, 0.003, 0.006, 0.012, 0.03]
    plastic = [0] + [
        brentq(lambda p, a=a: G * (a - 3**0.5 * p) * 3**0.5 - curve(p), 0, 1, xtol=1e-16) for a in amounts[1:]
    ]
    np.testing.assert_allclose(
        sheared(j2(METAL, **constants), amounts), G * (amounts - 3**0.5 * np.array(plastic)), 1e-10
    )


def test_kinematic_hardening_keeps_the_elastic_range():
    yielding, slope = 0.1 / 3**0.5, 1 / (1 / G + 3 / 6.0)
    peak = yielding + slope * (0.02 - yielding / G)
    found = sheared(j2(METAL, 0.1, kinematic=6.0), [0.02, 0.02 - 2 * yielding / G, -0.02])
    np.testing.assert_allclose(found, [peak, peak - 2 * yielding, -peak], 1e-12)


def test_viscosity_adds_to_the_steady_stress_and_relaxes_by_backward_euler():
    law, rate = j2(METAL, 0.1, viscosity=5.0), 0.002
    found = sheared(law, [*(rate * np.arange(1, 40)), 39 * rate])
    assert found[-2] == pytest.approx((0.1 + 5 * rate / 3**0.5) / 3**0.5, 1e-10)
    assert found[-1] - 0.1 / 3**0.5 == pytest.approx((found[-2] - 0.1 / 3**0.5) / (1 + 3 * G / 5), 1e-9)
    assert sheared(law, [0.02], dt=0.0)[0] == pytest.approx(G * 0.02)


@given(arrays(float, (3, 6), elements=st.floats(-0.02, 0.02)))
def test_drucker_prager_stays_within_its_cone_and_dissipates(strains):
    law = drucker_prager(METAL, 0.06, 0.09, hardening=1.0)
    state = law.state
    for strain in strains:
        stress, new = jax.device_get(call(law, strain, state, 1.0))
        strength, flow = 0.06 + new["equivalent_plastic_strain"], new["plastic_strain"] - state["plastic_strain"]
        excess = mises(stress) + 0.2 * stress[:3].sum() - 1.2 * strength
        assert excess < 1e-12
        assert abs(excess) < 1e-12 or abs(flow).max() < 1e-15
        # Normal flow does the work of the tensile test.
        work = strength * (new["equivalent_plastic_strain"] - state["equivalent_plastic_strain"])
        assert stress @ flow == pytest.approx(work, abs=1e-14)
        np.testing.assert_allclose(stress, METAL.stiffness @ (strain - new["plastic_strain"]), atol=1e-13)
        state = new


def test_prony_is_exact_under_a_ramp():
    times, shares, rate, t = np.array([0.3, 5.0]), np.array([0.5, 0.2]), 0.01, 0.7 * np.arange(1, 5)
    exact = G * rate * (0.3 * t + (shares * times * -np.expm1(-t[:, None] / times)).sum(1))
    np.testing.assert_allclose(sheared(prony(METAL, times, shares), rate * t, 0.7), exact, 1e-12)
    stress = prony(METAL, 2.0, bulk=0.4)([0.01, 0.01, 0.01, 0, 0, 0], dt=2.0)[0]
    np.testing.assert_allclose(stress[:3], 0.03 * K * (0.6 + 0.4 * (1 - np.exp(-1))), 1e-12)


def neo_hooke_energy(F, K, G):
    log = jnp.log(jnp.linalg.det(F))
    return G / 2 * ((F * F).sum() - 3) - G * log + (K - 2 * G / 3) / 2 * log**2


@given(arrays(float, (3, 3), elements=st.floats(-0.3, 0.3)), st.integers(0, 99))
def test_neo_hooke_is_the_derivative_of_its_energy_in_any_frame(H, seed):
    F, turn = np.eye(3) + H, Rotation.random(random_state=seed).as_matrix()
    own = call(from_energy(neo_hooke_energy, finite=True, K=10, G=1), F)[0]
    np.testing.assert_allclose(call(neo_hooke(K=10, G=1), turn @ F)[0], turn @ own, atol=1e-11)


def test_a_law_is_its_first_stiffness_to_the_linear_solver():
    own = from_energy(neo_hooke_energy, finite=True, K=K, G=G)
    for law in own, neo_hooke(METAL), j2(METAL, 0.1), prony(METAL, 1.0, 0.5):
        np.testing.assert_allclose(jh.engineering_constants(law).G12, G, 1e-9)
        np.testing.assert_allclose(law.stiffness, METAL.stiffness, atol=1e-8)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: j2(METAL, 0.0), "yield_stress must be finite and above 0"),
        (lambda: j2(METAL, 0.1, -1.0), "hardening must be"),
        (lambda: j2(jh.cubic(C11=3, C12=1, C44=2), 0.1), "isotropic material"),
        (lambda: j2(METAL, 0.1, saturation_stress=0.2), "both saturation_stress and saturation_rate"),
        (lambda: j2(METAL, [0.1, 0.2], plastic_strain=[0.01, 0.02]), "first plastic_strain must be 0"),
        (lambda: j2(METAL, [0.1, 0.2, 0.3], plastic_strain=[0, 0.02, 0.01]), "must rise"),
        (lambda: j2(METAL, [0.5, 0.1], plastic_strain=[0, 0.001]), "falls faster"),
        (lambda: drucker_prager(METAL, 0.1, 0.05), "compression must be finite and at least 0.1"),
        (lambda: prony(METAL, [1.0, 2.0], [0.7, 0.6]), "add up to more than 1"),
        (lambda: prony(METAL, [1.0, 2.0], 0.3), "a share for each of the times"),
        (lambda: neo_hooke(K=10.0, G=0.0), "G must be"),
        (lambda: neo_hooke(K=10.0, G=1.0)(np.zeros(6)), "3x3 deformation gradient"),
        (lambda: from_function(lambda strain, state, dt: strain)(np.zeros(6)), r"returns \(stress, state\)"),
        (lambda: from_function(lambda strain, state, dt: (strain, strain))(np.zeros(6)), "state="),
    ],
)
def test_bad_constants_are_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_a_bad_traced_constant_gives_nan():
    assert np.isnan(jax.jit(lambda y: j2(METAL, y)(shear(0.001))[0][5])(-0.1))
