"""Materials as pytrees, and the functions that build them from the usual constants.

Constants may be arrays of one shape, which gives a stack of materials.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from jaxhom._base.pytrees import pytree
from jaxhom.materials.checks import demand, is_admissible, is_rotation, namespace
from jaxhom.materials.voigt import isotropic_stiffness, rotate_stiffness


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
        return (3 * self.K - 2 * self.G) / (total + (total == 0))


@pytree
@dataclass(frozen=True, eq=False)
class Anisotropic:
    """A material given by its whole stiffness."""

    stiffness: Float[Array, "*batch 6 6"]


Material = Isotropic | Anisotropic | ArrayLike


def stiffness_of(material: Any) -> Any:
    """The stiffness of a material, or of an array that stands for one."""
    stiffness = getattr(material, "stiffness", material)
    stiffness = namespace(stiffness).asarray(stiffness)
    if stiffness.shape[-2:] != (6, 6):
        raise ValueError(
            f"A material is a 6x6 stiffness or comes from jh.isotropic and its kin; got shape {stiffness.shape}."
        )
    return stiffness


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


def transversely_isotropic(
    *, E1: ArrayLike, E2: ArrayLike, G12: ArrayLike, nu12: ArrayLike, nu23: ArrayLike
) -> Anisotropic:
    """A material that is isotropic in the y-z plane, like a fiber along x."""
    c = _numbers(E2=E2, nu23=nu23)
    demand(abs(c["nu23"]) < 1, "nu23 must lie between -1 and 1", nu23=c["nu23"])
    G23 = c["E2"] / (2 + 2 * c["nu23"])
    return orthotropic(E1=E1, E2=E2, E3=E2, G12=G12, G13=G12, G23=G23, nu12=nu12, nu13=nu12, nu23=nu23)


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
    matrix = xp.asarray(rotation)
    if matrix.shape[-2:] != (3, 3):
        raise ValueError(f"A rotation is a 3x3 matrix, or a stack of them; got shape {matrix.shape}.")
    orthogonal = is_rotation(matrix)
    demand(orthogonal, "The rotation matrix is not orthogonal: R^T R must be the identity")
    return Anisotropic(jnp.where(orthogonal[..., None, None], _rotate(stiffness_of(material), matrix), jnp.nan))


@jax.jit
def _rotate(stiffness: Array, rotation: Array) -> Array:
    return rotate_stiffness(stiffness, rotation.astype(jnp.result_type(rotation, stiffness, float)))


def _numbers(**constants: Any) -> dict[str, Any]:
    """The constants that were given. Python numbers stay weakly typed, so that precision follows JAX's mode."""
    numbers = {}
    for name, value in constants.items():
        if isinstance(value, str | bytes | complex):
            raise ValueError(f"{name} must be a real number; got {value!r}.")
        if value is not None:
            numbers[name] = namespace(value).asarray(value) if isinstance(value, list | tuple) else value
    return numbers


def _on_axes(normal: tuple[Any, ...], coupling: tuple[Any, ...], shear: tuple[Any, ...]) -> Anisotropic:
    """The stiffness with (C11, C22, C33), (C23, C13, C12) and (C44, C55, C66)."""
    values = 0.0, *normal, *coupling, *shear
    xp, dtype = namespace(values), jnp.result_type(*values, float)
    index = np.diag([1, 2, 3, 7, 8, 9])
    index[:3, :3] = [[1, 6, 5], [6, 2, 4], [5, 4, 3]]
    return Anisotropic(xp.stack(xp.broadcast_arrays(*(xp.asarray(v, dtype) for v in values)), -1)[..., index])
