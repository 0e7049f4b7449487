import tomllib

import chaospy
import jax
import numpy as np
import pytest

import jaxhom as jh
from jaxhom.study.checks import controls, network
from jaxhom.study.report.text import facts
from jaxhom.study.statistics import analyze
from jaxhom.uq.inputs import joint
from jaxhom.uq.rules import MAX_NODES, make_rule

STUDY = {
    "cell": {"kind": "fiber", "shape": [1, 32, 32], "fraction": {"mean": 0.4, "std": 0.03}},
    "phase": {0: {"E": {"mean": 5000, "std": 500}, "nu": 0.3}, 1: {"E": 231000, "nu": 0.1}},
    "uq": {"order": 4},
}


def test_a_study_measures_the_networks_error_and_corrects_it(finished, study_text):
    # On 12 voxels the network is far from its training cells, and has a bias well above the solver's tolerance.
    raw, corrected = (
        jh.study.run(
            tomllib.loads(study_text) | {"surrogate": {"model": "periodic", "checks": 6, "correct": correct}},
            engine="surrogate",
        )
        for correct in (False, True)
    )
    true_errors = [np.median(network.stress_error(run.stiffness, finished.stiffness)) for run in (raw, corrected)]
    measured = raw.summary["surrogate"]
    assert measured["checks"] == raw.summary["solves"] == 12
    assert true_errors[0] / 2 < measured["mean_error"] < 2 * true_errors[0]
    assert f"{measured['mean_error']:.2%} on average" in " ".join(facts(raw.summary))
    assert true_errors[1] < true_errors[0]
    means = [run.summary["outputs"]["E"]["mean"] for run in (finished, raw, corrected)]
    assert measured["bias"]["E"] == pytest.approx(means[1] / means[0] - 1, abs=true_errors[0] / 3)
    assert abs(means[2] - means[0]) < true_errors[0] / 3 * means[0]


@pytest.mark.slow
def test_the_users_own_model_is_used(tmp_path):
    jh.surrogate.untrained(jh.surrogate.Settings()).save(tmp_path / "model.npz")
    summary = jh.study.run(STUDY | {"surrogate": {"model": str(tmp_path), "checks": 0}}, engine="surrogate").summary
    assert summary["solves"] == summary["surrogate"]["trusted_share"] == 0
    assert "100.0% of the nodes" in summary["warnings"][-2] and "error is unknown" in summary["warnings"][-1]


def test_a_bias_that_is_linear_in_the_inputs_is_removed():
    germs = np.random.default_rng(0).standard_normal((2, 30))
    guess = np.asarray(jh.isotropic(E=np.exp(germs[0]), nu=0.3).stiffness, float)[None]
    exact = guess * (1.05 + 0.02 * germs[1])[:, None, None]
    checks = np.arange(6)
    correction, left_out = network.fit_bias(guess[:, checks], exact[:, checks], germs[:, checks])
    np.testing.assert_allclose(correction({"stiffness": guess}, germs)["stiffness"], exact, atol=1e-9)
    assert left_out < 1e-9


@pytest.mark.slow
def test_a_study_picks_the_shipped_model_that_suits_its_cell():
    def run(E, **tables):
        study = STUDY | {"phase": STUDY["phase"] | {1: {"E": E, "nu": 0.2}}, "solver": {"grid_check": False}}
        return jh.study.run(study | tables, engine="surrogate").summary["surrogate"]

    reports = run(231000), run(500), run(500, surrogate={"model": "periodic"})
    assert [(r["network"], r["trusted_share"]) for r in reports] == [("periodic", 1), ("general", 1), ("periodic", 0)]
    assert reports[1]["max_error"] < 0.02


