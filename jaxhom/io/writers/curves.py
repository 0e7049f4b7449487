"""Files of simulated curves: a table, a plot, and a card of isotropic hardening for Abaqus and CalculiX."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxhom._base.files import atomic, refuse_overwrite
from jaxhom._base.text import write_csv
from jaxhom.io.loads import ENTRIES
from jaxhom.io.writers import plots
from jaxhom.io.writers.card import material_name
from jaxhom.materials.voigt import COMPONENTS

SUFFIXES = (".csv", ".inp", *plots.SUFFIXES)
# Below this share of the greatest, a stress or a strain is the solver's error.
_NOISE = 1e-3
# CalculiX takes no more rows.
_MOST_ROWS = 200


def check_curve_target(path: Path, *, overwrite: bool) -> None:
    """Raise if `write_curves` would refuse `path`, which is worth knowing before a long run."""
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(f"Cannot write a curve to {path}. End the name in one of {' '.join(SUFFIXES)}.")
    refuse_overwrite(path, overwrite)


def write_curves(path: Path, tests: Sequence[Any], *, unit: str | None, overwrite: bool, stiffness: Any = None) -> None:
    """The steps that converged, of results of `jh.simulate`. A card needs the cell's elastic `stiffness`."""
    check_curve_target(path, overwrite=overwrite)
    if path.suffix.lower() == ".csv":
        write_csv(path, _rows(tests, unit), overwrite=overwrite)
    elif path.suffix.lower() == ".inp":
        _write_card(path, tests, stiffness, unit, overwrite)
    else:
        _plot(path, tests, unit, overwrite)


def columns_of(test: Any) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """The strains and the stresses by name, over the steps that converged."""
    if np.ndim(test.times) != 1:
        raise ValueError("A file takes one simulation, not a batch of them.")
    count = len(test.times) if test.converged else int(test.failed_step)
    symbols, names = ("FP", ENTRIES) if np.ndim(test.mean_strain) == 3 else ("es", COMPONENTS)
    strains, stresses = (
        dict(zip((symbol + name for name in names), np.reshape(values, (-1, len(names)))[:count].T, strict=True))
        for symbol, values in zip(symbols, map(np.asarray, (test.mean_strain, test.mean_stress)), strict=True)
    )
    return strains, stresses


def loaded_components(test: Any) -> list[tuple[str, str]]:
    """The names of the strain and the stress of each component that does work, the greatest first."""
    strains, stresses = columns_of(test)
    work = {
        pair: abs((strains[pair[0]] - (pair[0] in ("F11", "F22", "F33"))) * stresses[pair[1]]).max(initial=0)
        for pair in zip(strains, stresses, strict=True)
    }
    ranked = sorted(work, key=lambda pair: -work[pair])
    return [pair for pair in ranked if work[pair] > 10 * _NOISE * work[ranked[0]]] or ranked[:1]


def _rows(tests: Sequence[Any], unit: str | None) -> Iterator[list[Any]]:
    several = len(tests) > 1
    for case, test in enumerate(tests, 1):
        strains, stresses = columns_of(test)
        if case == 1:
            yield ["case"] * several + ["step", "time", *strains, *(f"{n} [{unit}]" if unit else n for n in stresses)]
        for step, values in enumerate(
            zip(np.asarray(test.times), *strains.values(), *stresses.values(), strict=False), 1
        ):
            yield [case] * several + [step, *values]


def _plot(path: Path, tests: Sequence[Any], unit: str | None, overwrite: bool) -> None:
    finite, timed = np.ndim(tests[0].mean_strain) == 3, False
    figure = plots.new_figure(11, 4.2)
    curve, history = figure.subplots(1, 2, sharey=True)
    for case, test in enumerate(tests, 1):
        strains, stresses = columns_of(test)
        timed |= not np.array_equal(test.times, np.arange(1, len(test.times) + 1))
        for strain, stress in loaded_components(test):
            x, y = np.r_[strain in ("F11", "F22", "F33"), strains[strain]], np.r_[0, stresses[stress]]
            label = stress + f", case {case}" * (len(tests) > 1) + " (stops early)" * (not test.converged)
            (line,) = curve.plot(x, y, ".-", label=label, markersize=4)
            history.plot(np.r_[0, test.times][: len(y)], y, ".-", color=line.get_color(), markersize=4)
    stress_title = ("first Piola stress" if finite else "stress") + (f", {unit}" if unit else "")
    curve.set(
        xlabel="deformation gradient" if finite else "strain, with engineering shear", ylabel=f"mean {stress_title}"
    )
    history.set_xlabel("time" if timed else "step")
    history.locator_params("x", integer=not timed)
    for panel in curve, history:
        panel.grid(alpha=0.3)
        panel.locator_params("x", nbins=6)
    curve.legend(frameon=False)
    plots.save(figure, path, overwrite)


def _write_card(path: Path, tests: Sequence[Any], stiffness: Any, unit: str | None, overwrite: bool) -> None:
    """The test's own E and nu, so that one element gives the curve back. Only the first, rising part is used."""
    strains, stresses = (np.stack(list(columns.values()), 1).astype(float) for columns in columns_of(tests[0]))
    axis = int(abs(stresses).max(0, initial=0).argmax())
    others = abs(np.delete(stresses, axis, 1)).max(initial=0)
    if len(tests) > 1 or stresses.shape[1] != 6 or axis > 2 or not others < _NOISE * abs(stresses).max(initial=0):
        raise ValueError(
            f"Cannot write {path}: a hardening card takes one test in uniaxial stress at small strain, such as "
            "--strain 0.02,,,,,"
        )
    compliance = np.linalg.pinv(np.asarray(stiffness, float), hermitian=True)
    E, nu = 1 / compliance[axis, axis], (1 - compliance[:3, axis].sum() / compliance[axis, axis]) / 2
    sign = np.sign(strains[np.flatnonzero(strains[:, axis])[0], axis])
    strain, stress = (sign * np.r_[0, values[:, axis]] for values in (strains, stresses))
    end = np.r_[np.flatnonzero(np.diff(strain) < 0), len(strain) - 1][0] + 1
    stress, plastic = stress[:end], (strain - stress / E)[:end]
    flowing = (plastic > _NOISE * strain[:end]) & (np.diff(np.maximum.accumulate(plastic), prepend=0) > 0)
    if not flowing.any():
        raise ValueError(f"Cannot write {path}: the cell has not yielded. Take the test to a greater strain.")
    first, stresses, plastic = int(flowing.argmax()), stress[flowing], plastic[flowing]
    # Yield begins where the first two rows point to, but not before the last elastic step.
    slope = (stresses[1] - stresses[0]) / (plastic[1] - plastic[0]) if len(plastic) > 1 else 0
    onset = np.clip(stresses[0] - slope * plastic[0], max(stress[first - 1], stresses[0] / 10), stresses[0])
    kept = np.unique(np.linspace(0, len(plastic) - 1, _MOST_ROWS - 1).round().astype(int))
    lines = [
        f"** Isotropic hardening from jaxhom's test along {'xyz'[axis]}, in {unit or 'the units of the phases'}.",
        f"*MATERIAL, NAME={material_name(path)}",
        "*ELASTIC",
        f"{E:.9e}, {min(nu, 0.499):.9e}",
        "*PLASTIC, HARDENING=ISOTROPIC",
        *(f"{s:.9e}, {p:.9e}" for s, p in [(onset, 0), *zip(stresses[kept], plastic[kept], strict=True)]),
    ]
    with atomic(path, overwrite=overwrite) as partial:
        partial.write_text("\n".join(lines) + "\n", encoding="ascii")
