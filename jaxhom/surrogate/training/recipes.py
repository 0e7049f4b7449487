"""How the shipped model is made."""

from collections.abc import Callable
from typing import NamedTuple

from jaxhom._base.files import PathLike
from jaxhom.surrogate.data.dataset import generate
from jaxhom.surrogate.data.sampling import Family, Ranges
from jaxhom.surrogate.settings import Settings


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


PARTS = (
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

SETTINGS = Settings(l2=3e-6, steps=7500, head_steps=50_000, interval=2500, validation=0.03)


def generate_all(
    folder: PathLike, *, workers: int | None, scheduler: str | None, progress: Callable[[int, int], None]
) -> None:
    """Add what is missing of the shipped model's dataset to `folder`."""
    before, total = 0, sum(part.cells for part in PARTS)
    for family, cells, materials, ranges, tol in PARTS:

        def report(done: int, _: int, before: int = before) -> None:
            progress(before + done, total)

        options = {"ranges": ranges, "materials": materials, "tol": tol, "workers": workers, "scheduler": scheduler}
        generate(folder, family, cells, progress=report, **options)  # type: ignore[arg-type]
        before += cells