def test_a_control_variate_is_unbiased_with_an_honest_standard_error():
    """A mock network is 5 % too stiff, misses a third of the scatter between packings and adds noise of its own."""
    rng, nodes = np.random.default_rng(0), np.array([[-1.73, 0, 1.73]])
    weights, unit, scores, scatters = (
        np.array([1, 4, 1]) / 6,
        np.asarray(jh.isotropic(E=1.0, nu=0.3).stiffness, float),
        [],
        [],
    )
    for seed in range(60):
        own = 0.03 * rng.standard_normal((200, 1))
        true = np.exp(0.1 * nodes + own)
        guess = 1.05 * np.exp(0.11 * nodes + 2 / 3 * own + 0.008 * rng.standard_normal((200, 1)))
        chosen = controls.choose_controls(weights, 200, 30, seed)
        found, report = controls.controlled(*(np.multiply.outer(x, unit) for x in (guess, true)), nodes, chosen)
        E = found[..., 0, 0] / unit[0, 0]
        scores.append((E - true).mean(0) @ weights / report["standard_errors"]["E"])
        scatters.append(E[:, 1].std() / true[:, 1].std())
    assert abs(np.mean(scores)) < 3 / np.sqrt(60)
    assert 0.7 < np.std(scores) < 1.3
    assert np.mean(scatters) == pytest.approx(1, abs=0.04)


@pytest.mark.parametrize("packings", [8, 200])
def test_the_variances_of_the_inputs_and_of_the_packings_add_up(packings):
    rule = make_rule(joint({"x": chaospy.Normal(0, 1)}, None), "gauss", 2, None, 0, MAX_NODES, checks=0)
    own, x = np.random.default_rng(0).standard_normal((packings, 1)), rule.points["x"]
    total = analyze(rule, {"E": 10 + 2 * x + own, "G": 5 - x + 0.5 * own}, len(x))
    scatter = own.std(ddof=1)
    assert (total.scatter["E"], total.scatter["G"]) == pytest.approx((scatter, scatter / 2), 2e-3)
    assert total.std["E"] == pytest.approx(np.hypot(2, scatter), 2e-3)
    assert total._draws().std(0) == pytest.approx([np.hypot(2, scatter), np.hypot(1, scatter / 2)], 5e-3)


def test_many_packings_make_the_network_a_control_variate(study_text):
    study = tomllib.loads(study_text) | {"uq": {"order": 1}, "limits": {}, "solver": {"grid_check": False}}
    study["cell"] |= {"packings": 24, "fraction": 0.3}
    solved = jh.study.run(study | {"solver": {"grid_check": False, "reduced_basis": False}}).summary
    found = jh.study.run(study | {"surrogate": {"model": "periodic"}}, engine="surrogate").summary
    assert (found["surrogate"]["control_variate"], found["solves"], solved["solves"]) == (True, 16, 96)
    for name in "E2", "G12":
        ours, theirs = found["outputs"][name], solved["outputs"][name]
        assert abs(ours["mean"] - theirs["mean"]) < 3 * ours["network_error_of_mean"]
        assert ours["standard_error"] == pytest.approx(
            np.hypot(ours["network_error_of_mean"], ours["packing_error_of_mean"])
        )
    assert "control variate" in " ".join(facts(found))


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["solver", "network"])
def test_moments_are_differentiable_in_the_fraction(engine):
    @jax.jit
    @jax.value_and_grad
    def weighted(fraction, of_mean, of_std):
        def model(x):
            cell = jh.geometry.fiber((1, 16, 16), fraction, smooth=True)
            materials = [jh.isotropic(E=x["E"], nu=0.3), jh.isotropic(E=72000.0, nu=0.2)]
            if engine == "solver":
                return jh.homogenize(cell, materials, tol=1e-5).stiffness[1, 1]
            return jh.surrogate.predict(jh.surrogate.load(), cell, materials).stiffness[1, 1]

        pce = jh.uq.expand(model, {"E": chaospy.Uniform(4000, 6000)}, order=3, chunk=2)
        return of_mean * pce.mean + of_std * pce.std

    for weights in ((1.0, 0.0), (0.0, 1.0)):
        (low, _), (_, slope), (high, _) = (weighted(fraction, *weights) for fraction in (0.398, 0.4, 0.402))
        np.testing.assert_allclose(slope, (high - low) / 0.004, rtol=0.03)
