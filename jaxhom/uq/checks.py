"""Points off the nodes, at which the distance between an expansion and its model is measured."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr

from jaxhom.uq.basis import Basis
from jaxhom.uq.distributions import SCORES
from jaxhom.uq.inputs import sobol_scores
from jaxhom.uq.marginal import STANDARD_NORMAL, gauss_rule, hermite_reach

_DENSITY = STANDARD_NORMAL.weights
# A twin lies this far from its check point, in normal scores: many times the round-off, and little for a signal.
_TWIN_STEP = 3e-3


@dataclass(frozen=True, eq=False)
class Checks:
    """Points with the probabilities that they stand for. The last `twins` have none, and lie beside the first ones."""

    points: dict[str, np.ndarray]
    weights: Float[np.ndarray, " checks"]
    twins: int
    reach: Float[np.ndarray, " inputs"]


def default_count(inputs: int, nodes: int) -> int:
    return min(max(min(24 + 8 * inputs, 64), nodes // 8), 256)


def place_checks(basis: Basis, count: int, seed: int) -> Checks:
    """A quasi-random sample of the inputs, with more points where the first terms left out are large."""
    inputs, tops = basis.inputs, basis.degrees.max(axis=0).tolist()
    reach = np.array([hermite_reach(top + 3) + m.long_tailed for top, m in zip(tops, inputs.marginals, strict=True)])
    share, tilts = min(0.6, 1.5 / len(tops)), []
    for i, marginal in enumerate(inputs.marginals):
        inside, probes = np.abs(SCORES) <= reach[i], [_first_omitted(basis, basis, i)]
        if marginal.long_tailed:
            # What is left of a model that grows with a long tail lies farther out.
            probes.append(probes[0] * (1 + marginal.standardize(marginal.value_at(SCORES)) ** 2))
        tilt = np.mean([probe / (_DENSITY @ (probe * inside)) for probe in probes], axis=0)
        tilts.append((1 - share + share * tilt) * inside)
    twins = min(count // 8, 4)
    scores, weights = tilted_sample(tilts, count - twins, np.random.default_rng([seed, 1]))
    order = np.argsort(-weights)
    scores = np.hstack([scores[:, order], scores[:, order[:twins]] + _TWIN_STEP])
    return Checks(inputs.points_at(scores), np.pad(weights[order], (0, twins)), twins, reach)


def share_in_reach(checks: Checks, nodes: Basis, basis: Basis) -> float:
    """How much of the squared error of `basis`, fitted at the nodes of another, lies where the checks can see it."""
    shares = [1.0]
    for i in np.flatnonzero(basis.inputs.scored).tolist():
        probe = _DENSITY * _first_omitted(nodes, basis, i)
        shares.append(probe[np.abs(SCORES) <= checks.reach[i]].sum() / probe.sum())
    for i in np.flatnonzero(nodes.inputs.scored & ~basis.inputs.scored).tolist():
        probe = _DENSITY * _first_omitted(nodes, basis, i)
        # The last stretch holds few points, and this error climbs steeply there.
        shares.append(probe[np.abs(SCORES) <= checks.reach[i] - 1].sum() / probe.sum())
    return min(shares)


def tilted_sample(
    tilts: Sequence[np.ndarray], count: int, rng: np.random.Generator
) -> tuple[Float[np.ndarray, "inputs count"], Float[np.ndarray, " count"]]:
    """Scores whose density is the normal one times a tilt tabulated at `SCORES`, and the weights that undo it."""
    scores, weights = [], np.ones(count)
    for tilt, levels in zip(tilts, ndtr(sobol_scores(len(tilts), count, rng)), strict=True):
        kept, masses = SCORES[tilt > 0], (tilt * _DENSITY)[tilt > 0]
        scores.append(np.interp(levels, (np.cumsum(masses) - masses / 2) / masses.sum(), kept))
        weights /= np.interp(scores[-1], kept, tilt[tilt > 0])
    return np.stack(scores), weights / weights.sum()


def _first_omitted(nodes: Basis, basis: Basis, i: int) -> np.ndarray:
    """The square of the polynomial in germ i of `basis` that vanishes at the Gauss nodes of `nodes`, at `SCORES`."""
    germ, roots = basis.inputs.germs[i], gauss_rule(nodes.recurrences[i])[0]
    if nodes.inputs.scored[i]:
        roots = germ.standardize(germ.value_at(roots))
    if len(roots) == len(germ.values):
        return np.ones(len(SCORES))  # There is a node at each discrete value.
    with np.errstate(divide="ignore"):
        size = np.log(np.abs(germ.standardize(germ.value_at(SCORES))[:, None] - roots)).sum(axis=1)
    return np.exp(2 * (size - size.max()))
