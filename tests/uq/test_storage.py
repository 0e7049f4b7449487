from pathlib import Path

import chaospy
import numpy as np
import pytest
from scipy import stats

from jaxhom import uq
from jaxhom._base.archive import load_archive, save_archive
from jaxhom.uq.inputs import joint
from jaxhom.uq.rules import MAX_NODES, make_rule

DATA = Path(__file__).parents[1] / "data"


def test_version_1_opens_and_saves_again(tmp_path):
    # y = 2 x + k, with x uniform on (0, 1) and k a fair coin.
    old = uq.load(DATA / "expansion_v1.npz")
    old.save(tmp_path / "again.npz")
    for pce in (old, uq.load(tmp_path / "again.npz")):
        np.testing.assert_allclose([pce.mean["y"], pce.std["y"] ** 2], [1.5, 1 / 3 + 1 / 4], rtol=1e-5)
        assert pce.quantile(0.125, warn=False)["y"] == pytest.approx(0.5, abs=1e-3)
    assert old({"x": 0.25, "k": 1})["y"] == pytest.approx(1.5, rel=1e-5)


def test_version_2_opens():
    # y = c (a - b) + log(E), with c = 2, two fair coins whose scores correlate by 0.5, and log(E) standard normal.
    pce = uq.load(DATA / "expansion_v2.npz")
    np.testing.assert_allclose([pce.mean["y"], pce.std["y"] ** 2], [0, 4 / 3 + 1], atol=2e-3)
    assert pce({"a": 1, "b": 0, "c": 2, "E": np.e})["y"] == pytest.approx(3, rel=1e-4)
    assert pce.sobol_total["E"]["y"] == pytest.approx(3 / 7, abs=1e-3)
    assert (pce.evaluations, pce.checks, pce.resolves(-3.0)["y"]) == (12, 48, True)


def test_the_chosen_polynomial_is_the_one_saved(tmp_path):
    uq.expand(lambda p: p["E"] ** 2, {"E": stats.lognorm(0.5)}, 2, jit=False).save(tmp_path / "square.npz")
    assert uq.load(tmp_path / "square.npz")({"E": 7.0}) == pytest.approx(49, rel=1e-5)


@pytest.mark.parametrize("version", [1, 2])
@pytest.mark.parametrize(
    "edit",
    [
        {"inputs": ["x"]},
        {"inputs": None},
        {"discrete": [True]},
        {"evaluations": "many"},
        {"outputs": {"shape": [10**6, 10**6]}},
        {"outputs": {"shape": [-1]}},
        {"outputs": {"keys": ["y"]}},
        {"degrees": np.zeros(3)},
        {"recurrence0": np.zeros((2, 10**4))},
        {"correlation": np.ones((2, 2))},
    ],
    ids=lambda edit: next(iter(edit)),
)
def test_an_edited_file_is_refused(tmp_path, version, edit):
    header, arrays = load_archive(DATA / f"expansion_v{version}.npz", "jaxhom expansion", 2)
    (header if set(edit) <= set(header) else arrays).update(edit)
    save_archive(tmp_path / "edited.npz", "jaxhom expansion", version, header, arrays, overwrite=False)
    with pytest.raises(ValueError, match=r"edited\.npz is damaged"):
        uq.load(tmp_path / "edited.npz")


def test_version_1_of_a_rule_has_its_nodes_in_the_inputs_own_values():
    modulus = chaospy.LogNormal(0, 0.3)
    rule = make_rule(joint({"E": modulus}, None), "gauss", 2, None, 0, MAX_NODES, version=1)
    nodes, weights = chaospy.generate_quadrature(2, modulus, rule="gaussian")
    np.testing.assert_allclose([rule.points["E"], rule.weights], [nodes[0], weights], rtol=1e-3)
