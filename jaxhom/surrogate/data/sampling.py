"""What a dataset is drawn from: a family of cells and ranges of the materials."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxhom import geometry
from jaxhom.surrogate.data import shapes

Range = tuple[float, float]


class _Family(NamedTuple):
    draw: Callable[..., Any]
    fraction: Range
    densest: float
    options: dict[str, tuple[float, ...]]


FAMILIES = {
    "spheres": _Family(geometry.spheres, (0.0, 0.4), 0.5, {"radius": (0.1,)}),
    "fiber": _Family(lambda key, *arguments, smooth: geometry.fiber(*arguments, smooth=smooth), (0.0, 1.0), 1.0, {}),
    "fibers": _Family(geometry.fibers, (0.0, 0.6), 0.6, {"radius": (0.1,)}),
    "short_fibers": _Family(
        geometry.short_fibers, (0.0, 0.3), 0.5, {"radius": (0.05,), "length": (0.4,), "spread": (0.0, 0.2, 0.5, 1.0)}
    ),
    **{name: _Family(partial(shapes.cell_of, kind), (0.03, 0.97), 1.0, {}) for name, kind in shapes.KINDS.items()},
}
_VOID = (np.inf, np.inf)


def _checked_range(name: str, bounds: Any, lowest: float, highest: float, *, closed: bool = False) -> Range:
    values = np.asarray(bounds, float)
    inside = (values >= lowest) & (values <= highest) if closed else (values > lowest) & (values < highest)
    if values.shape != (2,) or not inside.all() or values[0] > values[1]:
        raise ValueError(f"{name} needs a lower and an upper limit between {lowest:g} and {highest:g}, not {bounds}.")
    return float(values[0]), float(values[1])


@dataclass(frozen=True, kw_only=True)
class Ranges:
    """Limits of the uniform distributions of two isotropic phases. The defaults are the shipped model's.

    Attributes:
        ratio: the inclusion's Young's modulus over the matrix's. With both limits infinite, phase 0 is a pore.
        logarithmic: draw the logarithm of `ratio` uniformly; otherwise the matrix's modulus, as the paper does.
    """

    ratio: Range = (2.0, 250.0)
    matrix_nu: Range = (0.1, 0.499)
    inclusion_nu: Range = (0.1, 0.35)
    logarithmic: bool = True

    def __post_init__(self) -> None:
        for name, limits in ("ratio", (0, np.inf)), ("matrix_nu", (-1, 0.5)), ("inclusion_nu", (-1, 0.5)):
            void = name == "ratio" and np.array_equal(self.ratio, _VOID)
            object.__setattr__(self, name, _VOID if void else _checked_range(name, getattr(self, name), *limits))

    @classmethod
    def paper(cls) -> "Ranges":
        """A matrix of E 1000 to 10000 and nu 0.1 to 0.48 around inclusions of E 231000 and nu 0.1."""
        return cls(ratio=(23.1, 231.0), matrix_nu=(0.1, 0.48), inclusion_nu=(0.1, 0.1), logarithmic=False)

    @classmethod
    def pores(cls) -> "Ranges":
        """Phase 1 is a solid of nu 0 to 0.49, and phase 0 is void."""
        return cls(ratio=_VOID, inclusion_nu=(0.0, 0.49))

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """[count, phase, (K, G)], in units of the inclusion's Young's modulus."""
        low, high = 1 / self.ratio[1], 1 / self.ratio[0]
        if self.logarithmic and high > 0:
            matrix = np.exp(rng.uniform(np.log(low), np.log(high), count))
        else:
            matrix = rng.uniform(low, high, count)
        E = np.stack([matrix, np.ones(count)], -1)
        nu = np.stack([rng.uniform(*self.matrix_nu, count), rng.uniform(*self.inclusion_nu, count)], -1)
        return np.stack([E / (3 - 6 * nu), E / (2 + 2 * nu)], -1)


@dataclass(frozen=True)
class Family:
    """Cells from the generator of `jaxhom.geometry` called `name`, at uniformly drawn fractions.

    Each cell takes one of the values listed in `radius`, `length` and `spread`. None is the family's default.
    """

    name: str
    _: KW_ONLY
    shape: tuple[int, ...] = (32, 32, 32)
    fraction: Range | None = None
    smooth: bool = False
    radius: tuple[float, ...] | None = None
    length: tuple[float, ...] | None = None
    spread: tuple[float, ...] | None = None

    def completed(self) -> "Family":
        """The same family, checked and with its defaults spelled out."""
        if self.name not in FAMILIES:
            raise ValueError(f"There is no family {self.name!r}. Choose from {', '.join(FAMILIES)}.")
        family = FAMILIES[self.name]
        options: dict[str, Any] = dict(family.options)
        for name in "radius", "length", "spread":
            if (values := getattr(self, name)) is not None:
                if name not in options:
                    raise ValueError(f"The family {self.name} has no {name}. Leave it out.")
                options[name] = tuple(np.ravel(values).astype(float).tolist())
        fraction = _checked_range("fraction", self.fraction or family.fraction, 0, 1, closed=True)
        if fraction[1] > family.densest:
            raise ValueError(f"The family {self.name} reaches a fraction of at most {family.densest}. Lower the range.")
        return replace(self, shape=tuple(map(int, self.shape)), fraction=fraction, **options)

    def draw(self, rng: np.random.Generator) -> np.ndarray:
        """One cell of a completed family."""
        assert self.fraction is not None
        family = FAMILIES[self.name]
        options = {name: float(rng.choice(getattr(self, name))) for name in family.options}
        key, fraction = jax.random.key(int(rng.integers(2**31))), rng.uniform(*self.fraction)
        return np.asarray(family.draw(key, self.shape, fraction, smooth=self.smooth, **options))
