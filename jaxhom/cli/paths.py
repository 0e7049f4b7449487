"""The options that give a simulation its load path."""

from pathlib import Path
from typing import Annotated, Any

import numpy as np

from jaxhom._base.limits import require_at_most
from jaxhom._base.text import parse_number
from jaxhom.cli.options import given, option, parse_list
from jaxhom.io.loads import ENTRIES, Loading, loading_of
from jaxhom.materials.voigt import COMPONENTS

_EXAMPLES = {6: "0.01:-0.01,,,,,", 9: "1.5,0,0,0,,0,0,0,"}
_STEPS, _MOST_STEPS = 20, 10**6

Strain = Annotated[
    str | None,
    option(
        ",".join(COMPONENTS),
        "Mean strains to reach, such as 0.01,,,,, or with a return 0.01:-0.01,,,,,. Shear is 2 e12.",
    ),
]
Stress = Annotated[
    str | None, option(",".join(COMPONENTS), "Mean stresses, likewise. A component in neither is free of stress.")
]
Deformation = Annotated[
    str | None, option("11,12,...,33", "The nine entries of F to reach, for finite strain. --stress then has P's nine.")
]
Steps = Annotated[int | None, option("N", f"Steps from each load to the next (default {_STEPS}).")]
Time = Annotated[
    str | None, option("T1:T2...", "The times at which the loads are reached, for phases with a viscosity.")
]
Table = Annotated[
    Path | None, option("FILE", "A table with a row for each step, and columns such as time, e11 and s22.")
]


def typed_loading(
    strain: str | None, stress: str | None, deformation: str | None, steps: int | None, time: str | None
) -> Loading:
    """Straight legs from rest through the loads that the options name."""
    if strain is not None and deformation is not None:
        raise ValueError("Give either --strain, for small strains, or --deformation, for finite ones.")
    finite = deformation is not None or (strain is None and str(stress).count(",") == 8)
    size, steps = 9 if finite else 6, _STEPS if steps is None else steps
    ends = {
        flag: _ends(flag, text, size)
        for flag, text in given(strain=strain, stress=stress, deformation=deformation).items()
    }
    strains, stresses = ends.get("deformation" if finite else "strain", {}), ends.get("stress", {})
    for place in strains.keys() & stresses.keys():
        raise ValueError(
            f"The component {(ENTRIES if finite else COMPONENTS)[place]} is given twice. Leave one of the two empty."
        )
    times = [] if time is None else [parse_list(time.replace(":", ","), parse_number, "--time", "1:100")]
    legs = max(map(len, [*strains.values(), *stresses.values(), *times]), default=0)
    if not (strains or stresses) or steps < 1 or any(len(values) != legs for values in times):
        raise ValueError(f"A path needs a load, at least one of --steps, and any --time for each of its {legs} legs.")
    require_at_most("The path has", legs * steps, _MOST_STEPS, "steps")

    def through(values: list[float], rest: float = 0.0) -> Any:
        if len(values) not in (1, legs):
            raise ValueError(f"A component has one value, which is then held, or one for each of the {legs} legs.")
        return np.interp(np.arange(1, legs * steps + 1) / steps, np.arange(len(values) + 1), [rest, *values])

    strains = {place: through(values, finite and place % 4 == 0) for place, values in strains.items()}
    loading = loading_of(strains, {place: through(values) for place, values in stresses.items()}, finite)
    return loading | ({"times": through(times[0])} if times else {})


def _ends(flag: str, text: str, size: int) -> dict[int, list[float]]:
    found = parse_list(
        text, lambda part: [parse_number(x) for x in part.split(":")] if part else [], f"--{flag}", _EXAMPLES[size]
    )
    if len(found) != size:
        raise ValueError(f"--{flag} takes {size} components, as in --{flag} {_EXAMPLES[size]}; got {text}.")
    return {place: values for place, values in enumerate(found) if values}
