"""What a law provides, and the algebra of strains that the laws share.

Laws work on lists of components, each a number or an array of points. A small strain has the six of Voigt's order. A
finite one has the nine of the displacement's gradient H = F - I, row by row.
"""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxhom._base.tracing import is_traced, standard_promotion
from jaxhom.materials.checks import demand, float_type, real
from jaxhom.materials.phases import Isotropic, stiffness_of

Components = Sequence[Any]


class Law:
    """The stress at one point at the end of a step of length `dt`, from the strain then and the state before."""

    elastic: Any
    """The material that it is at first."""

    @property
    def finite(self) -> bool:
        """Whether it takes a deformation gradient and gives the first Piola stress."""
        return False

    @property
    def symmetric(self) -> bool:
        """Whether its tangent is known to be."""
        return True

    @property
    def timed(self) -> bool:
        """Whether the length of a step is known to matter."""
        return False

    @property
    def state(self) -> Any:
        """The internal variables before any load."""
        return {}

    @property
    def stiffness(self) -> Float[Array, "6 6"]:
        return stiffness_of(self.elastic)

    def respond(self, strain: Components, state: Any, dt: Array) -> tuple[Components, Any]:
        """For any number of points, which are the last axes of each component and of the state's arrays."""
        raise NotImplementedError

    @standard_promotion
    def __call__(self, strain: ArrayLike, state: Any = None, dt: ArrayLike = 1.0) -> tuple[Array, Any]:
        strain, shape = jnp.asarray(real(strain)), (3, 3) if self.finite else (6,)
        if strain.shape != shape:
            kind = "a 3x3 deformation gradient" if self.finite else "a strain of six components"
            raise ValueError(f"This law takes {kind}; got shape {strain.shape}. For many points, use jax.vmap.")
        components = list((strain - np.eye(3, dtype=strain.dtype)).ravel() if self.finite else strain)
        stress, state = self.respond(components, self.state if state is None else state, jnp.asarray(real(dt)))
        return jnp.stack(list(stress)).reshape(shape), state


def require_isotropic(material: Any, law: str) -> Isotropic:
    if not isinstance(material, Isotropic):
        raise ValueError(f"{law} takes an isotropic material first, such as jh.isotropic(E=70.0, nu=0.3).")
    return Isotropic(material.K, parameter("G", material.G, above=0))


def parameter(name: str, value: Any, *, above: Any = None, least: Any = 0.0) -> Any:
    """A finite `value` that is `above` a limit, or else at `least` another. A traced one that is not becomes NaN."""
    if isinstance(value, str | bytes | complex) or value is None:
        raise ValueError(f"{name} must be a real number; got {value!r}.")
    value = real(value)
    holds = (value >= least if above is None else value > above) & (abs(value) < np.inf)
    if is_traced(holds):
        return value * jnp.where(holds, 1, jnp.nan).astype(float_type(value))
    limit = np.min(least if above is None else above)
    demand(holds, f"{name} must be finite and {'at least' if above is None else 'above'} {limit:g}", **{name: value})
    return value


def deviator(strain: Components) -> tuple[Any, list[Any]]:
    """The change of volume, and the rest as a tensor's components: the shear strains are halved."""
    volume = strain[0] + strain[1] + strain[2]
    return volume, [e - volume / 3 for e in strain[:3]] + [e / 2 for e in strain[3:]]


def equivalent(tensor: Components) -> Array:
    """Von Mises's measure of a deviatoric stress. At zero it has the derivative 0."""
    square = 1.5 * (tensor[0] ** 2 + tensor[1] ** 2 + tensor[2] ** 2) + 3 * (
        tensor[3] ** 2 + tensor[4] ** 2 + tensor[5] ** 2
    )
    return jnp.sqrt(square + jnp.finfo(float_type(square)).tiny ** 0.6)


def with_pressure(mean: Any, tensor: Components) -> list[Any]:
    return [mean + s for s in tensor[:3]] + list(tensor[3:])


def engineering(tensor: Components) -> list[Any]:
    """The Voigt strain of a tensor's components."""
    return [*tensor[:3], *(2 * e for e in tensor[3:])]
