"""A network with the domain it was trained on, and its file: plain arrays that need neither Flax nor Orbax to read."""

from dataclasses import asdict, dataclass, field, replace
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
from jaxhom.surrogate.error_bar import Calibration
from jaxhom.surrogate.networks.layers import Network
from jaxhom.surrogate.networks.paper import AlexNet, DenseNet
from jaxhom.surrogate.networks.periodic import Periodic
from jaxhom.surrogate.settings import Settings
from jaxhom.surrogate.trust import Domain
from jaxhom.surrogate.upscaling.network import Upscaler

NETWORKS: dict[str, type[Any]] = {"periodic": Periodic, "general": Upscaler, "alexnet": AlexNet, "densenet": DenseNet}
MODEL_FILE = "model.npz"
SHIPPED = {"periodic": MODEL_FILE, "general": "general.npz"}

_FORMAT, _VERSION = "jaxhom model", 2
_PARTS = "domain", "calibration", "witness"


@pytree
@dataclass(frozen=True, eq=False)
class Model:
    """What `predict` takes. It is a pytree, so it can be an argument of a jitted function.

    The error bar of a network of whole cells goes by a `witness`, which is a general model.
    """

    network: Network | Upscaler = field(repr=False)
    domain: Domain | None = field(repr=False)
    settings: Settings = field(metadata={"static": True})
    calibration: Calibration | None = field(default=None, repr=False)
    witness: "Model | None" = field(default=None, repr=False)

    def save(self, path: PathLike, *, overwrite: bool = False) -> None:
        """Write the one file that `load` reads."""
        save_archive(path, _FORMAT, _VERSION, *_contents(self), overwrite=overwrite)


def untrained(settings: Settings, shape: tuple[int, ...] = (32, 32, 32)) -> Model:
    """A model at its initial weights, which trusts nothing. The paper's networks take cells of `shape` only."""
    network = NETWORKS[settings.network](settings, tuple(shape))
    return Model(jax.device_put(network), None, settings)


def load(path: PathLike | None = None, *, name: str | None = None) -> Model:
    """The model in a model file or in the folder of a training run; or else a shipped one.

    Its `name` is "periodic", the default, for the paper's spheres and fibers; or "general", for any two phases.
    """
    if path is not None and name is not None:
        raise ValueError(f"Give either the path of a model or the name of a shipped one, not both {path} and {name!r}.")
    if path is None:
        return _shipped(model_file(None, name))
    if str(path) in SHIPPED and not Path(path).exists():
        return load(name=str(path))
    path = model_file(path)
    header, arrays = load_archive(path, _FORMAT, _VERSION)
    with checking_entries(path), jax.ensure_compile_time_eval():
        return _assemble(header, arrays)


def model_file(path: PathLike | None, name: str | None = None) -> Path:
    """The file that `load` reads."""
    if path is not None:
        return Path(path) / MODEL_FILE if Path(path).is_dir() else Path(path)
    if name not in (None, *SHIPPED):
        raise ValueError(f"No shipped model is called {name!r}. Choose from {', '.join(SHIPPED)}, or give a path.")
    return Path(__file__).with_name(SHIPPED[name or "periodic"])


@cache
def _shipped(path: Path) -> Model:
    """The periodic model's error bar has a file of its own, as unfinished studies know that model by its bytes."""
    if (model := load(path)).calibration is not None:
        return model
    arrays = load_archive(path.with_name("calibration.npz"), "jaxhom calibration", 1)[1]
    with jax.ensure_compile_time_eval():
        return replace(model, calibration=Calibration(**jax.device_put(arrays)), witness=load(name="general"))


def _contents(model: Model) -> tuple[dict[str, Any], dict[str, Any]]:
    header = {"settings": asdict(model.settings), "grid": model.network.grid}
    arrays = {name: variable.get_value() for name, variable in _variables(model.network).items()}
    parts: dict[str, Any] = {name: getattr(model, name)._asdict() for name in _PARTS[:2] if getattr(model, name)}
    if model.witness:
        header["witness"], parts["witness"] = _contents(model.witness)
    return header, arrays | {f"{part}/{name}": array for part in parts for name, array in parts[part].items()}


def _assemble(header: dict[str, Any], arrays: dict[str, Any]) -> Model:
    settings, grid = Settings(**header["settings"]), tuple(header["grid"] or ())
    kind = NETWORKS[settings.network]
    if grid or settings.network not in ("periodic", "general"):
        require_grid(grid)
    if kind.least_weights(settings, grid) > sum(array.size for array in arrays.values()):
        raise ValueError("its settings ask for more weights than it holds")
    for name, array in arrays.items():
        if array.dtype.kind not in "if" or not np.isfinite(array).all():
            raise ValueError(f"{name} is not all finite numbers")
    network = kind(settings, grid)
    variables = _variables(network)
    for name in {*variables, *(name for name in arrays if name.partition("/")[0] not in _PARTS)}:
        if arrays[name].shape != variables[name].get_value().shape:
            raise KeyError(name)
        variables[name].set_value(jnp.asarray(arrays[name]))
    domain, calibration, witness = (
        {name.removeprefix(f"{part}/"): array for name, array in arrays.items() if name.startswith(f"{part}/")}
        for part in _PARTS
    )
    if witness and header["witness"]["settings"]["network"] != "general":
        raise KeyError("witness")
    groups = (2, 5) if kind is Upscaler else (len(domain.get("limits", ())), 6)
    if calibration and (calibration["weights"].shape, calibration["limits"].shape) != (groups, (groups[0], 3, 2)):
        raise KeyError("calibration")
    return Model(
        network,
        _domain(domain) if domain else None,
        settings,
        Calibration(*(jnp.asarray(calibration[name]) for name in Calibration._fields)) if calibration else None,
        _assemble(header["witness"], witness) if witness else None,
    )


def _domain(arrays: dict[str, Any]) -> Domain:
    signatures, reach, family, limits = parts = [arrays[name] for name in Domain._fields]
    if not (
        signatures.ndim == 2 and signatures.shape[1:] == reach.shape == family.shape and limits.shape[1:] == (3, 2)
    ):
        raise KeyError("domain")
    return Domain(*map(jnp.asarray, parts))


def _variables(network: Network | Upscaler) -> dict[str, Any]:
    nodes = nnx.iter_graph(network)
    return {"/".join(map(str, path)): node for path, node in nodes if isinstance(node, nnx.Variable)}
