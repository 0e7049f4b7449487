"""From the constants of a polycrystal's phases to the material of each grain."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np

from jaxhom.io.orientations import turned
from jaxhom.materials.checks import namespace
from jaxhom.materials.phases import Anisotropic, Isotropic, rotate, stiffness_of


def sources_of(present: Sequence[int], phases: Mapping[int, int], labels: Collection[int], name: str) -> dict[int, int]:
    """The one among `labels` that gives each label `present` its material: its own, or else that of its phase."""
    grains, numbers = [label for label in present if label in phases], set(phases.values())
    for label in present:
        if label not in phases and label not in labels:
            raise ValueError(
                f"{name} has voxels of label {label}, which belong to no grain: pores, or points that were not "
                f"indexed. Give them a material, such as --phase {label}:void or --phase {label}:E=210,nu=0.3."
            )
    missing = [label for label in grains if label not in labels]
    if not missing:
        return dict(zip(present, present, strict=True))
    # A table that names other grains than these is one of grains with some left out.
    names_grains = any(label in labels and label not in numbers for label in grains)
    if not names_grains and all(phases[label] in labels for label in grains):
        return {label: phases.get(label, label) for label in present}
    wanted = sorted({phases[label] for label in grains})
    first = next((number for number in wanted if number not in labels), wanted[0])
    problem = f"grain {missing[0]} has no material" if names_grains else f"phase {first} has no material"
    raise ValueError(
        f"{name} has {len(grains)} grains of the phase{'s' * (len(wanted) > 1)} {', '.join(map(str, wanted[:20]))}, "
        f"and {problem}. Give a crystal's constants for each phase alone, such as --phase {first}:C11=168,C12=121,"
        f"C44=75, or for every grain, such as --phase {grains[0]}-{grains[-1]}:..."
    )


def grain_materials(
    sources: Mapping[int, int],
    crystals: Mapping[int, Any],
    orientations: Mapping[int, np.ndarray] | None,
    phases: Mapping[int, int] | None,
) -> dict[int, Any]:
    """Each label's material: that of its source among `crystals`, turned if the label has an orientation."""
    materials = {label: crystals[source] for label, source in sources.items()}
    anisotropic = [label for label, material in materials.items() if not isinstance(material, Isotropic)]
    if orientations is None or phases is None or not anisotropic:
        return materials
    grains = [label for label in anisotropic if label in orientations]
    for label in sorted(set(anisotropic) - set(grains)):
        warnings.warn(f"Label {label} has no orientation, so its crystal lies along the image's axes.", stacklevel=3)
    if not grains:
        return materials
    xp = namespace([materials[label] for label in grains])
    stiffnesses = xp.stack([stiffness_of(materials[label]) for label in grains])
    if xp is np and _count_oblique(stiffnesses) > len(set(phases.values())):
        warnings.warn(
            "The grains' stiffnesses are turned already, each in its own way, so the image's orientations are not "
            "applied. To apply them, give each phase's constants in the axes of its crystal.",
            stacklevel=3,
        )
        return materials
    rotations = np.array([orientations[label] for label in grains])
    stack = turned(stiffnesses.astype(float), rotations) if xp is np else rotate(stiffnesses, rotations).stiffness
    return materials | {label: Anisotropic(stiffness) for label, stiffness in zip(grains, stack, strict=True)}


def _count_oblique(stiffnesses: np.ndarray) -> int:
    """How many distinct tensors couple normal and shear components, as few crystals do in their own axes."""
    coupled = abs(stiffnesses[:, :3, 3:]).max((1, 2)) > 1e-6 * abs(stiffnesses).max((1, 2))
    return len({stiffness.tobytes() for stiffness in stiffnesses[coupled]})
