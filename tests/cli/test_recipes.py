"""`jaxhom train --shipped-recipe` from the labels to the error bar, on a few small cells."""

import numpy as np
import pytest

import jaxhom as jh
from jaxhom.surrogate import Family, Ranges
from jaxhom.surrogate.training.recipes import RECIPES, Part

SHAPE = (1, 16, 16)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("network", "kind", "options"),
    [("general", "blobs", "--steps 40"), ("periodic", "fiber", "--steps 0 --head-steps 300 --units 16 --layers 1")],
)
def test_a_recipe_ends_with_a_bar_that_covers_its_trials(network, kind, options, jaxhom, monkeypatch):
    family, ranges = Family(kind, shape=SHAPE, fraction=(0.2, 0.6)), Ranges(ratio=(5, 20))
    small = {"parts": (Part(family, 40, 1, ranges),), "trials": (Part(family, 12, 1, ranges),), "seed": 7}
    monkeypatch.setitem(RECIPES, network, RECIPES[network]._replace(**small))
    jaxhom(f"train data --out run --shipped-recipe --network {network} {options}")

    net, trials = jh.surrogate.load("run"), jh.surrogate.load_dataset("data/calibration")
    assert (len(jh.surrogate.load_dataset("data").samples), len(trials.samples)) == (40, 12)
    covered = []
    for sample in trials.samples:
        guess = jh.surrogate.predict(net, sample.cell, [jh.isotropic(K=K, G=G) for K, G in sample.moduli[0]])
        found, true = (np.array(jh.engineering_constants(C)[:6]) for C in (guess.stiffness, sample.stiffness[0]))
        covered.append(abs(found / true - 1).max() <= 1.001 * guess.error < np.inf)
    assert np.mean(covered) >= 0.75
