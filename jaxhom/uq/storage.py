"""The file of an expansion."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxhom._base.archive import load_archive, save_archive
from jaxhom._base.files import PathLike
from jaxhom._base.limits import checking_entries
from jaxhom.uq.basis import Basis
from jaxhom.uq.inputs import Inputs, independent
from jaxhom.uq.marginal import Marginal
from jaxhom.uq.outputs import Layout
from jaxhom.uq.rules import MAX_ORDER
from jaxhom.uq.series import Series

_FORMAT, _VERSION = "jaxhom expansion", 2


class Stored(NamedTuple):
    """All that an expansion consists of."""

    basis: Basis
    layout: Layout
    series: Series
    evaluations: int
    checks: int


def write(path: PathLike, stored: Stored, *, overwrite: bool) -> None:
    basis, inputs = stored.basis, stored.basis.inputs
    header = {
        "inputs": inputs.names,
        "discrete": [m.discrete for m in inputs.marginals],
        "constants": [[name, float(value)] for name, value in inputs.constants.items()],
        "outputs": stored.layout.describe(),
        "evaluations": stored.evaluations,
        "checks": stored.checks,
    }
    arrays = stored.series._asdict() | {"degrees": basis.degrees, "correlation": inputs.correlation}
    arrays |= {"scored": inputs.scored, "mixed": inputs.mixed}
    del arrays["choice"]
    if not inputs.dependent_germs.any():
        del arrays["modes"]
    for i, (m, recurrence) in enumerate(zip(inputs.marginals, basis.recurrences, strict=True)):
        arrays |= {f"scores{i}": m.scores, f"values{i}": m.values, f"recurrence{i}": recurrence}
    save_archive(path, _FORMAT, _VERSION, header, arrays, overwrite=overwrite)


def read(path: PathLike) -> Stored:
    header, arrays = load_archive(path, _FORMAT, _VERSION)
    with checking_entries(path):
        if header["version"] == 1:
            header, arrays = _from_version_1(header, arrays)
        arrays = {"modes": arrays["coefficients"], "choice": np.zeros((), np.int32), **arrays}
        names, layout = tuple(header["inputs"]), Layout.described_by(header["outputs"])
        _check_sizes(header, arrays, layout)
        marginals = tuple(
            Marginal(arrays[f"scores{i}"], arrays[f"values{i}"], bool(discrete))
            for i, discrete in enumerate(header["discrete"])
        )
        constants = {name: float(value) for name, value in header["constants"]}
        inputs = Inputs(names, marginals, arrays["correlation"], arrays["scored"], arrays["mixed"], constants)
        basis = Basis(inputs, arrays["degrees"], tuple(arrays[f"recurrence{i}"] for i in range(len(names))))
        series = Series(*(jnp.asarray(arrays[field]) for field in Series._fields))
        return Stored(basis, layout, series, int(header["evaluations"]), int(header["checks"]))


def _from_version_1(header: dict[str, Any], arrays: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Only correlated inputs had scores for germs, and the error was one figure for the whole range."""
    mixed, mean = ~independent(arrays["correlation"]), arrays["coefficients"][:1]
    checked = {"held_out": mean, "residuals": (arrays["error"] * arrays["std"])[None], "weights": np.ones(1)}
    added = {"scored": mixed, "mixed": mixed, "unchecked": np.zeros(())}
    return header | {"constants": [], "checks": 0}, arrays | checked | added


def _check_sizes(header: dict[str, Any], arrays: dict[str, np.ndarray], layout: Layout) -> None:
    count, outputs, degrees = len(header["inputs"]), layout.size, arrays["degrees"]
    if not count or len(set(header["inputs"])) != count or len(header["discrete"]) != count:
        raise ValueError("its inputs are not listed once each")
    shapes = {
        **dict.fromkeys(("coefficients", "modes"), (len(degrees), outputs)),
        **dict.fromkeys(("std", "error", "constant"), (outputs,)),
        **dict.fromkeys(("sobol_first", "sobol_total"), (count, outputs)),
        **dict.fromkeys(("held_out", "residuals"), (len(arrays["weights"]), outputs)),
        **dict.fromkeys(("scored", "mixed"), (count,)),
        "degrees": (len(degrees), count),
        "correlation": (count, count),
        "unchecked": (),
    }
    for i, top in zip(range(count), degrees.max(axis=0).tolist(), strict=True):
        shapes |= {f"recurrence{i}": (2, top + 1), f"values{i}": (len(arrays[f"scores{i}"]),)}
    for name, shape in shapes.items():
        if arrays[name].shape != shape:
            raise ValueError(f"{name} has the shape {arrays[name].shape}, not {shape}")
    if degrees.dtype.kind not in "iu" or degrees.min() < 0 or degrees.max() > MAX_ORDER:
        raise ValueError(f"its degrees are not whole numbers from 0 to {MAX_ORDER}")
    np.linalg.cholesky(arrays["correlation"])
