"""A cell problem as the user posed it."""

from dataclasses import dataclass, field
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxhom._base.pytrees import STATIC, pytree
from jaxhom.solver.devices.slabs import Slabs
from jaxhom.solver.schemes.physics import Physics

# Up to this many phases, selects replace a gather: they are faster, and their gradient is summed accurately.
FEW_PHASES = 8


@pytree
@dataclass(frozen=True, eq=False)
class Problem:
    """A user's input, checked as far as it is concrete. Rows of `moduli` are scalar moduli or matrices.

    It is `adaptive` if "auto" has yet to find out whether a phase is a pore. Otherwise "auto" means solid phases.
    """

    cell: Any
    moduli: Any
    spacing: Float[Array, "3"]
    rotations: Float[Array, "x y z 3 3"] | None
    tol: Array
    max_iter: Array
    labels: tuple[int, ...] = field(metadata=STATIC)
    physics: Physics = field(metadata=STATIC)
    scheme: str = field(metadata=STATIC)
    mixing: str = field(metadata=STATIC)
    boundary: str = field(metadata=STATIC)
    adaptive: bool = field(metadata=STATIC)
    slabs: Slabs | None = field(default=None, metadata=STATIC)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of the whole cell. In slabs, `cell` has spare planes, or is one device's part."""
        return self.slabs.shape if self.slabs else self.cell.shape

    @property
    def fractional(self) -> bool:
        return jnp.issubdtype(self.cell.dtype, jnp.floating)

    @property
    def laminated(self) -> bool:
        return self.mixing != "density"

    @property
    def tensorial(self) -> bool:
        """Whether each voxel needs a full tensor."""
        return self.moduli.ndim == 3 or self.laminated

    def rows(self) -> Array:
        """Each voxel's row of `moduli`, or -1 where its label has none."""
        cell, labels = self.cell.astype(int), jnp.asarray(self.labels)
        if self.labels == tuple(range(len(self.labels))):
            return jnp.where((cell >= 0) & (cell < len(labels)), cell, -1)
        rows = jnp.searchsorted(labels, cell, method="compare_all" if len(labels) <= FEW_PHASES else "scan")
        return jnp.where(labels[rows] == cell, rows, -1)


def fraction_slack(cell: Any) -> float:
    """How far round-off may carry a fraction outside [0, 1]."""
    return 16 * float(jnp.finfo(jnp.float32 if cell.dtype.itemsize > 4 else cell.dtype).eps)
