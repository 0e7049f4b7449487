"""From a model's values to the arrays of its expansion: coefficients, moments, Sobol indices and the error."""

import itertools
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxhom.uq.arrays import detach, matmul, namespace, normalize, root
from jaxhom.uq.checks import share_in_reach
from jaxhom.uq.outputs import Layout
from jaxhom.uq.projections import Coefficients, Projection, Values
from jaxhom.uq.rules import Rule

_KEPT_RESIDUALS = 512


class Series(NamedTuple):
    """The arrays of an expansion, one column per output."""

    coefficients: Coefficients
    # The same polynomial in an orthonormal basis; they differ where germs are dependent.
    modes: Coefficients
    std: Float[Array, " outputs"]
    error: Float[Array, " outputs"]
    sobol_first: Float[Array, "inputs outputs"]
    sobol_total: Float[Array, "inputs outputs"]
    constant: Bool[Array, " outputs"]
    # Which of the rule's bases the coefficients belong to.
    choice: Int[Array, ""]
    # The model at points that the fit did not use, its distance from the polynomial, and their probabilities.
    held_out: Float[Array, "points outputs"]
    residuals: Float[Array, "points outputs"]
    weights: Float[Array, " points"]
    # The probability of the check points at which the model failed.
    unchecked: Float[Array, ""]


class _Fit(NamedTuple):
    coefficients: Any
    modes: Any
    squared_error: Any
    residuals: Any


def series_of(rule: Rule, layout: Layout, tables: tuple[Values, Values | None]) -> Series:
    """The series of a model with these tables at the rule's nodes and, unless None, at its check points."""
    table, checked = tables
    xp = namespace(tables)
    offset, scale, unit = normalize(table, int(rule.projections[0].weights.argmax()))
    # Of a sample that stands in for check points, an even selection is kept.
    rows = np.arange(0, len(table), math.ceil(len(table) / _KEPT_RESIDUALS))
    held_out, weights, failed = detach(unit)[rows], rule.probabilities[rows], np.zeros(len(rows), bool)
    if checked is not None:
        failed = ~xp.isfinite(checked).all(axis=1)
        held_out = xp.where(failed[:, None], 0, (detach(checked) - offset) / scale)
        weights = rule.check_weights
    unchecked, weights = xp.where(failed, weights, 0).sum(), xp.where(failed, 0, weights)

    fits = [_fit(rule, way, unit, rows, None if checked is None else (held_out, weights)) for way in rule.projections]
    variance = (detach(fits[0].modes)[1:] ** 2).sum(axis=0)
    size = xp.abs(offset) / scale + xp.abs(detach(fits[0].modes)[0])
    still = xp.sqrt(variance) <= 2 * np.finfo(table.dtype).eps * size
    # An output that is the same at all nodes may yet differ between them.
    moved = xp.where(failed[:, None], 0, xp.abs(held_out)).max(axis=0) > 16 * np.finfo(table.dtype).eps * size
    constant = still & ~moved if checked is not None else still
    seen = matmul(weights, (held_out - matmul(weights, held_out)[None]) ** 2)
    jumpy = None if checked is None else _jumps_between_twins(rule, held_out, failed, xp.sqrt(seen))
    errors = [root(fit.squared_error / xp.where(variance == 0, 1, variance)) for fit in fits]
    round_off = constant | _is_round_off(layout, size * scale, xp.sqrt(variance) * scale, errors[0], jumpy)

    worst = [xp.where(round_off, 0, error).max() for error in errors]
    second = worst[-1] < 0.5 * worst[0]
    fit = _Fit(*(xp.where(second, b, a) for a, b in zip(fits[0], fits[-1], strict=True))) if fits[1:] else fits[0]

    shares = fit.modes[1:] ** 2
    variance = shares.sum(axis=0)
    safe = xp.where(variance == 0, 1, variance)
    error = root(fit.squared_error / detach(safe))
    # A polynomial that swings wildly has a deviation of its own making, beside which its error looks small.
    error = xp.where(error > 0.5, root(fit.squared_error / xp.clip(seen, 1e-6 * detach(safe), detach(safe))), error)
    active = rule.basis.degrees[1:].T > 0
    first, total = (
        xp.where(round_off | still, xp.nan, matmul(terms.astype(float), shares) / safe)
        for terms in (active & (active.sum(axis=0) == 1), active)
    )

    def in_units(terms: Any) -> Any:
        return xp.concatenate([terms[:1] * scale + offset, terms[1:] * scale])

    arrays = {
        "coefficients": in_units(fit.coefficients),
        "modes": in_units(fit.modes),
        "std": root(variance) * scale,
        "error": xp.where(round_off, 0, xp.where(still, 1, error)),
        "sobol_first": first,
        "sobol_total": total,
        "held_out": held_out * scale + offset,
        "residuals": fit.residuals * scale,
        "weights": weights,
        "unchecked": unchecked,
    }
    typed = {name: xp.asarray(array).astype(table.dtype) for name, array in arrays.items()}
    return Series(**typed, constant=constant, choice=xp.asarray(second).astype(np.int32))


