"""What a study finds at its nodes, and the outputs that it reads from that."""

from collections.abc import Collection, Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from jaxhom.materials.constants import engineering_constants, isotropic_constants

Response = dict[str, np.ndarray]
"""After any leading axes: stiffness [6, 6], conductivity [3, 3], expansion [6] and stress [phases, 2], or some;
along a load path, its strength [1] and curve [steps, 2]."""
Outputs = dict[str, np.ndarray]

TENSORS = ("stiffness", "conductivity")
_CHUNK = 256
_NAMES = {
    "stiffness": ("E1", "E2", "E3", "G12", "G13", "G23", "nu12", "nu13", "nu23", "E", "nu"),
    "conductivity": ("k1", "k2", "k3"),
    "expansion": ("alpha1", "alpha2", "alpha3"),
    "strength": ("yield_strength",),
}


def output_names(properties: Collection[str], stressed: Sequence[int]) -> list[str]:
    """The outputs of these properties, and of the stress in the phases `stressed`."""
    stresses = [f"phase.{label}.von_mises_{measure}" for label in stressed for measure in ("mean", "p99")]
    return [name for kind, names in _NAMES.items() if kind in properties for name in names] + stresses


def kind_of(output: str) -> str:
    """The entry of a response that `output` is read from."""
    return next((kind for kind, names in _NAMES.items() if output in names), "stress")


def is_signed(output: str) -> bool:
    """Whether `output` may lie on either side of zero."""
    return output.startswith(("nu", "alpha"))


def outputs_of(response: Mapping[str, np.ndarray], stressed: Sequence[int]) -> Outputs:
    """Each output, over the leading axes of `response`."""
    columns = []
    if "stiffness" in response:
        columns += list(_in_chunks(response["stiffness"]))
    if "conductivity" in response:
        columns += [response["conductivity"][..., i, i] for i in range(3)]
    if "expansion" in response:
        columns += [response["expansion"][..., i] for i in range(3)]
    if "strength" in response:
        columns.append(response["strength"][..., 0])
    stressed = stressed if "stress" in response else ()
    columns += [response["stress"][..., row, measure] for row in range(len(stressed)) for measure in range(2)]
    return dict(zip(output_names(response, stressed), columns, strict=True))


def _in_chunks(stiffness: np.ndarray) -> np.ndarray:
    """The elastic outputs along a new first axis. Chunks of one size share one compilation."""
    flat = stiffness.reshape(-1, 6, 6)
    chunks = np.resize(flat, (-(-len(flat) // _CHUNK), _CHUNK, 6, 6))
    return np.hstack([_constants(chunk) for chunk in chunks])[:, : len(flat)].reshape(-1, *stiffness.shape[:-2])


@jax.jit
def _constants(stiffness: jax.Array) -> jax.Array:
    found = engineering_constants(stiffness)._asdict() | isotropic_constants(stiffness)._asdict()
    return jnp.stack([found[name] for name in _NAMES["stiffness"]])
