"""What `jaxhom device` asks of a device. Each trial gives a relative error.

Most rest on Hill's result that phases of one shear modulus G have, in any arrangement, the bulk modulus K with
1 / (K + 4 G / 3) = <1 / (K_r + 4 G / 3)>. The rotated scheme inherits it on grids of odd sides.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

import jaxhom as jh
from jaxhom.solver.devices import capacity

_CELLS = np.random.default_rng(0).integers(0, 2, (3, 27, 25, 27), np.int8)
_K, _G = np.array([2.0, 60.0]), 1.5


class NotApplicable(Exception):
    """The machine lacks what a trial needs."""


class Trial(NamedTuple):
    """One without a `limit` only informs."""

    name: str
    error: Callable[[], float]
    limit: float | None


def sphere_solver(side: int) -> Callable[[], Any]:
    """A plain call on one sphere that fills a fifth of the cell."""
    x = (np.arange(side) + 0.5) / side - 0.5
    cell = (x[:, None, None] ** 2 + x[:, None] ** 2 + x**2 < 0.363**2).astype(np.uint8)
    return lambda: jh.homogenize(cell, [jh.isotropic(E=5.0, nu=0.3), jh.isotropic(E=231.0, nu=0.1)])


def _distance(found: Any, expected: Any) -> float:
    return abs(np.asarray(found, float) - expected).max() / abs(np.asarray(expected)).max()


def _bulk(K: Any, cell: Any, **options: Any) -> Any:
    return jh.homogenize(cell, [jh.isotropic(K=k, G=_G) for k in K], **options).stiffness[:3, :3].mean()


def _hill(cell: np.ndarray) -> tuple[float, np.ndarray]:
    """The bulk modulus, and its derivatives in those of the phases."""
    fractions, moduli = np.array([1 - cell.mean(), cell.mean()]), _K + 4 * _G / 3
    modulus = 1 / (fractions / moduli).sum()
    return modulus - 4 * _G / 3, fractions * (modulus / moduli) ** 2


def _product(precision: str | None) -> float:
    a, b = np.random.default_rng(0).standard_normal((2, 256, 256), np.float32)
    return _distance(jnp.matmul(a, b, precision=precision), a.astype(float) @ b.astype(float))


def _value(**options: Any) -> float:
    return _distance(_bulk(_K, _CELLS[0], **options), _hill(_CELLS[0])[0])


def _gradient() -> float:
    return _distance(jax.grad(_bulk)(_K, _CELLS[0], tol=1e-5), _hill(_CELLS[0])[1])


def _batch() -> float:
    return _distance(jax.jit(jax.vmap(partial(_bulk, _K)))(_CELLS), np.array([_hill(cell)[0] for cell in _CELLS]))


def _float64() -> float:
    with jax.enable_x64():
        return _value(tol=1e-11)


def _mesh() -> float:
    if jax.local_device_count() == 1:
        raise NotApplicable("there is one device")
    return _value(mesh=Mesh(np.array(jax.local_devices()), ("slabs",)))


def _against_the_cpu(compute: Callable[[], Any]) -> float:
    cpu = jax.devices("cpu")[-1]
    if cpu == capacity.current_device():
        raise NotApplicable("the device is the CPU")
    with jax.default_device(cpu):
        expected = np.asarray(compute(), float)
    return _distance(compute(), expected)


def _porous() -> Any:
    cell = np.asarray(jh.geometry.gyroid((16, 16, 16), 0.4))[1:, :12]
    return jh.homogenize(cell, [jh.isotropic(E=0.0), jh.isotropic(E=1.0, nu=0.3)], boundary="mirror").stiffness


def _fibers() -> tuple[Any, list[Any]]:
    cell = jh.geometry.fiber((1, 32, 32), 0.5, smooth=True)
    return cell, [jh.isotropic(E=3.0, nu=0.35), jh.isotropic(E=70.0, nu=0.2)]


def _smooth() -> Any:
    return jh.homogenize(*_fibers(), scheme="hex8").stiffness


def _network() -> Any:
    return jh.surrogate.predict(jax.device_get(jh.surrogate.load()), *_fibers()).stiffness


TRIALS = (
    Trial("matrix product, default precision (unused)", partial(_product, None), None),
    Trial("matrix product, highest precision", partial(_product, "highest"), 1e-5),
    Trial("stiffness against a closed form", _value, 2e-4),
    Trial("gradient against a closed form", _gradient, 1e-2),
    Trial("batch under jit against a closed form", _batch, 2e-4),
    Trial("float64 against a closed form", _float64, 1e-10),
    Trial("one cell on all devices against a closed form", _mesh, 2e-4),
    Trial("mirrored porous cell against the CPU", partial(_against_the_cpu, _porous), 2e-4),
    Trial("smooth cell with hex8 against the CPU", partial(_against_the_cpu, _smooth), 2e-4),
    Trial("network against the CPU", partial(_against_the_cpu, _network), 1e-4),
)
