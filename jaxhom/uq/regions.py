"""Finding the regions in which a model fails, each by its most likely point.

All points are rows of independent normal scores, so that the most likely one is the nearest to the origin.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
from jaxtyping import Bool, Float

from jaxhom.uq.inputs import Inputs, sobol_scores

Scores = Float[np.ndarray, "points inputs"]
Margins = Float[np.ndarray, " points"]
Function = Callable[[Mapping[str, np.ndarray]], np.ndarray]

# No region is sought beyond this distance, where the probability is 1e-14.
_FAR = 7.7
# Wide enough that a solver's tolerance does not spoil a difference.
_DIFFERENCE = 0.1
_TURNS = np.array([1.0, 0.5, 0.2])
_STEPS, _STARTS = 8, 6


@dataclass
class Margin:
    """How far a model's output is from its limits: at most 0 where it fails, NaN where it has no value.

    `function` gives the output at a batch of points, and `slopes` its derivatives [inputs, points]. They work on
    multiples of `width` points. A gradient counts as two evaluations.
    """

    function: Function
    slopes: Function | None
    inputs: Inputs
    below: float
    above: float
    width: int = 1
    spent: int = 0

    @property
    def dimensions(self) -> int:
        return len(self.inputs.names)

    def __call__(self, scores: Scores) -> Margins:
        if not len(scores):
            return np.empty(0)
        self.spent += self.cost(len(scores))
        values = np.asarray(self.function(self.inputs.points_at(scores.T)), float).reshape(len(scores))
        values = np.where(np.isfinite(values), values, np.nan)
        return np.minimum(values - self.below, np.nextafter(self.above, np.inf) - values)

    def cost(self, count: int) -> int:
        return -(-count // self.width) * self.width

    def descent(self, scores: Scores, margins: Margins) -> Scores:
        """The unit direction in which the margin falls fastest, or zeros where it has none."""
        count, steps = len(scores), np.array([0.5 if m.discrete else _DIFFERENCE for m in self.inputs.marginals])
        if self.slopes is None:
            ahead = self((scores[:, None] + np.diag(steps)).reshape(-1, len(steps))).reshape(count, -1)
            gradient = (ahead - margins[:, None]) / steps
        else:
            self.spent += 2 * count
            factor, points = np.linalg.cholesky(self.inputs.correlation), self.inputs.points_at(scores.T)
            rows = zip(self.inputs.marginals, factor @ scores.T, steps, strict=True)
            stretch = np.stack([(m.value_at(z + h) - m.value_at(z - h)) / (2 * h) for m, z, h in rows])
            gradient = (self.slopes(points) * stretch).T @ factor * self._side(points)[:, None]
        return -_unit(np.where(np.isfinite(gradient), gradient, 0))

    def _side(self, points: Mapping[str, np.ndarray]) -> np.ndarray:
        """1 where the lower limit is the nearer one, and -1 where the upper."""
        count = len(next(iter(points.values())))
        if np.isinf(self.below) or np.isinf(self.above):
            return np.full(count, -1 if np.isinf(self.below) else 1)
        self.spent += self.cost(count)
        return np.where(self.function(points) < (self.below + self.above) / 2, 1, -1)


def find_regions(margin: Margin, budget: int, rng: np.random.Generator) -> Scores:
    """The most likely failing point of each region, within about `budget` evaluations.

    Descent from the origin finds one region. A wide sample then hits the others, whatever the scale of the margin in
    them, and a search starts from each failing point that no known region accounts for.
    """
    stop, origin = margin.spent + budget, np.zeros((1, margin.dimensions))
    direction = margin.descent(origin, margin(origin))
    found = origin[:0]
    if direction.any():
        found = _search(margin, _FAR * direction, margin.spent + budget // 3, rng)

    nearest = np.linalg.norm(found, axis=1).min(initial=5.2)
    count = margin.cost(budget // 3)
    wide = np.clip(np.clip(nearest / 1.7, 1.3, 3) * sobol_scores(margin.dimensions, count, rng).T, -6, 6)
    margins = margin(wide)
    starts = wide[margins <= 0]
    if not len(starts) and not len(found):
        starts = wide[np.argsort(margins)[:2]]
    while len(starts := starts[~_accounted(starts, found)]) and (room := stop - margin.spent) > 0:
        chosen = _most_novel(starts, found, int(np.clip(room // (20 * margin.dimensions + 100), 1, _STARTS)))
        found = np.vstack([found, _search(margin, starts[chosen], stop, rng)])
        starts = np.delete(starts, chosen, axis=0)
    return _distinct(found)


def _search(margin: Margin, starts: Scores, stop: int, rng: np.random.Generator) -> Scores:
    """Turn each point towards the steepest descent and move it to the boundary, until it lies along the descent."""
    points, margins = _to_boundary(margin, starts)
    moving, settled = np.isfinite(margins), np.zeros(len(points), bool)
    for _ in range(_STEPS):
        if not (rows := np.flatnonzero(moving)).size or margin.spent >= stop:
            break
        own, descent = _unit(points[rows]), margin.descent(points[rows], margins[rows])
        settled[rows] = (own * descent).sum(axis=1) > 0.98
        moving[rows] = turning = ~settled[rows] & descent.any(axis=1)
        rows, own, descent = rows[turning], own[turning, None], descent[turning, None]
        radii = np.linalg.norm(points[rows], axis=1)[:, None, None]
        trials = radii * _unit(own + _TURNS[:, None] * (descent - own))
        tried = np.nan_to_num(margin(trials.reshape(-1, margin.dimensions)), nan=np.inf).reshape(-1, len(_TURNS))
        moving[rows] = better = tried.min(axis=1) < margins[rows]
        best = trials[np.arange(len(rows)), tried.argmin(axis=1)]
        points[rows[better]], margins[rows[better]] = _to_boundary(margin, best[better])
    failing = margins <= 0
    # At a corner, on a step or on a plateau the gradient leads nowhere.
    for row in sorted(np.flatnonzero(~settled), key=lambda row: np.linalg.norm(points[row])):
        if not _accounted(points[row : row + 1], points[settled & failing])[0]:
            points[row], hit = _evolve(margin, points[row], stop, rng)
            failing[row], settled[row] = failing[row] | hit, True
    return points[failing & settled]


def _to_boundary(margin: Margin, points: Scores) -> tuple[Scores, Margins]:
    """The first failing point on the way from the origin to each point, to 3 %; or else the point itself."""
    rows, high, width = np.arange(len(points)), np.ones(len(points)), 1.0
    margins = margin(points)
    for parts in (6, 6):
        width /= parts
        shares = high[:, None] - width * np.arange(parts - 1, 0, -1)
        tried = margin((shares[..., None] * points[:, None]).reshape(-1, points.shape[1])).reshape(shares.shape)
        first, hit = (tried <= 0).argmax(axis=1), (tried <= 0).any(axis=1)
        high, margins = np.where(hit, shares[rows, first], high), np.where(hit, tried[rows, first], margins)
    return high[:, None] * points, margins


def _evolve(margin: Margin, point: np.ndarray, stop: int, rng: np.random.Generator) -> tuple[np.ndarray, bool]:
    """Move to the mean of the most likely failing neighbors, again and again. It needs no smoothness."""
    hit, count = False, margin.cost(16 + 2 * len(point))
    for spread in (2.0, 2.0, 1.5, 1.5, 1.2, 1.0, 0.8):
        if margin.spent + count > stop:
            break
        offsets = spread * rng.standard_normal((count // 2, len(point)))
        trials = point + np.vstack([offsets, -offsets])
        margins = np.nan_to_num(margin(trials), nan=np.inf)
        ranks = np.lexsort((np.linalg.norm(trials, axis=1), np.maximum(margins, 0)))
        hits = int((margins <= 0).sum())
        if hits or not hit:
            point, hit = trials[ranks[: min(hits or count, count // 6)]].mean(axis=0), hits > 0
    return point, hit


def _distinct(points: Scores) -> Scores:
    """The most likely point of each group that lies within 40 degrees."""
    kept = points[:0]
    for point in sorted(points, key=np.linalg.norm):
        if (_unit(kept) @ _unit(point) < 0.77).all():
            kept = np.vstack([kept, point])
    return kept


def _accounted(points: Scores, found: Scores) -> Bool[np.ndarray, " points"]:
    """Whether each point lies behind the plane that touches a known region."""
    return (points @ _unit(found).T > 0.9 * np.linalg.norm(found, axis=1)).any(axis=1)


def _most_novel(points: Scores, found: Scores, count: int) -> list[int]:
    """Likely points whose directions differ from the known ones and from each other."""
    directions, norms, chosen = _unit(points), np.linalg.norm(points, axis=1), []
    likeness = (directions @ _unit(found).T).max(axis=1, initial=0)
    for _ in range(count):
        chosen.append(int(np.argmin(np.where(likeness > 0.7, np.inf, norms * (1 + likeness)))))
        likeness = np.maximum(likeness, directions @ directions[chosen[-1]])
        if (likeness > 0.7).all():
            break
    return chosen


def _unit(vectors: np.ndarray) -> np.ndarray:
    size = np.linalg.norm(vectors, axis=-1, keepdims=True)
    return vectors / np.where(size > 0, size, 1)
