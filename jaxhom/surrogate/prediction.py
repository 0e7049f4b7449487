"""A network's stiffness for a cell, from the same arguments as the solver's."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax.typing import ArrayLike
from jaxtyping import Array, Bool, Float

from jaxhom._base.display import Record, readable
from jaxhom._base.tracing import standard_promotion
from jaxhom.materials.table import Materials, phase_table
from jaxhom.materials.voigt import matmul
from jaxhom.solver.effective import Spacing
from jaxhom.solver.inputs import as_grid, pose_cell
from jaxhom.solver.medium.problem import Problem
from jaxhom.solver.schemes.physics import ELASTICITY
from jaxhom.surrogate.error_bar import LARGE
from jaxhom.surrogate.estimates import error_of, estimate
from jaxhom.surrogate.model import Model
from jaxhom.surrogate.phases import two_phases

_NAMES = "stiffness", "trusted", "error"


class _Pair(NamedTuple):
    stiffness: Float[Array, "6 6"]
    trusted: Bool[Array, ""]


@readable
class Prediction(_Pair):
    """It unpacks as `stiffness, trusted`. The stiffness is NaN for invalid traced input.

    `error` is the relative error of E1 to E3 and G12 to G23, which nine predictions in ten do not exceed. It is 1 or
    more where that is unknown, and NaN for a model without a calibration. A prediction is `trusted` if its input is
    like the training data and its error is not above 10 %.
    """

    error: Any = float("nan")

    def __new__(cls, stiffness: Any, trusted: Any, error: Any = float("nan")) -> Self:
        self = super().__new__(cls, stiffness, trusted)
        self.error = error
        return self

    def _replace(self, /, **changes: Any) -> Self:  # type: ignore[override]
        return type(self)(**(self._asdict() | {"error": self.error} | changes))

    def _shown(self) -> Record:
        return Record("Prediction", {name: getattr(self, name) for name in _NAMES})

    def stress(self, strain: ArrayLike) -> Float[Array, "6"]:
        """The mean stress under a mean `strain`, in Voigt order with engineering shear."""
        strain = jnp.asarray(strain)
        if strain.shape[-1:] != (6,):
            raise ValueError(f"A strain has the 6 components 11, 22, 33, 23, 13, 12; got shape {strain.shape}.")
        return matmul(self.stiffness, strain[..., None])[..., 0]


jax.tree_util.register_pytree_with_keys(
    Prediction,
    lambda found: ([(jax.tree_util.GetAttrKey(name), getattr(found, name)) for name in _NAMES], None),
    lambda _, values: Prediction(*values),
)


@standard_promotion
def predict(
    net: Model, cell: ArrayLike, materials: Materials, *, spacing: Spacing = (1, 1, 1), boundary: str = "periodic"
) -> Prediction:
    """The effective stiffness of a cell, under `jit`, `vmap` and `grad` alike.

    Args:
        net: from `load` or `train`.
        cell: [x, y, z] or [x, y]; integer labels, or floats in [0, 1] for the fraction of the second of two phases.
        materials: as for `homogenize`; the lowest label is the matrix. An anisotropic phase counts as the nearest
            isotropic one and several kinds of inclusion as their mean, and neither is trusted.
        spacing: the voxel's size along x, y and z. The network sees cubes, so other voxels are not trusted.
        boundary: as for `homogenize`. Only the general network takes other than periodic cells.
    """
    if not isinstance(net, Model):
        raise ValueError(f"The first argument is a model from jaxhom.surrogate.load(), not a {type(net).__name__}.")
    table, voxels = phase_table(materials), as_grid(cell)
    grid, kind = net.network.grid, net.settings.network
    if grid and any(side not in (1, trained) for side, trained in zip(voxels.shape, grid, strict=True)):
        raise ValueError(
            f"This {kind} takes cells of shape {grid}, not {voxels.shape}. The periodic network takes any shape."
        )
    problem = pose_cell(cell, table.labels, table.moduli, ELASTICITY, spacing=spacing, boundary=boundary)
    if boundary != "periodic" and kind != "general":
        raise ValueError(
            f'The {kind} network takes periodic cells. For boundary="{boundary}", use load(name="general").'
        )
    return _predict(net, problem)


@jax.jit
def _predict(net: Model, problem: Problem) -> Prediction:
    phases = two_phases(problem)
    found = estimate(net, phases, problem.boundary)
    error = error_of(net, found)
    trusted = found.familiar & (net.calibration is None or error <= LARGE)
    # A product, so that the gradient is NaN too.
    validity = jnp.where(phases.valid, 1, jnp.nan)
    return Prediction(found.stiffness * validity, trusted, error * validity)
