"""What a container allows this process. Any level of Linux's cgroup tree, of either version, may set a limit."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

_ROOT = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def cpu_quotas() -> list[float]:
    """In cores."""
    found = _numbers("cpu", "cpu.max") + _numbers("cpu", "cpu.cfs_quota_us", "cpu.cfs_period_us")
    return [each[0] / each[1] for each in found if len(each) == 2 and each[0] > 0]


def memory_limits() -> list[int]:
    """In bytes."""
    return [each[0] for each in _numbers("memory", "memory.max") + _numbers("memory", "memory.limit_in_bytes") if each]


def _numbers(controller: str, *names: str) -> list[list[int]]:
    """Those in the named files, for each level that has them. With no limit, a file says "max"."""
    found = []
    for folder in _levels(controller):
        with contextlib.suppress(OSError, ValueError):
            found.append([int(word) for name in names for word in (folder / name).read_text().split()])
    return found


def _levels(controller: str) -> Iterator[Path]:
    groups = [Path("/")]
    with contextlib.suppress(OSError):
        lines = (line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines())
        groups += [Path(path) for _, names, path in lines if not names or controller in names.split(",")]
    for level in {level for group in groups for level in (group, *group.parents)}:
        yield from (mount / level.relative_to("/") for mount in (_ROOT, _ROOT / controller))
