"""A network with the domain it was trained on, and its file: plain arrays that need neither Flax nor Orbax to read."""

from dataclasses import asdict, dataclass, field
from functools import cache
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx

from jaxhom._base.archive import load_archive, save_archive
from jaxhom._base.files import PathLike
from jaxhom._base.limits import checking_entries, require_grid
from jaxhom._base.pytrees import pytree
from jaxhom.surrogate.networks.layers import Network
from jaxhom.surrogate.networks.paper import AlexNet, DenseNet
from jaxhom.surrogate.networks.periodic import Periodic
from jaxhom.surrogate.settings import Settings
from jaxhom.surrogate.trust import Domain

NETWORKS: dict[str, type[Any]] = {"periodic": Periodic, "alexnet": AlexNet, "densenet": DenseNet}
MODEL_FILE = "model.npz"

_FORMAT, _VERSION = "jaxhom model", 1


@pytree
@dataclass(frozen=True, eq=False)
class Model:
    """What `predict` takes. It is a pytree, so it can be an argument of a jitted function."""

    network: Network = field(repr=False)
    domain: Domain | None = field(repr=False)
    settings: Settings = field(metadata={"static": True})

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the one file that `load` reads."""
        arrays = {name: variable.get_value() for name, variable in _variables(self.network).items()}
        arrays |= {f"domain/{name}": array for name, array in (self.domain._asdict() if self.domain else {}).items()}
        header = {"settings": asdict(self.settings), "grid": self.network.grid}
        save_archive(path, _FORMAT, _VERSION, header, arrays, overwrite=overwrite)


def untrained(settings: Settings, shape: tuple[int, ...] = (32, 32, 32)) -> Model:
    """A model at its initial weights, which trusts nothing. The paper's networks take cells of `shape` only."""
    network = NETWORKS[settings.network](settings, tuple(shape))
    return Model(jax.device_put(network), None, settings)


def load(path: PathLike | None = None) -> Model:
    """The shipped model, or the one in a model file or in the folder of a training run."""
    if path is None:
        return _shipped()
    path = model_file(path)
    header, arrays = load_archive(path, _FORMAT, _VERSION)
    with checking_entries(path), jax.ensure_compile_time_eval():
        return _assemble(header, arrays)


def model_file(path: PathLike | None) -> Path:
    """The file that `load(path)` reads."""
    place = Path(__file__).parent if path is None else Path(path)
    return place / MODEL_FILE if place.is_dir() else place


@cache
def _shipped() -> Model:
    return load(model_file(None))


def _assemble(header: dict[str, Any], arrays: dict[str, Any]) -> Model:
    settings, grid = Settings(**header["settings"]), tuple(header["grid"] or ())
    kind = NETWORKS[settings.network]
    if grid or settings.network != "periodic":
        require_grid(grid)
    if kind.least_weights(settings, grid) > sum(array.size for array in arrays.values()):
        raise ValueError("its settings ask for more weights than it holds")
    for name, array in arrays.items():
        if array.dtype.kind not in "if" or not np.isfinite(array).all():
            raise ValueError(f"{name} is not all finite numbers")
    network = kind(settings, grid)
    variables = _variables(network)
    for name in {*variables, *(name for name in arrays if not name.startswith("domain/"))}:
        if arrays[name].shape != variables[name].get_value().shape:
            raise KeyError(name)
        variables[name].set_value(jnp.asarray(arrays[name]))
    return Model(network, _domain(arrays), settings)


def _domain(arrays: dict[str, Any]) -> Domain | None:
    if not any(name.startswith("domain/") for name in arrays):
        return None
    signatures, reach, family, limits = parts = [arrays[f"domain/{name}"] for name in Domain._fields]
    if not (
        signatures.ndim == 2 and signatures.shape[1:] == reach.shape == family.shape and limits.shape[1:] == (3, 2)
    ):
        raise KeyError("domain")
    return Domain(*map(jnp.asarray, parts))


def _variables(network: Network) -> dict[str, Any]:
    nodes = nnx.iter_graph(network)
    return {"/".join(map(str, path)): node for path, node in nodes if isinstance(node, nnx.Variable)}
