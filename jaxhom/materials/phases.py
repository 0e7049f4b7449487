"""Materials as pytrees, and the functions that build them from the usual constants.

Constants may be arrays of one shape, which gives a stack of materials.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxhom._base.display import Record, readable
from jaxhom._base.pytrees import pytree
from jaxhom.materials.checks import demand, float_type, is_admissible, is_rotation, namespace, real
from jaxhom.materials.voigt import isotropic_stiffness, rotate_stiffness

P = ParamSpec("P")
M = TypeVar("M")


@readable
@pytree
@dataclass(frozen=True, eq=False)
class Isotropic:
    """A material with bulk modulus `K` and shear modulus `G`; `isotropic` builds one."""

    K: Any
    G: Any

    @property
    def stiffness(self) -> Float[Array, "*batch 6 6"]:
        return isotropic_stiffness(self.K, self.G)

    @property
    def E(self) -> Any:
        """Young's modulus."""
        return 2 * self.G * (1 + self.nu)

    @property
    def nu(self) -> Any:
        """Poisson's ratio; 0 for a void."""
        total = 6 * self.K + 2 * self.G
        divisor = jnp.where(total == 0, 1, total) if isinstance(total, jax.Array) else total + (total == 0)
        return (3 * self.K - 2 * self.G) / divisor

    def _shown(self) -> Record:
        return _as_given(self) or Record("isotropic", {"K": self.K, "G": self.G})


@readable
@pytree
@dataclass(frozen=True, eq=False)
class Anisotropic:
    """A material given by its whole stiffness."""

    stiffness: Float[Array, "*batch 6 6"]

    def _shown(self) -> Record:
        return _as_given(self) or Record("Anisotropic", {"stiffness": self.stiffness})


Material = Isotropic | Anisotropic | ArrayLike


def stiffness_of(material: Any) -> Any:
    """The stiffness of a material, or of an array that stands for one."""
    stiffness = getattr(material, "stiffness", material)
    stiffness = namespace(stiffness).asarray(real(stiffness))
    if stiffness.shape[-2:] != (6, 6):
        raise ValueError(
            f"A material is a 6x6 stiffness or comes from jh.isotropic and its kin; got shape {stiffness.shape}."
        )
    return stiffness


def _remembering(build: Callable[P, M]) -> Callable[P, M]:
    """Let a material print the constants that it was built from.

    They are no part of the pytree, so they change no structure, and whatever transforms the material drops them.
    """

    @wraps(build)
    def remembering(*positional: P.args, **constants: P.kwargs) -> M:
        material = build(*positional, **constants)
        object.__setattr__(material, "_given", (remembering, _numbers(**constants)))
        return material

    return remembering


def _as_given(material: Any) -> Record | None:
    """The constants that a material was built from, unless one of its arrays has since been changed in place."""
    if not hasattr(material, "_given"):
        return None
    build, constants = material._given
    if namespace(material, constants) is jnp:
        return Record(build.__name__, constants)
    with suppress(ValueError), jax.ensure_compile_time_eval():
        pairs = zip(jax.tree.leaves(material), jax.tree.leaves(build(**constants)), strict=True)
        if all(np.allclose(now, rebuilt, rtol=1e-6, atol=0) for now, rebuilt in pairs):
            return Record(build.__name__, constants)
    return None


@_remembering
def isotropic(
    *,
    E: ArrayLike | None = None,
    nu: ArrayLike | None = None,
    K: ArrayLike | None = None,
    G: ArrayLike | None = None,
    lam: ArrayLike | None = None,
) -> Isotropic:
    """An isotropic material from `E` and `nu`, `K` and `G`, or `lam` and `G`. `E=0` is a void."""
    given = _numbers(E=E, nu=nu, K=K, G=G, lam=lam)
    if set(given) == {"E"} and namespace(E) is np and not np.any(given["E"]):
        given["nu"] = 0.0
    match given:
        case {"E": young, "nu": poisson, **others} if not others:
            demand((poisson > -1) & (poisson < 0.5), "Poisson's ratio must lie above -1 and below 0.5", nu=poisson)
            demand((young >= 0) & (young < np.inf), "Young's modulus must be finite and not negative", E=young)
            return Isotropic(young / (3 - 6 * poisson), young / (2 + 2 * poisson))
        case {"K": bulk, "G": shear, **others} if not others:
            pass
        case {"lam": lame, "G": shear, **others} if not others:
            bulk = lame + 2 / 3 * shear
        case _:
            got = ", ".join(given) or "nothing"
            raise ValueError(f"An isotropic material takes E and nu, K and G, or lam and G; got {got}.")
    holds = (bulk >= 0) & (shear >= 0) & (bulk + shear < np.inf)
    demand(holds, "The bulk and shear moduli must be finite and not negative", **given)
    return Isotropic(bulk, shear)