def _fit(rule: Rule, way: Projection, unit: Values, rows: np.ndarray, checked: tuple[Any, Any] | None) -> _Fit:
    xp, coefficients = namespace(unit), way.solve(unit)
    unit, fixed, modes = detach(unit), detach(coefficients), way.basis.modes(coefficients)
    if checked is None or rule.validation is None:
        guess = way.guess(unit, fixed)
        residuals = way.left_out(unit)[rows] if way.left_out else xp.sqrt(guess) + 0 * unit[rows]
        return _Fit(coefficients, modes, guess, residuals)
    held_out, weights = checked
    residuals = held_out - matmul(way.basis(way.basis.inputs.germs_of(rule.checks)).T, fixed)
    terms = weights[:, None] * xp.where(weights[:, None] > 0, residuals, 0) ** 2
    # Where one point holds much of the sum, others like it may have been missed.
    measured = (terms.sum(axis=0) + terms.max(axis=0)) / xp.maximum(weights.sum(), 1e-30)
    measured = measured / share_in_reach(rule.validation, rule.basis, way.basis)
    if way.left_out:
        # The nodes are the larger sample, but leaving one out overstates the error of so lean a fit.
        measured = xp.maximum(measured, matmul(rule.probabilities, way.left_out(unit) ** 2) / 2)
    return _Fit(coefficients, modes, xp.where(weights.sum() > 0.5, measured, way.guess(unit, fixed)), residuals)


def _jumps_between_twins(rule: Rule, held_out: Values, failed: Any, spread: Any) -> Any:
    """Which outputs change far more from a check point to its twin than a function of the inputs would."""
    if rule.validation is None or not (twins := rule.validation.twins):
        return None
    xp = namespace(held_out)
    steps = xp.abs(held_out[:twins] - held_out[-twins:])
    return xp.where((failed[:twins] | failed[-twins:])[:, None], 0, steps).max(axis=0) > 0.05 * spread


def _is_round_off(layout: Layout, size: Any, std: Any, error: Any, jumpy: Any) -> Any:
    """Which outputs fit badly and vary only in the last digits: their own, or those of larger outputs.

    Units may make a true output as small beside another, but only round-off is `jumpy`. Where that is not known,
    an output is compared only with the entries of its own array.
    """
    xp, digits = namespace(size, std), 32 * np.finfo(jax.dtypes.canonicalize_dtype(float)).eps
    if jumpy is None:
        spans = [(i, j) for i, j in itertools.pairwise(layout.ends) if j > i]
        largest = xp.concatenate([xp.full(j - i, size[i:j].max()) for i, j in spans])
    else:
        largest = xp.where(jumpy, size.max(), 0)
    return ((std <= digits * size) & (error > 0.05)) | ((std <= digits * largest) & (error > 0.3))
