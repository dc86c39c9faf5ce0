"""Refuse at once what would exhaust the machine's memory."""

import contextlib
from pathlib import Path

from ppl_em.errors import TooLarge

_ALWAYS_FITS = 2**27
_CONTAINER = Path("/sys/fs/cgroup")


def available() -> int:
    """In bytes, within a container's limit if there is one."""
    import psutil

    limits = [psutil.virtual_memory().available]
    for name in ("memory.max", "memory/memory.limit_in_bytes"):
        with contextlib.suppress(OSError, ValueError):
            limits.append(int((_CONTAINER / name).read_text()) - psutil.Process().memory_info().rss)
    return max(min(limits), 0)


def fits(num_floats: float) -> bool:
    return 8 * num_floats <= _ALWAYS_FITS or 8 * num_floats <= available()


def require(num_floats: float, job: str, remedy: str) -> None:
    if (size := 8 * num_floats) > _ALWAYS_FITS and size > (free := available()):
        raise TooLarge(f"{job} would need about {_readable(size)} of memory, and {_readable(free)} is free. {remedy}")


def _readable(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
