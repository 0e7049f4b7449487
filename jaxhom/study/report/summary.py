"""A study's statistics and set-up as JSON data."""

import platform
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from jaxhom._base.version import __version__
from jaxhom.materials.voigt import COMPONENTS
from jaxhom.study.cells import Scanned
from jaxhom.study.distributions import bounds
from jaxhom.study.nodes import Plan
from jaxhom.study.statistics import Total, analyze

LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
BAND = (0.05, 0.5, 0.95)
_ERRORS = {"expansion_error": "error", "sampling_error_of_mean": "mean_error", "sampling_error_of_std": "std_error"}


def describe_outputs(
    total: Total, grid_shifts: Mapping[str, float | None], risks: Sequence[Mapping[str, Any]], network: Any
) -> dict[str, dict[str, Any]]:
    """Every figure of every output, in the order of `grid_shifts`. One that does not apply to this study is None."""
    parametric, skewness = total.parametric, total.skewness
    quantiles = total.quantile(np.array(LEVELS), warn=False)
    first, whole = (getattr(parametric, kind, {}) for kind in ("sobol_first", "sobol_total"))

    def describe(name: str, shift: float | None) -> dict[str, Any]:
        means = total.packing_means[name]
        limits = {risk["side"]: risk for risk in risks if risk["output"] == name}
        below, above = (limits.get(side, {}) for side in ("below", "above"))
        with np.errstate(divide="ignore"):
            grid_error = shift and abs(shift / total.mean[name])
        errors = {key: getattr(parametric, field, {}).get(name) for key, field in _ERRORS.items()}
        of_packings = means.std(ddof=1) / np.sqrt(means.size) if means.size > 1 else None
        of_network = (network or {}).get("standard_errors", {}).get(name)
        parts = [error for error in (of_packings, errors["sampling_error_of_mean"], of_network) if error is not None]
        return {
            "mean": total.mean[name],
            "std": total.std[name],
            "skewness": skewness[name],
            "quantiles": dict(zip(map(str, LEVELS), quantiles[name], strict=True)),
            "std_parametric": parametric.std[name],
            "std_packing": total.scatter[name] if means.size > 1 else None,
            "packing_error_of_mean": of_packings,
            "sobol_first": {source: indices[name] for source, indices in first.items()},
            "sobol_total": {source: indices[name] for source, indices in whole.items()},
            **errors,
            "limit": below.get("limit"),
            "probability_below": below.get("probability"),
            "probability_below_error": below.get("error"),
            "limit_above": above.get("limit"),
            "probability_above": above.get("probability"),
            "probability_above_error": above.get("error"),
            "grid_error": grid_error,
            "grid_shift": shift,
            "network_error_of_mean": of_network,
            "standard_error": np.linalg.norm(parts) if parts else None,
        }

    return {name: describe(name, shift) for name, shift in grid_shifts.items()}


def describe_curve(study: Plan, curve: np.ndarray) -> dict[str, Any]:
    """The mean, the standard deviation and the band of the leading strain and stress, at each step of the path."""
    load, steps = study.problem.spec.load, range(curve.shape[2])
    outputs = {f"{side} {step}": curve[:, :, step, side] for side in range(2) for step in steps}
    total = analyze(study.nodes, outputs, study.count)
    quantiles = total.quantile(np.array(BAND), warn=False)
    figures = {"mean": total.mean, "std": total.std}
    figures |= {str(level): {name: values[k] for name, values in quantiles.items()} for k, level in enumerate(BAND)}
    sides = {
        name: {key: [values[f"{side} {step}"] for step in steps] for key, values in figures.items()}
        for side, name in enumerate(("strain", "stress"))
    }
    return {"component": COMPONENTS[study.problem.leading], "time": load and load.times, **sides}


def describe_setup(study: Plan) -> dict[str, Any]:
    """What was asked, with the defaults filled in, and what it ran on."""
    problem, spec = study.problem, study.problem.spec
    marginals = dict(zip(study.inputs.names, study.inputs.marginals, strict=True))
    options = spec.cell.options({name: marginal.mean for name, marginal in marginals.items()})
    cell = spec.cell.model_dump(exclude_unset=True) | options | {"shape": problem.cell.shape}
    listed = {*marginals, "fraction", "fractions"} if "fraction" in problem.quantities else set(marginals)
    unit = problem.cell.image.unit if isinstance(problem.cell, Scanned) else None
    length = {"length": unit} if unit else {}
    return {
        "engine": spec.uq.engine,
        "rule": study.rule,
        "rule_chosen": spec.uq.rule == "auto" and (not spec.uq.order or study.rule != "gauss"),
        "order": study.order,
        "packings": spec.cell.packings,
        "cell": {key: value for key, value in cell.items() if key not in listed} | {"spacing": problem.cell.spacing},
        "solver": spec.solver.model_dump() | {"float64": jax.config.jax_enable_x64},  # type: ignore[attr-defined]
        "units": {**problem.units, **length},
        "inputs": {
            name: {
                "dist": (quantity := problem.quantities[name]).dist,
                "parameters": {key: value for key, value in quantity.parameters.items() if key != "values"}
                | ({"count": len(quantity.values)} if quantity.values else {}),
                "bounds": bounds(name, quantity),
                "mean": marginal.mean,
                "std": marginal.std,
            }
            for name, marginal in marginals.items()
        },
        "fixed": {
            name: quantity.mean
            for name, quantity in problem.quantities.items()
            if not quantity.uncertain and (name == "fraction" or name not in cell)
        },
        "correlation": [entry.model_dump() for entry in spec.correlation],
        "seeds": {
            "nodes": spec.uq.seed,
            "packings": [spec.cell.seed + n for n in range(spec.cell.packings * spec.cell.random)],
        },
        "versions": {"jaxhom": __version__, "python": platform.python_version()}
        | {name: version(name) for name in ("jax", "chaospy", "numpy", "scipy")},
        "device": jax.local_devices()[0].device_kind,
    }


def plain(data: Any) -> Any:
    """`data` in JSON's own types, with None for what is not finite."""
    if isinstance(data, Mapping):
        return {key: plain(value) for key, value in data.items()}
    if isinstance(data, np.ndarray | np.generic | jax.Array):
        data = data.tolist()
    if isinstance(data, list | tuple):
        return [plain(value) for value in data]
    return None if isinstance(data, float) and not np.isfinite(data) else data
