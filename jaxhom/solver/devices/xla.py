"""What exists only to steer XLA, whose defaults cost the solver a factor of two or more on a CPU."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxhom.solver.devices import capacity

T = TypeVar("T")

_WORTH_A_THREAD = 6000


def fenced(compute: Callable[[], T]) -> T:
    """`compute()`, with the arrays it reads and returns held in memory.

    XLA otherwise fuses a stencil into the next one and recomputes it at all eight corners. On a CPU it drops
    optimization barriers before it fuses, but never fuses across a conditional.

    A fence also makes many operations one. XLA has four slots for sharing work among threads, and each enclosing loop
    with more than eight operations can hold one, so fences around such loops leave a slot for `side_by_side`.
    """
    if not capacity.on_cpu():
        return jax.lax.optimization_barrier(compute())
    traced = jax.jit(compute)

    def never() -> T:
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), traced.eval_shape())

    return jax.lax.cond(jax.lax.optimization_barrier(jnp.array(True)), traced, never)


def side_by_side(transform: Callable[[Array], Array], fields: Sequence[Array]) -> list[Array]:
    """`transform` of each field, on several cores.

    XLA runs a CPU FFT on one thread, and shares work among threads only once more than eight operations are ready.
    A few scalar operations beside each FFT bring the count there, which takes a quarter off a solve.
    """
    if not capacity.on_cpu():
        return as_one_batch(transform, fields)
    if len(fields) < 2 or fields[0].size < _WORTH_A_THREAD:
        return [transform(field) for field in fields]
    tasks = fenced(lambda: [(transform(field), [0 * field.ravel()[i].real for i in range(3)]) for field in fields])
    (first, *others), zeros = zip(*tasks, strict=True)
    return [first + sum(jax.tree.leaves(zeros)), *others]


def as_tasks(task: Callable[[int], tuple[T, Array]], numbers: range, inputs: Sequence[Array]) -> list[tuple[T, Array]]:
    """`task` of each number, which gives some fields and a scalar. Several are helped to other cores as FFTs are."""
    if len(numbers) == 1:
        return [task(numbers[0])]
    ((fields, scalar), *others), zeros = fenced(
        lambda: (list(map(task, numbers)), [0 * field.ravel()[i] for field in inputs for i in range(4)])
    )
    return [(fields, scalar + sum(zeros)), *others]


def fastest_transform(shape: tuple[int, ...]) -> Literal["fft", "matrices", "halves"]:
    """For a periodic cell. On a CPU, an FFT uses one core and is slow on sides with a large prime factor."""
    if not capacity.on_cpu() or max(shape) > 256:
        return "fft"
    awkward = any(_largest_factor(n) > 13 for n in shape)
    if all(n % 2 == 0 and n >= 16 for n in shape) and (awkward or max(shape) <= 160):
        return "halves"
    return "matrices" if awkward else "fft"


def tasks_for(voxels: int) -> int:
    """Into how many to split a cell's matrix products, so that each one's data stay in the cache."""
    return 4 if voxels >= 100_000 else 1


def _largest_factor(n: int) -> int:
    return next((max(k, _largest_factor(n // k)) for k in range(2, n) if n % k == 0), n)


def as_one_batch(function: Callable[..., Array], *arguments: Any) -> list[Array]:
    """`function` of each field: off the CPU in one call, and on it in turn, since there a stack costs a copy."""
    if capacity.on_cpu():
        return list(map(function, *arguments))
    return list(jax.vmap(function)(*(jnp.stack(list(values)) for values in arguments)))


def voxels_at_a_time() -> int:
    """For work with some thousand numbers a voxel: what fits a CPU's cache, or a sixteenth of another device."""
    return 1024 if capacity.on_cpu() else max(int(capacity.device_bytes()) // (16 * 8 * 1024), 1024)


def planes_in_turn(function: Callable[[Any], T], planes: Any, size: int) -> T:
    """`function` of each plane of this `size`: on a CPU in equal batches that suit its cache, and elsewhere at once."""
    count = len(jax.tree.leaves(planes)[0])
    most = max(6000 // size, 1) if capacity.on_cpu() else count
    return jax.lax.map(function, planes, batch_size=max(k for k in range(1, min(most, count) + 1) if count % k == 0))


def late_zero(ready: Array) -> Array:
    """A 0 that waits for `ready`. Constants that are all ready at once take one of the slots that `fenced` names."""
    return 0 * ready


def one_by_one(function: Callable[..., T]) -> Callable[..., T]:
    """`function`, which on a CPU `vmap` turns into a loop: each cell stays in cache, and stops when it is done."""
    return jax.custom_batching.sequential_vmap(function) if capacity.on_cpu() else function
