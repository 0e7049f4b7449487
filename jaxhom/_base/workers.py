"""Running independent tasks in this process or on a dask.distributed cluster."""

import logging
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain, islice
from typing import Any, TypeVar

import jax

from jaxhom._base.optional import require
from jaxhom._base.version import __version__

Task = TypeVar("Task")
Result = TypeVar("Result")

_CONNECT_SECONDS = 15
# Enough to keep a large cluster busy, yet few enough that the scheduler never holds every task's data.
_IN_FLIGHT = 1024


def run_tasks(
    function: Callable[[Task], Result],
    tasks: Iterable[Task],
    *,
    workers: int | None = None,
    scheduler: str | None = None,
) -> Iterator[tuple[int, Result]]:
    """Yield `(index, function(task))` for each task, in the order in which they finish.

    `workers` starts that many processes on loopback and `scheduler` joins a running cluster; with neither, the tasks
    run here and Dask is not imported. A task whose worker dies runs again, so it must have no side effect. The first
    exception of a task is raised here. Workers use the caller's precision.
    """
    if workers is not None and scheduler is not None:
        raise ValueError("Give either --workers, to start a local cluster, or --scheduler, to join one, but not both.")
    if workers is not None and workers < 1:
        raise ValueError(f"--workers must be at least 1, not {workers}.")
    if workers is None and scheduler is None:
        return enumerate(map(function, tasks))
    return _run_on_cluster(function, tasks, workers, scheduler)


def _run_on_cluster(
    function: Callable[[Task], Result], tasks: Iterable[Task], workers: int | None, scheduler: str | None
) -> Iterator[tuple[int, Result]]:
    distributed = require("distributed", "cluster", "Running on several workers")
    numbered = enumerate(tasks)
    first = list(islice(numbered, 1))
    if not first:
        return
    numbered_again = chain(first, numbered)
    x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    with _connect(distributed, workers, scheduler) as client:
        running = distributed.as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for index, task in islice(numbered_again, count):
                # One opaque callable: Dask would read tuples and strings among the arguments as parts of its graph.
                job = partial(_run_one, function, task, index, x64, __version__)
                running.add(client.submit(job, pure=False, priority=-index))

        submit(_IN_FLIGHT)
        for future in running:
            try:
                finished = future.result()
            except distributed.KilledWorker as error:
                raise ChildProcessError(
                    "One task ended every worker that took it, most likely for lack of memory. "
                    "Use fewer workers on each machine, or a smaller cell."
                ) from error
            future.release()
            submit(1)
            yield finished


def _run_one(function: Callable[[Task], Result], task: Task, index: int, x64: bool, version: str) -> tuple[int, Result]:
    if version != __version__:
        raise ValueError(
            f"A worker has jaxhom {__version__} but the caller has {version}. Install one version on both."
        )
    with jax.enable_x64(x64):
        return index, jax.device_get(function(task))


@contextmanager
def _connect(distributed: Any, workers: int | None, scheduler: str | None) -> Iterator[Any]:
    with ExitStack() as stack:
        target = scheduler or stack.enter_context(_local_cluster(distributed, workers))
        try:
            client = distributed.Client(target, timeout=_CONNECT_SECONDS, set_as_default=False)
        except OSError as error:
            raise ConnectionError(
                f"No Dask scheduler answers at {target}. Check the address, or start a local cluster with --workers N."
            ) from error
        yield stack.enter_context(client)


def _local_cluster(distributed: Any, workers: int | None) -> Any:
    options = ("jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs")
    settings = {option.upper(): getattr(jax.config, option) for option in options}
    # The workers share this machine's GPUs, so none may reserve most of their memory.
    settings["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        # XLA's buffers cannot be spilled, so Dask's memory limit could only pause a worker for good.
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        env={name: str(value) for name, value in settings.items() if value is not None},
    )
