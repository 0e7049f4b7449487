"""Material laws for `jh.simulate`. Each is a pure `(strain, state, dt) -> (stress, state)`, and a pytree."""

from jaxhom.laws.base import Law
from jaxhom.laws.custom import from_energy, from_function
from jaxhom.laws.hyperelasticity import neo_hooke
from jaxhom.laws.plasticity import drucker_prager, j2
from jaxhom.laws.viscoelasticity import prony

__all__ = ["Law", "drucker_prager", "from_energy", "from_function", "j2", "neo_hooke", "prony"]
