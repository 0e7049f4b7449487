"""Running independent tasks in this process or on a dask.distributed cluster."""

import importlib.util
import logging
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from functools import partial
from itertools import chain, islice
from queue import SimpleQueue
from typing import Any, TypeVar

import jax
from jax.experimental.compilation_cache import compilation_cache

from jaxhom._base.optional import require
from jaxhom._base.version import __version__

Task = TypeVar("Task")
Result = TypeVar("Result")

_CONNECT_SECONDS = 15
# Enough to keep a large cluster busy, yet few enough that the scheduler never holds every task's data.
_IN_FLIGHT = 1024
_CACHE_OPTIONS = "jax_compilation_cache_dir", "jax_persistent_cache_min_compile_time_secs"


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
    exception of a task is raised here. Workers use the caller's precision, and those on one machine take its devices
    in turn. With `per_device`, tasks that run here are shared among the local devices, for a function that
    uses only one.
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
    # Other machines need not have this one's folders.
    cache = {name: jax.config.values[name] for name in _CACHE_OPTIONS} if scheduler is None else {}
    with _connect(distributed, workers, scheduler) as client, _naming_a_lost_scheduler(distributed, client):
        if scheduler is not None:
            _require_jaxhom(client)
        running = distributed.as_completed(loop=client.loop)

        def submit(count: int) -> None:
            for index, job in islice(numbered, count):
                running.add(client.submit(partial(_on_a_worker, job, cache), pure=False, priority=-index))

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


def _on_a_worker(job: Callable[[], Result], cache: dict[str, Any]) -> Result:
    # A worker imports JAX before it gets its environment, so settings must come with the job.
    if any(jax.config.values[name] != value for name, value in cache.items()):
        for name, value in cache.items():
            jax.config.update(name, value)
        compilation_cache.reset_cache()
    devices = jax.local_devices()
    if len(devices) == 1:
        return job()
    with jax.default_device(devices[_rank_on_this_machine() % len(devices)]):
        return job()


def _rank_on_this_machine() -> int:
    import distributed

    own = distributed.get_worker().address
    host = own.rpartition(":")[0]
    return sum(other < own for other in distributed.get_client().nthreads() if other.rpartition(":")[0] == host)


def _require_jaxhom(client: Any) -> None:
    """Dask unpacks tasks on the scheduler too, and reports a missing package as a broken graph or a dead worker."""

    # A local function travels by value, and so needs no jaxhom itself.
    def has_jaxhom() -> bool:
        return importlib.util.find_spec("jaxhom") is not None

    found = {"scheduler": client.run_on_scheduler(has_jaxhom)}
    found |= {f"worker {address}": has for address, has in client.run(has_jaxhom, on_error="ignore").items()}
    if lacking := [name for name, has in found.items() if not has]:
        raise ImportError(
            f"The Dask {lacking[0]} has no jaxhom. Install jaxhom {__version__} for the scheduler and for every worker."
        )


@contextmanager
def _naming_a_lost_scheduler(distributed: Any, client: Any) -> Iterator[None]:
    address = client.scheduler.address
    try:
        yield
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | distributed.comm.CommClosedError):
            raise
        raise ConnectionError(
            f"The Dask scheduler at {address} was lost, or has cancelled the work. Finished tasks are kept: "
            "start the cluster again, and run the same command to resume."
        ) from error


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
    return distributed.LocalCluster(
        n_workers=workers,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        # XLA's buffers cannot be spilled, so Dask's memory limit could only pause a worker for good.
        memory_limit=0,
        silence_logs=logging.CRITICAL,
        # Workers may outnumber this machine's GPUs, so none may reserve most of one's memory.
        env={"XLA_PYTHON_CLIENT_PREALLOCATE": "false"},
    )
