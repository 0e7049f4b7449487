"""Which device work goes to, and how much memory it has."""

from pathlib import Path
from typing import Any

import psutil

from jaxhom._base.devices import default_devices
from jaxhom._base.devices import on_cpu as on_cpu

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")
# The files of a group's limit and of its use, and the entry for the file cache that it can drop, by cgroup version.
_FILES = {
    2: ("memory.max", "memory.current", "inactive_file"),
    1: ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def current_device() -> Any:
    """The one that `jax.default_device` names, or else the first."""
    return default_devices()[0]


def device_bytes() -> int:
    """All the memory of the current device. Batches are sized to it, so that they do not change from run to run."""
    return (current_device().memory_stats() or {}).get("bytes_limit") or psutil.virtual_memory().total


def available_bytes(device: Any = None) -> int:
    stats = (device or current_device()).memory_stats()
    if stats and "bytes_limit" in stats:
        return stats["bytes_limit"] - stats.get("bytes_in_use", 0)
    return min(psutil.virtual_memory().available, *_room_in_groups(), 2**63)


def _room_in_groups() -> list[int]:
    """What is left in each control group around this process. Containers and Slurm set their limits there."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return []
    room = []
    for _, controllers, path in memberships:
        if controllers and "memory" not in controllers.split(","):
            continue
        root, (limit, use, cache) = (_CGROUPS / "memory", _FILES[1]) if controllers else (_CGROUPS, _FILES[2])
        own = Path(path.lstrip("/"))
        for folder in (root / group for group in (own, *own.parents)):
            try:
                left = int((folder / limit).read_text())
                left -= int((folder / use).read_text())
                stats = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
                room.append(max(left + int(stats.get(cache, 0)), 0))
            except (OSError, ValueError):
                continue  # No limit here.
    return room
