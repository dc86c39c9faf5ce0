"""What a container allows this process. Any level of Linux's cgroup tree, of either version, may set a limit."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_ROOT = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


class _MemoryFiles(NamedTuple):
    """The files in which one version of cgroups reports the memory of a level of its tree.

    Attributes:
        limit: The file that holds the limit.
        usage: The file that holds the usage of all the processes below the level.
        cache_counts: The lines of `memory.stat` that count cached files. They leave out shared memory, which the
            kernel cannot give up.
    """

    limit: str
    usage: str
    cache_counts: tuple[str, ...]


_MEMORY_FILES = (
    _MemoryFiles("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
    _MemoryFiles("memory.max", "memory.current", ("active_file", "inactive_file")),
)


def cpu_quotas() -> list[float]:
    """Return each limit on this process's CPU time, in cores."""
    found = _numbers("cpu", "cpu.max") + _numbers("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    pairs = [numbers for numbers in found if len(numbers) == 2]
    return [quota / period for quota, period in pairs if quota > 0]


def memory_left(own_usage: int) -> list[int]:
    """Return the bytes that are left under each limit on memory.

    `own_usage` is this process's usage, in bytes. It stands in where a level does not give its own.
    """
    found = []
    for folder, files in itertools.product(_levels("memory"), _MEMORY_FILES):
        if limit := _numbers_in(folder, files.limit):
            usage = _numbers_in(folder, files.usage)
            held = max(usage[0] - _cached(folder, files), 0) if usage else own_usage
            found.append(limit[0] - held)
    return found


def _cached(folder: Path, files: _MemoryFiles) -> int:
    """The bytes of a level's usage that are copies of files, which the kernel gives up when memory is short."""
    try:
        counts = dict(line.split() for line in (folder / "memory.stat").read_text().splitlines())
        return sum(int(counts.get(name, 0)) for name in files.cache_counts)
    except (OSError, ValueError):
        return 0


def _numbers(controller: str, *names: str) -> list[list[int]]:
    """The numbers in the named files, for each level."""
    return [_numbers_in(folder, *names) for folder in _levels(controller)]


def _numbers_in(folder: Path, *names: str) -> list[int]:
    """The numbers in the named files. There are none if a file is absent, or says "max" for no limit."""
    try:
        return [int(word) for name in names for word in (folder / name).read_text().split()]
    except (OSError, ValueError):
        return []


def _levels(controller: str) -> Iterator[Path]:
    """Yield the folders that may hold a limit: those of this process's groups and of all the groups above them."""
    groups = [Path("/")]
    with contextlib.suppress(OSError):
        for line in _MEMBERSHIP.read_text().splitlines():
            _, controllers, path = line.split(":", 2)
            if not controllers or controller in controllers.split(","):
                groups.append(Path(path))
    levels: set[Path] = set()
    for group in groups:
        levels.update((group, *group.parents))
    for level in levels:
        for mount in (_ROOT, _ROOT / controller):
            yield mount / level.relative_to("/")
