"""Fitting a model's error bar on cells that it was not trained on, by quantile regression."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from scipy.optimize import minimize

from jaxhom.surrogate import error_bar
from jaxhom.surrogate.data.dataset import Dataset
from jaxhom.surrogate.estimates import estimate
from jaxhom.surrogate.model import Model
from jaxhom.surrogate.phases import as_given

# Nine in ten are promised. The general model covers more of its own kinds, as it also speaks for those that are new.
_PROMISED, _OF_FAMILIES, _OF_GENERAL = 0.9, 0.93, 0.98
# Fewer labels than this in a group settle the bar's height only.
_ENOUGH = 100
# Before any data, the error is thrice the network's own doubt.
_PRIOR = np.array([np.log(3), 1, 0, 0, 0])


def with_error_bar(model: Model, training: Dataset, held_out: Dataset, start: Model | None = None) -> Model:
    """A general `model` with a bar that is fitted on `held_out`, and is no lower than that of its `start`."""
    moduli = np.concatenate([sample.moduli for sample in training.samples])
    moduli = np.where(moduli[:, :1, 1:] > moduli[:, 1:, 1:], moduli[:, ::-1], moduli)
    pore, traits = jax.device_get(error_bar.material_traits(moduli))
    # A group that was not trained on gets limits that hold nothing.
    limits = [
        [traits.min(0, where=own[:, None], initial=1e3), traits.max(0, where=own[:, None], initial=-1e3)]
        for own in (~pore, pore)
    ]
    inherited = start.calibration if start else None
    prior = np.asarray(inherited.weights) if inherited else np.tile(_PRIOR, (2, 1))
    weights = _fitted(model, held_out if held_out.samples else training, prior, _OF_GENERAL, only_raise=bool(inherited))
    return _calibrated(model, weights, np.swapaxes(limits, 1, 2))


def with_witness(model: Model, witness: Model, held_out: Dataset) -> Model:
    """A `model` of whole cells, with a bar for each of its families that goes by its distance from the general one."""
    assert model.domain is not None
    limits = model.domain.limits
    model, prior = replace(model, witness=witness), np.tile([0.0, 1, 0, 0, 0, 0], (len(limits), 1))
    return _calibrated(model, _fitted(model, held_out, prior, _OF_FAMILIES, only_raise=False), limits)


def _calibrated(model: Model, weights: Any, limits: Any) -> Model:
    arrays = (jax.device_put(np.asarray(values, np.float32)) for values in (weights, limits))
    return replace(model, calibration=error_bar.Calibration(*arrays))


@jax.jit
def _trial(model: Model, cell: Any, moduli: Any, true: Any) -> tuple[Any, ...]:
    found = estimate(model, as_given(cell, moduli), "periodic")
    return found.signs, found.group, found.least < error_bar.UNKNOWN, error_bar.modulus_error(found.stiffness, true)


def _fitted(model: Model, dataset: Dataset, prior: np.ndarray, coverage: float, *, only_raise: bool) -> np.ndarray:
    labels = (
        (s.cell.astype(np.float32), *label)
        for s in dataset.samples
        for label in zip(s.moduli, s.stiffness, strict=True)
    )
    signs, group, judged, errors = map(np.array, zip(*(jax.device_get(_trial(model, *x)) for x in labels), strict=True))
    sizes = np.array([sample.cell.size for sample in dataset.samples for _ in sample.moduli])
    weights = np.array(prior, float)
    for index in np.unique(group[judged]):
        own = judged & (group == index)
        x, y = signs[own].astype(float), np.log(errors[own] + 1e-4)
        if len(y) >= _ENOUGH and not only_raise:
            weights[index] = _quantile_regression(x, y, weights[index])
        # Most cells are small, so the largest ones are held to the coverage by themselves too.
        excess, largest = y - x @ weights[index], sizes[own] == sizes[own].max()
        shift = max(_upper(values, coverage) for values in (excess, excess[largest]))
        weights[index, 0] += max(shift, 0) if only_raise else shift
    return weights


def _upper(values: np.ndarray, coverage: float) -> float:
    """The one that a further value stays below with this probability; or of too few, the greatest."""
    return float(np.sort(values)[min(int(np.ceil(coverage * (len(values) + 1))), len(values)) - 1])


def _quantile_regression(x: np.ndarray, y: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """With a rounded corner in the loss, and a slight pull to the `prior` for signs that do not vary."""

    def loss(weights: np.ndarray) -> float:
        above = y - x @ weights
        pinball = (_PROMISED - 1) * above + 0.1 * np.logaddexp(0, above / 0.1)
        return float(pinball.sum() + 0.5 * ((weights - prior)[1:] ** 2).sum())

    return minimize(loss, prior).x
