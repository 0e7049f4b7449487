import dataclasses
import pickle
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest
from scipy import stats

import jaxhom as jh
from jaxhom._base.display import readable

FIBER = {"E1": 230.0, "E2": 15.0, "G12": 20.0, "nu12": 0.2, "nu23": 0.4}


@pytest.mark.parametrize(
    "text",
    [
        "isotropic(E=3100, nu=0.35)",
        "isotropic(lam=2.5e+10, G=1e+10)",
        "isotropic(E=0)",
        "isotropic(K=[1, 2.5], G=1)",
        "cubic(C11=168, C12=121, C44=75)",
        "transversely_isotropic(E1=230, E2=15, G12=20, nu12=0.2, nu23=0.4)",
    ],
)
def test_a_material_prints_as_it_was_written(text):
    material = eval(f"jh.{text}")
    assert repr(material) == repr(pickle.loads(pickle.dumps(material))) == text


def test_the_given_constants_are_no_part_of_the_tree():
    young, bulk = jh.isotropic(E=3.0, nu=0.0), jh.isotropic(K=1.0, G=1.5)
    assert jax.tree.flatten(young) == jax.tree.flatten(bulk)
    assert jax.tree.leaves(young) == [1.0, 1.5]


def test_a_changed_material_shows_no_stale_constants():
    resin, moduli = jh.isotropic(E=3.0, nu=0.0), np.array([3.0, 6.0])
    assert repr(jax.tree.map(lambda x: 2 * x, resin)) == "isotropic(K=2, G=3)"
    assert repr(dataclasses.replace(resin, G=5.0)) == "isotropic(K=1, G=5)"
    stack = jh.isotropic(E=moduli, nu=0.0)
    moduli[0] = 9
    assert repr(stack) == "isotropic(K=[1, 2], G=[1.5, 3])"
    fiber = jh.transversely_isotropic(**FIBER)
    fiber.stiffness[0, 0] = 500
    assert repr(fiber).startswith("Anisotropic(\n    stiffness=[[    500, ")


def test_traced_and_stacked_results_print():
    seen = []

    def model(E):
        material = jh.isotropic(E=E, nu=0.3)
        pce = jh.uq.expand(lambda p: E * p["x"], {"x": stats.norm()}, 1)
        seen.extend(f"{x!r}{x._repr_html_()}" for x in (material, jh.engineering_constants(material), pce))
        seen.append(repr(jh.cubic(C11=np.float32(3), C12=1, C44=1)))

    jax.eval_shape(model, 1.0)
    assert seen[0].startswith("isotropic(E=<traced float32>, nu=0.3)<table>")
    assert all("traced" in text for text in seen[:3]) and seen[3] == "cubic(C11=3, C12=1, C44=1)"
    assert repr(jh.isotropic(E=np.arange(500), nu=0.3)) == "isotropic(E=<float64[500] from 0 to 499>, nu=0.3)"
    assert repr(jax.tree.map(lambda x: None, jh.isotropic(E=1, nu=0))) == "isotropic(K=None, G=None)"


def test_results_print_as_numbers():
    assert repr(jh.isotropic_constants(jh.isotropic(E=3, nu=0))) == "IsotropicConstants(E=3, nu=0, K=1, G=1.5)"
    assert repr(jh.uq.Risk(1.25e-6, 5e-8, 4000)) == "Risk(probability=1.25e-06, error=5e-08, evaluations=4000)"

    @readable
    class Result(NamedTuple):
        tensor: Any
        field: Any
        absent: Any = None

    tensor = np.diag([1e9, 1.0, 1.0]) + 1e-9
    assert repr(Result(tensor, np.full((2, 2, 2), np.nan))).splitlines() == [
        "Result(",
        "    tensor=[[1e+09, 0, 0],",
        "            [    0, 1, 0],",
        "            [    0, 0, 1]],",
        "    field=<float64[2, 2, 2] from nan to nan, 8 NaN>,",
        ")",
    ]


def test_statistics_print_as_tables_and_names_stay_text():
    inputs = {"<i>": stats.norm(1, 3), "b": stats.norm(0, 4)}

    def model(p):
        return {"<script>": p["<i>"] + p["b"], "many": p["b"] * np.ones(50)}

    pce, sample = jh.uq.expand(model, inputs, 1, jit=False), jh.uq.monte_carlo(model, inputs, 8, jit=False)
    header, first, *_, last = (line.split() for line in repr(pce).splitlines()[1:])
    assert header == ["output", "mean", "std", "error", "Sobol", "<i>", "Sobol", "b"]
    assert first[:3] + first[4:] == ["<script>", "1", "5", "0.36", "0.64"] and last == ["and", "11", "more"]
    for page in (pce._repr_html_(), sample._repr_html_()):
        assert "&lt;script&gt;" in page and "<script>" not in page and "<i>" not in page
