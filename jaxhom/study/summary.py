"""From the stiffness at the nodes to statistics, and those as JSON data."""

import platform
from collections.abc import Mapping
from importlib.metadata import version
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from jaxhom._base.version import __version__
from jaxhom.materials.constants import engineering_constants, isotropic_constants
from jaxhom.study.bias import Tensors
from jaxhom.study.problem import Problem
from jaxhom.study.spec import OUTPUTS
from jaxhom.uq.expansion import LARGE_ERROR, Expansion, project
from jaxhom.uq.inputs import Inputs
from jaxhom.uq.rules import Rule
from jaxhom.uq.sampling import Design, Sample
from jaxhom.uq.statistics import Statistics

LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
_NOISE = 1e-5


class Total(Statistics):
    """The distribution of the outputs over both the inputs and the packings.

    Its variance is that of the mean over packings, as the inputs vary, plus the mean variance between packings.
    """

    def __init__(self, parametric: Statistics, draws: Float[np.ndarray, "draws outputs packings"]) -> None:
        packings = draws.shape[-1]
        average = draws.mean(axis=-1, keepdims=True)
        # A few packings lie closer to their own mean than to the true one, by this factor.
        scatter = (draws - average) * np.sqrt(packings / max(packings - 1, 1))
        self._parametric, self._layout = parametric, parametric._layout
        self._scatter = scatter.swapaxes(1, 2).reshape(-1, draws.shape[1])
        self._table = (average + scatter).swapaxes(1, 2).reshape(-1, draws.shape[1])
        self.scatter = self._layout.unpack(np.sqrt(np.mean(self._scatter**2, axis=0)))
        self.mean = jax.device_get(parametric.mean)
        self.std = jax.tree.map(np.hypot, jax.device_get(parametric.std), self.scatter)

    def _deviations(self) -> Any:
        return np.vstack([self._parametric._deviations(), self._scatter / np.sqrt(len(self._scatter))])

    def _draws(self) -> Float[np.ndarray, "draws outputs"]:
        return self._table


def constants_of(stiffness: Tensors) -> dict[str, Float[np.ndarray, "packings nodes"]]:
    """A study's outputs."""
    found = jax.device_get(_constants(stiffness))
    return {name: found[name] for name in OUTPUTS}


@jax.jit
def _constants(stiffness: jax.Array) -> dict[str, jax.Array]:
    return engineering_constants(stiffness)._asdict() | isotropic_constants(stiffness)._asdict()


def analyze(nodes: Rule | Design, constants: Mapping[str, np.ndarray]) -> tuple[Expansion | Sample, Total, Any]:
    """Statistics of the mean over packings, the total distribution, and each packing's own means."""

    def statistics(outputs: Any) -> Expansion | Sample:
        return project(nodes, outputs) if isinstance(nodes, Rule) else Sample(nodes, outputs)

    parametric = statistics({name: values.mean(axis=0) for name, values in constants.items()})
    packings = len(constants["E"])
    each = statistics({name: values.T for name, values in constants.items()}) if packings > 1 else parametric
    draws = np.asarray(each._draws(), float).reshape(-1, len(constants), packings)
    return parametric, Total(parametric, draws), jax.device_get(each.mean)


def describe_outputs(
    parametric: Expansion | Sample, total: Total, means: Mapping[str, np.ndarray], limits: Mapping[str, float]
) -> dict[str, dict[str, Any]]:
    """Every figure of every output. One that does not apply to this study is None."""
    quantiles, skewness = total.quantile(np.array(LEVELS)), total.skewness
    below = total.cdf({name: limits.get(name, np.nan) for name in OUTPUTS})
    first, whole = (getattr(parametric, kind, {}) for kind in ("sobol_first", "sobol_total"))
    errors = {"expansion_error": "error", "sampling_error_of_mean": "mean_error", "sampling_error_of_std": "std_error"}

    def describe(name: str) -> dict[str, Any]:
        packings = means[name].size
        return {
            "mean": total.mean[name],
            "std": total.std[name],
            "skewness": skewness[name],
            "quantiles": dict(zip(map(str, LEVELS), quantiles[name], strict=True)),
            "std_parametric": parametric.std[name],
            "std_packing": total.scatter[name] if packings > 1 else None,
            "packing_error_of_mean": means[name].std(ddof=1) / np.sqrt(packings) if packings > 1 else None,
            "sobol_first": {source: indices[name] for source, indices in first.items()},
            "sobol_total": {source: indices[name] for source, indices in whole.items()},
            **{key: getattr(parametric, field, {}).get(name) for key, field in errors.items()},
            "limit": limits.get(name),
            "probability_below": below[name],
        }

    return {name: plain(describe(name)) for name in OUTPUTS}


