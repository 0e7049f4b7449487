"""The paper's random search over its six hyperparameters."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxhom._base.optional import require
from jaxhom.surrogate.data.dataset import Dataset
from jaxhom.surrogate.evaluation import evaluate
from jaxhom.surrogate.settings import Settings
from jaxhom.surrogate.training.fitting import DivergenceError, train


class Trial(NamedTuple):
    """`error` is the geometric mean of the families' validation errors, and infinite if training diverged."""

    settings: Settings
    error: float


def search(dataset: Dataset, settings: Settings | None = None, *, trials: int = 20) -> Iterator[Trial]:
    """Train `trials` networks at random hyperparameters, and yield each as it ends.

    `settings` gives the network, the length of each training and the seed; its sizes are the middle of the
    search. Use other cells than those of the final training and of its test.
    """
    settings = settings or Settings()
    optuna = require("optuna", "search", "The hyperparameter search")
    if trials < 1:
        raise ValueError(f"trials must be at least 1, not {trials}.")
    if not dataset.split(settings.validation)[1].samples:
        raise ValueError("No cell is held out to compare the trials on. Add cells, or raise --validation.")
    return _trials(optuna, dataset, settings, trials)


def _trials(optuna: Any, dataset: Dataset, base: Settings, count: int) -> Iterator[Trial]:
    held_out = dataset.split(base.validation)[1]
    verbosity = optuna.logging.get_verbosity()
    optuna.logging.set_verbosity(optuna.logging.WARNING)
    study = optuna.create_study(sampler=optuna.samplers.RandomSampler(seed=base.seed))
    optuna.logging.set_verbosity(verbosity)
    for _ in range(count):
        trial = study.ask()
        settings = replace(
            base,
            learning_rate=trial.suggest_float("learning_rate", 1e-4, 2e-2, log=True),
            dropout=trial.suggest_categorical("dropout", (0.0, 0.05, 0.1, 0.15, 0.2, 0.3)),
            l2=trial.suggest_categorical("l2", (0.0, 1e-6, 1e-5, 1e-4, 1e-3)),
            units=math.ceil(base.units * 2.0 ** trial.suggest_int("units", -2, 1)),
            filters=math.ceil(base.filters * 2.0 ** trial.suggest_int("filters", -1, 1)),
            layers=trial.suggest_int("layers", 1, base.layers + 1),
        )
        try:
            errors = evaluate(train(dataset, settings), held_out).values()
            error = float(np.exp(np.mean([np.log(family.error.mean()) for family in errors])))
        except DivergenceError:
            error = math.inf
        study.tell(trial, error)
        yield Trial(settings, error)
