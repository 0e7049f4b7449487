"""A quantity in a study file: a number, or a distribution within the quantity's physical range."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Annotated, Any, Self

from pydantic import BeforeValidator, Field, model_validator

from jaxhom.study.tables import Number, Table, one_of

# The sets of keys that define each distribution. Those with a mean may also have bounds.
_KEYS = {
    "fixed": [{"mean"}],
    "normal": [{"mean", "std"}],
    "lognormal": [{"mean", "std"}],
    "uniform": [{"lower", "upper"}],
    "beta": [{"alpha", "beta", "lower", "upper"}, {"mean", "std", "lower", "upper"}],
}
_Positive = Annotated[Number, Field(gt=0)]


class Quantity(Table):
    """`mean` and `std` are those before truncation, as in the paper."""

    dist: Annotated[str, one_of(*_KEYS)] = "normal"
    mean: Number | None = None
    std: _Positive | None = None
    lower: Number | None = None
    upper: Number | None = None
    alpha: _Positive | None = None
    beta: _Positive | None = None

    @model_validator(mode="after")
    def _complete(self) -> Self:
        given = set(self.parameters)
        optional = {"lower", "upper"} if self.dist in ("normal", "lognormal") else set()
        if given - optional not in _KEYS[self.dist]:
            wanted = "; or ".join(", ".join(k for k in Quantity.model_fields if k in keys) for keys in _KEYS[self.dist])
            hint = ' Name another with dist = "uniform", "lognormal" or "beta".' if self.dist == "normal" else ""
            raise ValueError(f"A {self.dist} distribution takes {wanted}; got {', '.join(self.parameters)}.{hint}")
        return self

    @property
    def parameters(self) -> dict[str, float]:
        return self.model_dump(exclude={"dist"}, exclude_none=True)

    @property
    def uncertain(self) -> bool:
        return self.dist != "fixed"

    def bounds(self, name: str) -> tuple[float, float]:
        """The user's bounds, or else the physical range of the quantity `name`."""
        least, most = _physical_range(name)
        # As in the paper, a Poisson's ratio stays positive, unless the user's own numbers are not.
        floor = 0.0 if self.dist == "lognormal" or (name == "nu" and (self.mean or 0) > 0) else least
        lower, upper = self.parameters.get("lower", floor), self.parameters.get("upper", most)
        if not least <= lower < upper <= most:
            raise ValueError(f"The bounds {lower:g} to {upper:g} must ascend and lie within {least:g} to {most:g}.")
        if self.mean is not None and not (lower < self.mean < upper and (self.mean > 0 or self.dist != "lognormal")):
            raise ValueError(f"The mean {self.mean:g} must lie between {max(lower, floor):g} and {upper:g}.")
        return lower, upper

    def distribution(self, name: str) -> Any:
        """The chaospy distribution of the quantity `name`."""
        import chaospy  # Slow to import, and the workers do without it.

        (lower, upper), given = self.bounds(name), self.parameters
        if self.dist == "uniform":
            return chaospy.Uniform(lower, upper)
        if self.dist == "normal":
            return chaospy.TruncNormal(lower, upper, given["mean"], given["std"])
        if self.dist == "lognormal":
            variance = math.log1p((given["std"] / given["mean"]) ** 2)
            center, spread = math.log(given["mean"]) - variance / 2, math.sqrt(variance)
            whole = chaospy.LogNormal(center, spread)
            return whole if lower <= 0 and upper == math.inf else chaospy.Trunc(whole, lower, min(upper, 1e300))
        if "alpha" in given:
            return chaospy.Beta(given["alpha"], given["beta"], lower, upper)
        widest = math.sqrt((given["mean"] - lower) * (upper - given["mean"]))
        if given["std"] >= widest:
            raise ValueError(f"A beta distribution with this mean and these bounds needs std below {widest:.4g}.")
        size, share = (widest / given["std"]) ** 2 - 1, (given["mean"] - lower) / (upper - lower)
        return chaospy.Beta(size * share, size * (1 - share), lower, upper)


def _physical_range(name: str) -> tuple[float, float]:
    if name == "fraction":
        return 0.0, 1.0
    if name == "nu":
        return -1.0, 0.5
    is_modulus = name[0] in "EGK" or (name[0] == "C" and name[1] == name[2])
    return (0.0 if is_modulus else -math.inf), math.inf


def _as_table(value: Any) -> Any:
    if isinstance(value, Mapping):
        return value
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ValueError(f"A number or a table like {{ mean = 5000, std = 500 }} is needed, not {value!r}.")
    return {"dist": "fixed", "mean": value}


Value = Annotated[Quantity, BeforeValidator(_as_table)]
