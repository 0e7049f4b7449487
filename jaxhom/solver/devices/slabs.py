"""One cell as slabs on several devices.

Within `shard_map` each device runs the whole solver on its own planes of nodes. Whatever reaches beyond them goes
through this class: sums over the cell, the neighbors' planes, and the exchange that brings whole lines together for a
transform. Slabs are equally deep, so the last ones may end in spare planes, where the cell is void and at rest.
"""

import math
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Int


@dataclass(frozen=True)
class Slabs:
    """A cell of this `shape`, whose `planes` of nodes normal to `axis` are shared among the devices of `mesh`."""

    mesh: Mesh
    shape: tuple[int, ...]
    axis: int
    planes: int

    @property
    def name(self) -> str:
        return self.mesh.axis_names[0]

    @property
    def depth(self) -> int:
        return math.ceil(self.planes / self.mesh.size)

    @property
    def spec(self) -> PartitionSpec:
        return PartitionSpec(*[None] * self.axis, self.name)

    @property
    def crosswise(self) -> int:
        """The axis along which the devices share the cell after `exchanged`."""
        return max((axis for axis in range(3) if axis != self.axis), key=lambda axis: self.shape[axis])

    def local(self, shape: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(self.depth if axis == self.axis else n for axis, n in enumerate(shape))

    def positions(self, start: int = 0) -> Int[Array, "#x #y #z"]:
        """The index in the whole cell of this device's planes, from its plane `start` on."""
        index = jax.lax.axis_index(self.name) * self.depth + jnp.arange(start, self.depth, dtype=jnp.int32)
        return index.reshape([-1 if axis == self.axis else 1 for axis in range(3)])

    def with_neighbors(self, values: Array) -> Array:
        """`values` between the plane before and the plane after them, as in a periodic cell."""
        holders, device = math.ceil(self.planes / self.depth), jax.lax.axis_index(self.name)
        held = jnp.clip(self.planes - device * self.depth, 1, self.depth)
        first, last = (jax.lax.dynamic_slice_in_dim(values, at, 1, self.axis) for at in (0 * held, held - 1))
        before = jax.lax.ppermute(last, self.name, [(k, (k + 1) % holders) for k in range(holders)])
        after = jax.lax.ppermute(first, self.name, [((k + 1) % holders, k) for k in range(holders)])
        padded = jnp.concatenate([before, values, after], self.axis)
        return jax.lax.dynamic_update_slice_in_dim(padded, after, held + 1, self.axis)

    def exchanged(self, values: Array) -> Array:
        """From slabs along `axis` to slabs along `crosswise`, with no spare planes along the former."""
        padded = _padded(values, self.crosswise, self._covering(values.shape[self.crosswise]))
        whole = jax.lax.all_to_all(padded, self.name, self.crosswise, self.axis, tiled=True)
        return jax.lax.slice_in_dim(whole, 0, self.planes, axis=self.axis)

    def returned(self, values: Array, length: int) -> Array:
        """The inverse of `exchanged`, for an array that was of this `length` crosswise."""
        padded = _padded(values, self.axis, self._covering(self.planes))
        whole = jax.lax.all_to_all(padded, self.name, self.axis, self.crosswise, tiled=True)
        return jax.lax.slice_in_dim(whole, 0, length, axis=self.crosswise)

    def share(self, line: np.ndarray) -> Array:
        """This device's part, after `exchanged`, of values that vary crosswise."""
        length = self._covering(line.size)
        size, padded = length // self.mesh.size, _padded(jnp.asarray(line), self.crosswise, length)
        return jax.lax.dynamic_slice_in_dim(padded, jax.lax.axis_index(self.name) * size, size, self.crosswise)

    def distributed(self, voxels: Any, dtype: Any) -> Array:
        """`voxels`, continued by their last plane. Of an array on the host, a process reads only its own slabs."""
        sharding, last = NamedSharding(self.mesh, self.spec), self.shape[self.axis] - 1
        shape = tuple(self._covering(self.planes) if axis == self.axis else n for axis, n in enumerate(voxels.shape))
        if isinstance(voxels, jax.Array):
            spare = [(0, m - n) for n, m in zip(voxels.shape, shape, strict=True)]
            padded = voxels if shape == voxels.shape else jax.jit(_continued, static_argnums=1)(voxels, tuple(spare))
            return jax.device_put(padded.astype(dtype), sharding)

        def slab(index: Any) -> np.ndarray:
            wanted = np.minimum(np.arange(shape[self.axis])[index[self.axis]], last)
            window = (*[slice(None)] * self.axis, slice(int(wanted[0]), int(wanted[-1]) + 1))
            return np.asarray(voxels[window], dtype).take(wanted - wanted[0], self.axis)

        with jax.ensure_compile_time_eval():
            return jax.make_array_from_callback(shape, sharding, slab)

    def _covering(self, length: int) -> int:
        return self.mesh.size * math.ceil(length / self.mesh.size)


def slabs_for(mesh: Any, cell: Any, boundary: str) -> Slabs | None:
    """None where there is nothing to share. The slabs are those that `cell` has, or that lie whole in its memory."""
    if mesh is None:
        return None
    if not isinstance(mesh, Mesh) or len(mesh.axis_names) != 1:
        raise ValueError(
            f'mesh is a jax.sharding.Mesh with one axis, as from jax.make_mesh((4,), ("slabs",)); got {mesh}.'
        )
    shape = tuple(cell.shape)
    if max(shape) == 1:
        return None
    if jax.sharding.get_abstract_mesh().empty:
        mesh = Mesh(mesh.devices, mesh.axis_names, axis_types=(AxisType.Auto,))
    spec = () if isinstance(cell, jax.core.Tracer) else getattr(getattr(cell, "sharding", None), "spec", ())
    given = [axis for axis, name in enumerate(spec) if name is not None and shape[axis] > 1]
    slowest = np.argsort([-abs(step) for step in getattr(cell, "strides", (2, 1, 0))], kind="stable").tolist()
    # An axis of few planes would leave most devices idle.
    axis = (given + [axis for axis in slowest if shape[axis] >= min(max(shape), 8 * mesh.size)])[0]
    return Slabs(mesh, shape, axis, shape[axis] + (boundary != "periodic"))


def total(slabs: Slabs | None, value: Any) -> Any:
    """The sum of each device's `value`."""
    return value if slabs is None else jax.lax.psum(value, slabs.name)


def averaged(slabs: Slabs | None, value: Array) -> Array:
    """Within slabs, the gradient of a `total` is only the mean of what the devices find."""
    return value if slabs is None else jax.lax.pmean(value, slabs.name)


def greatest(slabs: Slabs | None, value: Array) -> Array:
    """The greatest of each device's `value`, with no derivative. A NaN on one is a NaN on all."""
    value = jax.lax.stop_gradient(value)
    return value if slabs is None else jax.lax.all_gather(value, slabs.name).max(0)


def least(slabs: Slabs | None, value: Array) -> Array:
    return -greatest(slabs, -value)


def _continued(voxels: Array, spare: tuple[tuple[int, int], ...]) -> Array:
    return jnp.pad(voxels, spare, mode="edge")


def _padded(values: Array, axis: int, length: int) -> Array:
    return jnp.pad(values, [(0, length - n if other == axis else 0) for other, n in enumerate(values.shape)])
