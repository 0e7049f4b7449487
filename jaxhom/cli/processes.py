"""The devices and processes that share one cell: joining them, agreeing among them, and stopping together."""

import importlib.util
import json
import os
import re
import subprocess
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager, redirect_stdout
from typing import Annotated, Any, NamedTuple, NoReturn

import jax
import numpy as np
import typer
from jax.experimental import multihost_utils
from jax.sharding import Mesh

import jaxhom as jh
from jaxhom.cli.console import describe, err
from jaxhom.cli.options import option

Devices = Annotated[int | None, option("N", "Share the cell among N devices of each process. A CPU is split into N.")]
Coordinator = Annotated[str | None, option("HOST:PORT", "Share the cell among processes, which meet at process 0.")]
Processes = Annotated[int | None, option("N", "How many processes meet at --coordinator.")]
ProcessId = Annotated[int | None, option("K", "Which of them this is, from 0.")]
Distributed = Annotated[
    bool, typer.Option("--distributed", help="Share the cell among the processes that srun or mpirun has started.")
]

_MAX_DEVICES = 1024
# A process that has been silent for this long counts as lost.
_SILENT_SECONDS = 40
# A variable that a launcher sets, JAX's method for that launcher, and the variable of the rank within a machine.
# MPI comes first, because within a Slurm job its processes inherit Slurm's variables.
_LAUNCHERS = (
    ("OMPI_MCA_orte_hnp_uri", "ompi", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("OMPI_COMM_WORLD_SIZE", "mpi4py", "OMPI_COMM_WORLD_LOCAL_RANK"),
    ("MPI_LOCALRANKID", "mpi4py", "MPI_LOCALRANKID"),
    ("SLURM_STEP_NODELIST", "slurm", "SLURM_LOCALID"),
)
_LOST = (
    "Error: The solve has stopped, because one of its processes was lost or could not be reached. "
    "Finished load cases are kept: run the same command again to resume."
)
# Runs beside a process, and speaks for it if its input ends without a word.
_WITNESS = "import sys; sys.stdin.read() or print(sys.argv[1], file=sys.stderr)"


class Team(NamedTuple):
    """This is process number `rank` of `size`. `mesh` has the devices of all, unless one device does all the work."""

    mesh: Mesh | None = None
    rank: int = 0
    size: int = 1

    def each(self, work: Callable[[], Any]) -> list[Any]:
        """What `work` gives in each process, by way of JSON. If it fails in one, it raises in all."""
        if self.size == 1:
            return [work()]
        try:
            outcome = {"value": work()}
        except (ValueError, OSError, ImportError, MemoryError) as error:
            outcome = {"error": f"Process {self.rank}: " * (self.rank > 0) + describe(error)}
        text = json.dumps(outcome).encode()
        longest = int(multihost_utils.process_allgather(np.int32(len(text))).max())
        # Few lengths, so that few programs are compiled.
        padded = np.frombuffer(text.ljust(max(1 << longest.bit_length(), 4096)), np.uint8)
        outcomes = [json.loads(row.tobytes()) for row in multihost_utils.process_allgather(padded)]
        for outcome in outcomes:
            if "error" in outcome:
                raise ValueError(outcome["error"])
        return [outcome["value"] for outcome in outcomes]

    def made(self, make: Callable[[], Any]) -> Any:
        """This process's own `make()`, once it has succeeded in all."""
        made: list[Any] = []
        self.each(lambda: made.append(make()))
        return made[0]

    def require_same(self, **facts: str) -> None:
        first, *others = self.each(lambda: facts)
        for rank, theirs in enumerate(others, 1):
            if names := [name for name in first if theirs[name] != first[name]]:
                raise ValueError(
                    f"Processes 0 and {rank} differ in their {' and '.join(names)}. Give all one command and file."
                )


@contextmanager
def joined(
    devices: int | None, coordinator: str | None, processes: int | None, process_id: int | None, distributed: bool
) -> Iterator[Team]:
    """The team that the options ask for. Within it, only process 0 prints."""
    meeting = _meeting(devices, coordinator, processes, process_id, distributed)
    split_cpu(devices)
    if meeting is None:
        yield Team(None if devices in (None, 1) else _mesh(devices))
        return
    # Under JAX 0.12.1 the processes hang where one finds a program in the cache and another compiles it.
    jax.config.update("jax_enable_compilation_cache", False)
    # That service would swallow SIGTERM, with which Slurm and users end a job.
    if "jax_enable_preemption_service" in jax.config.values:
        jax.config.update("jax_enable_preemption_service", False)
    with _witnessed() as abandon, _own_stdout() as stdout:
        try:
            jax.distributed.initialize(
                **meeting, heartbeat_timeout_seconds=_SILENT_SECONDS, shutdown_timeout_seconds=_SILENT_SECONDS
            )
            team = Team(_mesh(devices), jax.process_index(), jax.process_count())
            err.quiet = team.rank > 0
            with redirect_stdout(stdout if team.rank == 0 else sys.stdout):
                # This also opens the connections, which would time out if one process came late from compiling.
                team.require_same(versions=f"{jh.__version__} {jax.__version__}")
                yield team
        except (MemoryError, OSError) as error:
            abandon(f"Error: Process {jax.process_index()}: {describe(error)}")
        except (ValueError, ImportError, jh.ConvergenceError) as error:
            # These come from what all processes know, unless XLA has put a status in front of them.
            if re.match(r"[A-Z_]{7,}: ", str(error)):
                abandon(f"{_LOST} ({describe(error)[:300]})")
            raise
        except RuntimeError as error:
            abandon(f"{_LOST} ({describe(error)[:300]})")
        except KeyboardInterrupt:
            abandon("Interrupted. Finished load cases are kept: run the same command again to resume.")


def split_cpu(devices: int | None) -> None:
    if devices is None:
        return
    if not 1 <= devices <= _MAX_DEVICES:
        raise ValueError(f"--devices takes a count from 1 to {_MAX_DEVICES}, not {devices}.")
    try:
        jax.config.update("jax_num_cpu_devices", devices)
    except RuntimeError:
        return  # JAX has fixed its devices already, and `_mesh` counts them.


def _mesh(devices: int | None) -> Mesh:
    owned = [[device for device in jax.devices() if device.process_index == k] for k in range(jax.process_count())]
    fewest = min(map(len, owned))
    if devices is not None and devices > fewest:
        raise ValueError(f"--devices asks for {devices}, but JAX finds {fewest} here ({owned[0][0].device_kind}).")
    return Mesh(np.array([device for own in owned for device in own[:devices]]), ("slabs",))


def _meeting(
    devices: int | None, coordinator: str | None, processes: int | None, process_id: int | None, distributed: bool
) -> dict[str, Any] | None:
    """The arguments of `jax.distributed.initialize`. They name a method, or JAX would ask cloud services for one."""
    explicit = coordinator, processes, process_id
    if not distributed and explicit == (None, None, None):
        return None
    meeting: dict[str, Any] = {"coordinator_address": coordinator}
    if coordinator is not None:
        host, _, port = coordinator.rpartition(":")
        if not (re.fullmatch(r"[\w.-]+|\[[\w:.%]+\]", host) and port.isdecimal() and 0 < int(port) < 2**16):
            raise ValueError(f"Cannot read --coordinator {coordinator}. Write it like --coordinator node1:29500.")
        if host in ("localhost", "[::1]") or host.startswith("127."):
            meeting["coordinator_bind_address"] = coordinator
    if distributed:
        if (processes, process_id) != (None, None):
            raise ValueError("--distributed takes --processes and --process-id from the launcher. Leave them out.")
        return meeting | _from_launcher(devices)
    if coordinator is None or processes is None or process_id is None:
        raise ValueError("--coordinator, --processes and --process-id go together. Under Slurm, use --distributed.")
    if not 0 <= process_id < processes:
        raise ValueError(f"--process-id counts from 0 and stays below --processes {processes}; got {process_id}.")
    return meeting | {"num_processes": processes, "process_id": process_id, "cluster_detection_method": "deactivate"}


def _from_launcher(devices: int | None) -> dict[str, Any]:
    for variable, method, local_rank in _LAUNCHERS:
        if variable in os.environ and local_rank in os.environ:
            if method == "mpi4py" and importlib.util.find_spec("mpi4py") is None:
                raise ImportError("--distributed needs mpi4py under this MPI. Run: pip install mpi4py")
            first = int(os.environ[local_rank]) * (devices or 1)
            own = None if devices is None else list(range(first, first + devices))
            return {"cluster_detection_method": method, "local_device_ids": own}
    raise ValueError(
        "--distributed finds neither Slurm nor MPI. Start the command with srun or mpirun, or give each process "
        "--coordinator HOST:PORT --processes N --process-id K."
    )


@contextmanager
def _witnessed() -> Iterator[Callable[[str], NoReturn]]:
    """Yields the way to leave without waiting for the others, who then stop too.

    When a process is lost, XLA may end this one from C++, where no Python runs. A witness then gives the message.
    """
    command = [sys.executable, "-I", "-S", "-c", _WITNESS, _LOST]
    witness = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, start_new_session=True)

    def abandon(message: str) -> NoReturn:
        print(message, file=sys.stderr, flush=True)
        witness.communicate(b"said")
        os._exit(1)

    try:
        yield abandon
    finally:
        witness.communicate(b"done")


@contextmanager
def _own_stdout() -> Iterator[Any]:
    """The standard output, which meanwhile nothing else reaches: Gloo announces its connections there."""
    sys.stdout.flush()
    with os.fdopen(os.dup(1), "w", 1, sys.stdout.encoding, sys.stdout.errors) as own, open(os.devnull, "w") as void:
        os.dup2(void.fileno(), 1)
        try:
            yield own
        finally:
            sys.stdout.flush()
            os.dup2(own.fileno(), 1)