def describe_setup(problem: Problem, inputs: Inputs) -> dict[str, Any]:
    """What was asked, with the defaults filled in, and what it ran on."""
    spec = problem.spec
    cell = spec.cell.model_dump(exclude={"fraction"}, exclude_unset=True) | {"shape": problem.shape}
    marginals = dict(zip(inputs.names, inputs.marginals, strict=True))
    order = None if spec.uq.rule in ("random", "sobol") else spec.uq.order.get("", spec.uq.order)
    return {
        "engine": spec.uq.engine,
        "rule": spec.uq.rule,
        "order": order,
        "packings": spec.cell.packings,
        "cell": cell | (spec.cell.options if spec.cell.kind else {}) | {"spacing": problem.spacing},
        "solver": spec.solver.model_dump() | {"float64": jax.config.jax_enable_x64},  # type: ignore[attr-defined]
        "inputs": {
            name: {
                "dist": spec.quantities[name].dist,
                "parameters": spec.quantities[name].parameters,
                "bounds": spec.quantities[name].bounds(name.rpartition(".")[2]),
                "mean": marginal.mean,
                "std": marginal.std,
            }
            for name, marginal in marginals.items()
        },
        "fixed": {name: quantity.mean for name, quantity in spec.quantities.items() if not quantity.uncertain},
        "correlation": [entry.model_dump() for entry in spec.correlation],
        "seeds": {
            "nodes": spec.uq.seed,
            "packings": [spec.cell.seed + n for n in range(spec.cell.packings * spec.cell.random)],
        },
        "versions": {"jaxhom": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("jax", "chaospy", "numpy")},
        "device": jax.local_devices()[0].device_kind,
    }


def cautions(summary: Mapping[str, Any], random_cell: bool) -> list[str]:
    """What a reader must know before trusting the figures."""
    found, outputs, network = [], summary["outputs"], summary["surrogate"]
    # An output that varies by less than the solver resolves is noise, which no order can fit.
    varying = {name: figures for name, figures in outputs.items() if figures["std"] > _NOISE * abs(figures["mean"])}
    errors = {name: figures["expansion_error"] or 0 for name, figures in varying.items()}
    if rough := [name for name, error in errors.items() if error > LARGE_ERROR]:
        found.append(
            f"The expansion of {', '.join(rough)} may be off by up to {max(errors.values()):.0%} of the standard "
            'deviation. Raise the order, use a smooth or finer cell, or sample with rule = "sobol".'
        )
    if random_cell and summary["packings"] == 1:
        found.append("One packing cannot show the scatter between packings. Set packings = 3 or more in [cell].")
    if network and network["trusted_share"] < 1:
        found.append(
            f"{1 - network['trusted_share']:.1%} of the nodes, with {1 - network['trusted_probability']:.2%} of the "
            "probability, are unlike the network's training data. If that is much, use --engine fft."
        )
    if network and not network["checks"]:
        found.append("No node was solved by FFT, so the network's error is unknown. Set checks in [surrogate].")
    return found


def plain(data: Any) -> Any:
    """`data` in JSON's own types, with None for what is not finite."""
    if isinstance(data, Mapping):
        return {key: plain(value) for key, value in data.items()}
    if isinstance(data, np.ndarray | np.generic | jax.Array):
        data = data.tolist()
    if isinstance(data, list | tuple):
        return [plain(value) for value in data]
    return None if isinstance(data, float) and not np.isfinite(data) else data