@_remembering
def orthotropic(
    *,
    E1: ArrayLike,
    E2: ArrayLike,
    E3: ArrayLike,
    G12: ArrayLike,
    G13: ArrayLike,
    G23: ArrayLike,
    nu12: ArrayLike,
    nu13: ArrayLike,
    nu23: ArrayLike,
) -> Anisotropic:
    """An orthotropic material on the axes x, y, z. Under stress along i alone, nu_ij = -strain_j / strain_i."""
    c = _numbers(E1=E1, E2=E2, E3=E3, G12=G12, G13=G13, G23=G23, nu12=nu12, nu13=nu13, nu23=nu23)
    for name in ("E1", "E2", "E3", "G12", "G13", "G23"):
        demand((c[name] > 0) & (c[name] < np.inf), f"{name} must be finite and positive", **{name: c[name]})
    e1, e2, e3, n12, n13, n23 = (c[name] for name in ("E1", "E2", "E3", "nu12", "nu13", "nu23"))
    n21, n31, n32 = n12 * e2 / e1, n13 * e3 / e1, n23 * e3 / e2
    det = 1 - n12 * n21 - n23 * n32 - n13 * n31 - 2 * n21 * n32 * n13
    demand(
        (det > 0) & (n12 * n21 < 1),
        "These Poisson's ratios give a stiffness that is not positive definite (nu_ij is for stress along i)",
        nu12=n12,
        nu13=n13,
        nu23=n23,
    )
    normal = e1 * (1 - n23 * n32) / det, e2 * (1 - n13 * n31) / det, e3 * (1 - n12 * n21) / det
    coupling = e2 * (n32 + n12 * n31) / det, e1 * (n31 + n21 * n32) / det, e1 * (n21 + n31 * n23) / det
    return _on_axes(normal, coupling, (c["G23"], c["G13"], c["G12"]))


@_remembering
def transversely_isotropic(
    *, E1: ArrayLike, E2: ArrayLike, G12: ArrayLike, nu12: ArrayLike, nu23: ArrayLike
) -> Anisotropic:
    """A material that is isotropic in the y-z plane, like a fiber along x."""
    c = _numbers(E2=E2, nu23=nu23)
    demand(abs(c["nu23"]) < 1, "nu23 must lie between -1 and 1", nu23=c["nu23"])
    G23 = c["E2"] / (2 + 2 * c["nu23"])
    return orthotropic(E1=E1, E2=E2, E3=E2, G12=G12, G13=G12, G23=G23, nu12=nu12, nu13=nu12, nu23=nu23)


@_remembering
def cubic(*, C11: ArrayLike, C12: ArrayLike, C44: ArrayLike) -> Anisotropic:
    """A cubic crystal on the axes x, y, z."""
    c = _numbers(C11=C11, C12=C12, C44=C44)
    material = _on_axes(*((value,) * 3 for value in c.values()))
    if namespace(c) is np:
        demand(is_admissible(material.stiffness), "A cubic crystal needs -C11/2 <= C12 <= C11 and C44 >= 0", **c)
    return material


def rotate(material: Material, rotation: Float[ArrayLike, "*batch 3 3"]) -> Anisotropic:
    """`material` turned so that its axis i lies along column i of `rotation`. A stack of rotations gives a stack."""
    xp = namespace(rotation)
    matrix = xp.asarray(real(rotation))
    if matrix.shape[-2:] != (3, 3):
        raise ValueError(f"A rotation is a 3x3 matrix, or a stack of them; got shape {matrix.shape}.")
    orthogonal = is_rotation(matrix)
    demand(orthogonal, "The rotation matrix is not orthogonal: R^T R must be the identity")
    return Anisotropic(_rotate(stiffness_of(material), matrix, orthogonal))


@jax.jit
def _rotate(stiffness: Array, rotation: Array, orthogonal: Array) -> Array:
    dtype = float_type(rotation, stiffness)
    turned = rotate_stiffness(stiffness.astype(dtype), rotation.astype(dtype))
    return jnp.where(jnp.broadcast_to(orthogonal[..., None, None], turned.shape), turned, jnp.nan)


def _numbers(**constants: Any) -> dict[str, Any]:
    """The constants that were given, as floats."""
    numbers = {}
    for name, value in constants.items():
        if isinstance(value, str | bytes | complex):
            raise ValueError(f"{name} must be a real number; got {value!r}.")
        if value is not None:
            numbers[name] = real(value)
    return numbers


def _on_axes(normal: tuple[Any, ...], coupling: tuple[Any, ...], shear: tuple[Any, ...]) -> Anisotropic:
    """The stiffness with (C11, C22, C33), (C23, C13, C12) and (C44, C55, C66)."""
    values = 0.0, *normal, *coupling, *shear
    xp, dtype = namespace(values), float_type(*values)
    index = np.diag([1, 2, 3, 7, 8, 9])
    index[:3, :3] = [[1, 6, 5], [6, 2, 4], [5, 4, 3]]
    return Anisotropic(xp.stack(xp.broadcast_arrays(*(xp.asarray(v, dtype) for v in values)), -1)[..., index])
