"""Running independent tasks in this process or on a dask.distributed cluster."""

import logging
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain, islice
from queue import SimpleQueue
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
    per_device: bool = False,
) -> Generator[tuple[int, Result], None, None]:
    """Yield `(index, function(task))` for each task, in the order in which they finish.

    `workers` starts that many processes on loopback and `scheduler` joins a running cluster; with neither, the tasks
    run here and Dask is not imported. A task whose worker dies runs again, so it must have no side effect. The first
    exception of a task is raised here. Workers use the caller's precision. With `per_device`, tasks that run here
    are shared among the local devices, for a function that uses only one.
    """
    if workers is not None and scheduler is not None:
        raise ValueError("Give either --workers, to start a local cluster, or --scheduler, to join one, but not both.")
    if workers is not None and workers < 1:
        raise ValueError(f"--workers must be at least 1, not {workers}.")
    x64 = bool(jax.config.jax_enable_x64)  # type: ignore[attr-defined]
    # Each job is one opaque callable: Dask would read tuples and strings among arguments as parts of its graph.
    jobs = (partial(_run_one, function, task, index, x64, __version__) for index, task in enumerate(tasks))
    if workers is not None or scheduler is not None:
        return _run_on_cluster(jobs, workers, scheduler)
    if per_device and jax.local_device_count() > 1:
        return _run_on_devices(jobs)
    return (job() for job in jobs)


def _run_on_devices(jobs: Iterator[Callable[[], Result]]) -> Generator[Result, None, None]:
    idle: SimpleQueue[Any] = SimpleQueue()
    for device in jax.local_devices():
        idle.put(device)

    def run(job: Callable[[], Result]) -> Result:
        device = idle.get()
        try:
            with jax.default_device(device):
                return job()
        finally:
            idle.put(device)

    pool = ThreadPoolExecutor(jax.local_device_count())
    try:
        for future in as_completed([pool.submit(run, job) for job in jobs]):
            yield future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def _run_on_cluster(
    jobs: Iterator[Callable[[], Result]], workers: int | None, scheduler: str | None
) -> Generator[Result, None, None]:
    distributed = require("distributed", "cluster", "Running on several workers")
    first = list(islice(jobs, 1))
    if not first:
        return
    numbered = enumerate(chain(first, jobs))
    with _connect(distributed, workers, scheduler) as client:
        running = distributed.as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for index, job in islice(numbered, count):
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
