"""What a container allows this process. Any level of Linux's cgroup tree, of either version, may set a limit."""

import contextlib
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

_ROOT = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


class _MemoryFiles(NamedTuple):
    """Where one version of cgroups gives a level's memory. The usage is that of all the processes below the level."""

    limit: str
    usage: str
    cache_counts: tuple[str, ...]  # Lines of `memory.stat`. They leave out shared memory, which cannot be given up.


_MEMORY_FILES = (
    _MemoryFiles("memory.limit_in_bytes", "memory.usage_in_bytes", ("total_active_file", "total_inactive_file")),
    _MemoryFiles("memory.max", "memory.current", ("active_file", "inactive_file")),
)


def cpu_quotas() -> list[float]:
    """In cores."""
    found = _numbers("cpu", "cpu.max") + _numbers("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return [each[0] / each[1] for each in found if len(each) == 2 and each[0] > 0]


def memory_left(own_usage: int) -> list[int]:
    """In bytes, under each limit. `own_usage` is this process's, and stands in where a level does not give its own."""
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
    groups = [Path("/")]
    with contextlib.suppress(OSError):
        lines = (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines())
        groups += [Path(path) for _, names, path in lines if not names or controller in names.split(",")]
    for level in {level for group in groups for level in (group, *group.parents)}:
        yield from (mount / level.relative_to("/") for mount in (_ROOT, _ROOT / controller))
