"""How the shipped models are made. The general one sees no scan, and no generator of `jaxhom.geometry`."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple

from jaxhom._base.files import PathLike
from jaxhom.surrogate.data.dataset import Dataset, generate, load_dataset
from jaxhom.surrogate.data.sampling import Family, Ranges
from jaxhom.surrogate.data.shapes import KINDS
from jaxhom.surrogate.model import Model, load
from jaxhom.surrogate.settings import Settings
from jaxhom.surrogate.training.calibration import with_error_bar, with_witness


class Part(NamedTuple):
    family: Family
    cells: int
    materials: int
    ranges: Ranges
    tol: float = 1e-3


_WIDE, _PAPER = Ranges(), Ranges.paper()
# Stiffness climbs steeply in the last hundredths of nu, where a uniform draw puts few labels.
_RUBBERY, _NEARLY_FLUID = Ranges(matrix_nu=(0.46, 0.499)), Ranges(ratio=(20, 250), matrix_nu=(0.49, 0.499))


def _single_fibers(smooth: bool) -> list[Part]:
    def fiber(side: int, fraction: tuple[float, float] | None = None) -> Family:
        return Family("fiber", shape=(1, side, side), fraction=fraction, smooth=smooth)

    # Neighbors meet at pi / 4, and the transverse stiffness rises tenfold around it.
    meeting = (0.7, 0.85)
    return [
        Part(Family("fiber", smooth=smooth), 600, 2, _PAPER, 1e-4),
        Part(fiber(32), 600, 3, _WIDE, 1e-4),
        Part(fiber(32, meeting), 300, 2, _WIDE, 1e-4),
        Part(fiber(32), 400, 1, _RUBBERY, 3e-4),
        Part(fiber(32), 200, 1, _NEARLY_FLUID),
        Part(fiber(64), 300, 2, _WIDE),
        Part(fiber(64), 100, 1, _RUBBERY),
        Part(fiber(128), 300, 1, _WIDE),
        Part(fiber(128, (0.4, 0.8)), 100, 1, _RUBBERY),
    ]


_PERIODIC = (
    Part(Family("spheres"), 3000, 1, _PAPER),
    Part(Family("spheres", fraction=(0, 0.5)), 1200, 1, _WIDE),
    Part(Family("spheres", fraction=(0, 0.5)), 100, 1, _RUBBERY),
    Part(Family("spheres", fraction=(0, 0.5), smooth=True), 400, 1, _WIDE),
    Part(Family("spheres", fraction=(0, 0.5), smooth=True), 50, 1, _RUBBERY),
    Part(Family("short_fibers", radius=(0.05, 0.075)), 900, 1, _WIDE),
    Part(Family("short_fibers", radius=(0.05, 0.075)), 50, 1, _RUBBERY),
    Part(Family("short_fibers", radius=(0.05, 0.075), smooth=True), 300, 1, _WIDE),
    *(
        part
        for smooth in (False, True)
        for part in (
            Part(Family("fibers", shape=(1, 32, 32), radius=(0.075, 0.1), smooth=smooth), 4000, 1, _WIDE),
            Part(Family("fibers", shape=(1, 32, 32), radius=(0.075, 0.1), smooth=smooth), 600, 1, _RUBBERY),
            Part(Family("fibers", shape=(1, 64, 64), radius=(0.05, 0.075, 0.1), smooth=smooth), 600, 1, _WIDE),
            *_single_fibers(smooth),
        )
    ),
)

# A twelfth as many fresh cells of each part.
_PERIODIC_TRIALS = tuple(part._replace(cells=-(-part.cells // 12), materials=1) for part in _PERIODIC)

_MILD = Ranges(ratio=(1.1, 12), matrix_nu=(0, 0.49), inclusion_nu=(0, 0.49))
_STRONG = Ranges(ratio=(10, 250), matrix_nu=(0.05, 0.48), inclusion_nu=(0.05, 0.45))
_BROAD = Ranges(ratio=(2, 250), matrix_nu=(0.05, 0.49), inclusion_nu=(0.05, 0.45))
_SOFT = Ranges(ratio=(2, 250), matrix_nu=(0.46, 0.499), inclusion_nu=(0.1, 0.499))
_PORES = Ranges.pores()
# A small cell teaches as much as a large one, at an eighth of the cost: either label is 21 numbers.
_SMALL, _LARGE, _PLANE = (16, 16, 16), (32, 32, 32), (1, 32, 32)
_SPARSE, _ANY = (0.05, 0.55), (0.03, 0.97)
_TOL = 2e-3


def _of_each_kind(shape: tuple[int, ...], *rows: tuple[int, Ranges, tuple[float, float] | None, bool]) -> list[Part]:
    """For each kind, rows of (cells, materials, fractions, smooth). None is for those at which it coheres."""
    parts = []
    for cells, ranges, fraction, smooth in rows:
        for kind in KINDS:
            least = 0.5 if 1 in shape else 0.15 if kind in ("sheets", "struts", "foams") else 0.3
            family = Family(kind, shape=shape, fraction=fraction or (least, 0.95), smooth=smooth)
            parts.append(Part(family, cells, 1, ranges, _TOL))
    return parts


_GENERAL = (
    *_of_each_kind(
        _SMALL,
        (350, _MILD, _ANY, False),
        (1400, _STRONG, _SPARSE, False),
        (700, _STRONG, _ANY, False),
        (200, _SOFT, _ANY, False),
        (600, _PORES, None, False),
        (400, _BROAD, _ANY, True),
        (75, _PORES, None, True),
    ),
    *_of_each_kind(
        _PLANE,
        (400, _BROAD, _ANY, False),
        (50, _SOFT, _ANY, False),
        (50, _PORES, None, False),
        (150, _BROAD, _ANY, True),
    ),
)

_GENERAL_TRIALS = (
    *_of_each_kind(
        _LARGE,
        (35, _BROAD, _ANY, False),
        (25, _STRONG, _SPARSE, False),
        (6, _SOFT, _ANY, False),
        (16, _PORES, None, False),
        (8, _BROAD, _ANY, True),
    ),
)


class Recipe(NamedTuple):
    """The cells to train on, and the `trials` that the error bar is fitted on, which are drawn from `seed`."""

    parts: tuple[Part, ...]
    settings: Settings
    trials: tuple[Part, ...]
    seed: int

    def generate(
        self, folder: PathLike, *, workers: int | None, scheduler: str | None, progress: Callable[[int, int], None]
    ) -> None:
        """Add what is missing of the dataset to `folder`, and of the trials to a folder within."""
        jobs = [(folder, 0, part) for part in self.parts] + [(_trials_in(folder), self.seed, p) for p in self.trials]
        before, total = 0, sum(part.cells for *_, part in jobs)
        for place, seed, (family, cells, materials, ranges, tol) in jobs:

            def report(done: int, _: int, before: int = before) -> None:
                progress(before + done, total)

            options = {"ranges": ranges, "materials": materials, "tol": tol, "workers": workers, "scheduler": scheduler}
            generate(place, family, cells, seed=seed, progress=report, **options)  # type: ignore[arg-type]
            before += cells

    def calibrated(self, model: Model, dataset: Dataset, folder: PathLike) -> Model:
        """`model`, which was trained on `dataset`, with its error bar."""
        trials, (training, held_out) = load_dataset(_trials_in(folder)), dataset.split(model.settings.validation)
        if model.settings.network == "general":
            return with_error_bar(model, training, Dataset([*trials.samples, *held_out.samples]))
        return with_witness(model, load(name="general"), trials)


def _trials_in(folder: PathLike) -> Path:
    return Path(folder) / "calibration"


RECIPES = {
    "periodic": Recipe(
        _PERIODIC, Settings(l2=3e-6, steps=7500, head_steps=50_000, interval=2500, validation=0.03), _PERIODIC_TRIALS, 7
    ),
    "general": Recipe(
        _GENERAL, Settings.preset("general", steps=80_000, interval=2000, validation=0.03), _GENERAL_TRIALS, 0
    ),
}
