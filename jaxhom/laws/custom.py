"""A user's own law, written for one point."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxhom._base.pytrees import STATIC, pytree
from jaxhom.laws.base import Components, Law
from jaxhom.materials.checks import real
from jaxhom.materials.phases import Anisotropic
from jaxhom.materials.voigt import GRADIENT


@pytree
@dataclass(frozen=True, eq=False)
class Custom(Law):
    parameters: dict[str, Any]
    first_state: Any
    function: Callable[..., Any] = field(metadata=STATIC)
    is_finite: bool = field(metadata=STATIC)
    is_energy: bool = field(metadata=STATIC)

    @property
    def finite(self) -> bool:
        return self.is_finite

    @property
    def symmetric(self) -> bool:
        return self.is_energy

    @property
    def state(self) -> Any:
        return self.first_state

    @property
    def elastic(self) -> Anisotropic:  # type: ignore[override]
        """From its tangent at a slight strain, since a norm has no derivative at none."""
        with jax.ensure_compile_time_eval():
            return Anisotropic(_first_tangent(self))

    def respond(self, strain: Components, state: Any, dt: Array) -> tuple[Components, Any]:
        points, dtype = jnp.shape(strain[0]), jnp.result_type(strain[0])
        flat = jax.tree.map(
            lambda a: jnp.reshape(a, (*np.shape(a)[: np.ndim(a) - len(points)], -1)), (list(strain), state)
        )
        found = jax.vmap(lambda strain, state: self._at_point(jnp.stack(strain), state, dt), -1, -1)(*flat)
        return jax.tree.map(lambda a: a.reshape((*a.shape[:-1], *points)).astype(dtype), found)

    def _at_point(self, strain: Array, state: Any, dt: Array) -> tuple[list[Array], Any]:
        given = strain.reshape(3, 3) + np.eye(3, dtype=strain.dtype) if self.finite else strain
        if self.is_energy:
            return list(jax.grad(self.function)(given, **self.parameters).ravel()), state
        found = self.function(given, state, dt, **self.parameters)
        if not isinstance(found, tuple) or len(found) != 2 or jnp.shape(found[0]) != given.shape:
            raise ValueError(f"A law returns (stress, state), with a stress of shape {given.shape}.")
        if jax.tree.map(jnp.shape, found[1]) != jax.tree.map(jnp.shape, state):
            raise ValueError(
                f"The law returns a state of shapes {jax.tree.map(jnp.shape, found[1])}, but starts from "
                f"{jax.tree.map(jnp.shape, state)}. Give its first value with state= of jh.laws.from_function."
            )
        return list(jnp.ravel(found[0])), found[1]


@jax.jit
def _first_tangent(law: Custom) -> Array:
    halves = GRADIENT.reshape(6, 9) if law.finite else np.eye(6)

    def stress(strain: Array) -> Array:
        weights = halves.astype(strain.dtype)
        found = law._at_point((strain[:, None] * weights).sum(0), law.state, jnp.ones((), strain.dtype))[0]
        return (weights * jnp.stack(found)).sum(1)

    tangent = jax.jacfwd(stress)(1e-12 * jnp.arange(1.0, 7.0))
    return (tangent + tangent.T) / 2


def from_function(
    function: Callable[..., tuple[Any, Any]], *, state: Any = None, finite: bool = False, **parameters: Any
) -> Custom:
    """The law `function(strain, state, dt, **parameters) -> (stress, state)`, for one point and in `jax.numpy`.

    Args:
        state: the internal variables before any load, as an array or a dict of arrays.
        finite: it takes the 3x3 deformation gradient and gives the first Piola stress, in place of Voigt vectors.
        parameters: numbers and arrays, which may be traced and have gradients.
    """
    return _custom(function, parameters, state, finite, False)


def from_energy(energy: Callable[..., Any], *, finite: bool = False, **parameters: Any) -> Custom:
    """The elastic law whose stress is the derivative of `energy(strain, **parameters)`; see `from_function`."""
    return _custom(energy, parameters, None, finite, True)


def _custom(function: Any, parameters: dict[str, Any], state: Any, finite: bool, is_energy: bool) -> Custom:
    if not callable(function):
        raise ValueError(f"A law is made of a function, not of a {type(function).__name__}.")
    parameters, state = jax.tree.map(real, (parameters, state))
    return Custom(parameters, state, function, bool(finite), is_energy)
