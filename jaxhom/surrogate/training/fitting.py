"""The paper's Algorithm 2: set a network up, and fit it to a dataset."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from flax import nnx

from jaxhom._base.files import PathLike
from jaxhom.surrogate.data.dataset import Dataset
from jaxhom.surrogate.model import Model, untrained
from jaxhom.surrogate.networks.layers import Network
from jaxhom.surrogate.settings import ARCHITECTURE, Settings
from jaxhom.surrogate.training import elements, updates
from jaxhom.surrogate.training.calibration import with_error_bar
from jaxhom.surrogate.training.updates import State
from jaxhom.surrogate.trust import fit_domain
from jaxhom.surrogate.upscaling.network import Upscaler

History = list[dict[str, float]]

_WARM_UP = 100


class DivergenceError(ValueError):
    """The weights are no longer finite."""


def train(
    dataset: Dataset,
    settings: Settings | None = None,
    *,
    folder: PathLike | None = None,
    start: Model | None = None,
    overwrite: bool = False,
    progress: Callable[[int, int], None] | None = None,
) -> Model:
    """Train a network, and return it with the weights that had the least validation error.

    Args:
        settings: by default `Settings()`, or `start.settings.for_fine_tuning()`.
        folder: keeps checkpoints, `curves.csv` and at last `model.npz`. Calling again resumes an interrupted run.
        start: a model to fine-tune. The result trusts only the materials in `dataset`, and unless it is general only
            cells like those there, since it may have forgotten the rest.
        overwrite: replace a finished run in `folder`, or an unfinished one of other settings or data.
        progress: called with the steps done and their total.
    """
    settings = settings or (start.settings.for_fine_tuning() if start else Settings())
    training, validation = dataset.split(settings.validation)
    if not training.samples:
        raise ValueError("No cell is left to train on. Add cells, or hold fewer out with --validation.")
    network = _set_up(settings, dataset, start)
    run = None
    if folder is not None:
        # Orbax takes a second to import, which a prediction should not pay.
        from jaxhom.surrogate.training.checkpoints import Run

        run = Run(folder, settings, dataset, start, overwrite)

    kind: Any = elements.Course if isinstance(network, Upscaler) else updates.Course
    course = kind(network, settings, training, validation)
    if start is None and isinstance(network, Network):
        course.set_scales(network)
    families = training.families, validation.families or training.families
    network = _fit(network, settings, course, families, run, progress or (lambda done, total: None))

    if isinstance(network, Upscaler):
        model = with_error_bar(Model(network, None, settings), training, validation, start)
    else:
        names, ranges = zip(*((sample.family, sample.ranges) for sample in training.samples), strict=True)
        model = Model(network, fit_domain(course.data.signatures, names, ranges), settings)
    if run:
        run.finish(model)
    return model


def _set_up(settings: Settings, dataset: Dataset, start: Model | None) -> Network | Upscaler:
    if start and (changed := [n for n in ARCHITECTURE if getattr(settings, n) != getattr(start.settings, n)]):
        raise ValueError(f"Fine-tuning keeps the model's architecture, so it cannot change {', '.join(changed)}.")
    shapes = sorted({sample.shape for sample in dataset.samples})
    network = nnx.clone(start.network) if start else untrained(settings, tuple(np.max(shapes, 0).tolist())).network
    for shape in shapes if network.grid else ():
        if any(side not in (1, full) for side, full in zip(shape, network.grid or (), strict=True)):
            raise ValueError(
                f"{settings.network} takes one shape, here {network.grid}, but the dataset has cells of {shape}. "
                "Use a dataset of one shape, or the periodic network."
            )
    return network


def _fit(
    network: Any,
    settings: Settings,
    course: Any,
    families: tuple[list[str], list[str]],
    run: Any,
    progress: Callable[[int, int], None],
) -> Any:
    graph, parameters, statistics = nnx.split(network, nnx.Param, ...)  # type: ignore[misc]
    state = State(parameters, statistics, course.optimizer.init(parameters))
    best, history = state[:2], History()
    if run:
        (state, best), history = run.restore((state, best))
    total = settings.steps + settings.head_steps

    for begin, end, whole in (0, settings.steps, True), (settings.steps, total, False):
        if (done := int(history[-1]["step"]) if history else 0) >= end or _is_stalled(history, settings):
            continue
        advance = course.stage(state, whole)
        while done < end and not _is_stalled(history, settings):
            progress(done, total)
            steps, rates = min(settings.interval, end - done), _rates(settings, history, done - begin, end - begin)
            key = jax.random.fold_in(jax.random.key(settings.seed), done)
            state, errors = advance(state, rates, steps, key)
            checked = course.errors(nnx.merge(graph, *state[:2]))
            if not np.isfinite(checked).all():
                raise DivergenceError(f"Training diverged before step {done + steps}. Lower the learning rate.")
            row = {"step": (done := done + steps), "learning rate": rates[steps - 1]}
            row["validation"] = np.exp(np.log(checked).mean())
            for side, names, values in zip(("training", "validation"), families, (errors, checked), strict=True):
                row |= {f"{side} {name}": value for name, value in zip(names, np.asarray(values), strict=True)}
            history.append({name: np.asarray(value).item() for name, value in row.items()})
            best = state[:2] if _stalls(history)[-1] == 0 else best
            if run:
                run.save((state, best), history)
    progress(total, total)
    return nnx.merge(graph, *jax.device_put(best))


def _stalls(history: History) -> list[int]:
    """After each validation, how many have passed since the best so far."""
    errors = [row["validation"] for row in history]
    return [index - int(np.argmin(errors[: index + 1])) for index in range(len(errors))]


def _is_stalled(history: History, settings: Settings) -> bool:
    return bool(settings.patience and history and _stalls(history)[-1] >= settings.patience)


def _rates(settings: Settings, history: History, done: int, length: int) -> np.ndarray:
    """The learning rates of the next interval, `done` steps into a stage of `length`."""
    steps = done + np.arange(settings.interval)
    if settings.patience:
        decay: Any = 0.5 ** sum(stall > 0 and stall % max(settings.patience // 3, 1) == 0 for stall in _stalls(history))
    else:
        decay = np.cos(np.pi / 2 * steps / length) ** 2
    warm_up = np.minimum((steps + 1) / min(_WARM_UP, length / 10), 1)
    return (settings.learning_rate * warm_up * decay).astype(np.float32)
