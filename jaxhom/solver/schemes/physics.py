"""The balance laws that the solver serves. They differ only in which derivatives make up a "strain"."""

from dataclasses import dataclass

import numpy as np

from jaxhom.materials.voigt import PAIRS


def alike(parities: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Which of the `parities` equal which of the `others`. Only such loads do work on each other."""
    return np.asarray((parities[:, None] == others).all(-1))


@dataclass(frozen=True)
class Physics:
    """Strain I is the sum of du_i/dx_a over the pairs (i, a) in `terms[I]`."""

    components: int
    terms: tuple[tuple[tuple[int, int], ...], ...]

    @property
    def strains(self) -> int:
        return len(self.terms)

    @property
    def derivatives(self) -> int:
        """How many of the strains, from the first on, come from the displacement."""
        return sum(map(bool, self.terms))

    def row(self, component: int, axis: int) -> int:
        """The strain that du_component/dx_axis belongs to."""
        return next(index for index, pairs in enumerate(self.terms) if (component, axis) in pairs)

    def gradient(self) -> np.ndarray:
        """B[I, i, a], with strain_I = B[I, i, a] du_i/dx_a."""
        B = np.zeros((self.strains, self.components, 3))
        for i, a in np.ndindex(self.components, 3):
            B[self.row(i, a), i, a] = 1
        return B

    def parity(self) -> np.ndarray:
        """[strains, 3]: whether a strain changes its sign in a mirror normal to each axis."""
        odd = np.zeros((self.strains, 3), bool)
        for row, pairs in enumerate(self.terms):
            for component, axis in pairs[:1]:
                odd[row, axis] ^= True
                odd[row, component] ^= self.components == 3
        return odd


CONDUCTION = Physics(1, tuple(((0, axis),) for axis in range(3)))
ELASTICITY = Physics(3, tuple(((i, j),) if i == j else ((i, j), (j, i)) for i, j in PAIRS))
# At finite strain the nine derivatives of the displacement count singly.
FINITE_STRAIN = Physics(3, tuple(((i, j),) for i in range(3) for j in range(3)))
# The change of temperature is a seventh strain, which has no fluctuation.
THERMOELASTICITY = Physics(3, (*ELASTICITY.terms, ()))
