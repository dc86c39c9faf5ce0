"""Refuse at once what would exhaust the machine's memory."""

from ppl_em.backend import cgroups
from ppl_em.errors import TooLarge

_ALWAYS_FITS = 2**27  # Up to this many bytes are granted without asking the system.
_FLOAT_BYTES = 8  # This is the size of a float64.


def available() -> int:
    """Return the free memory in bytes. In a container with a limit, that is what all its processes have left."""
    import psutil

    under_limits = cgroups.memory_left(own_usage=psutil.Process().memory_info().rss)
    return max(min([psutil.virtual_memory().available, *under_limits]), 0)


def fits(num_floats: float) -> bool:
    """Whether this many float64 numbers fit in the free memory."""
    num_bytes = _FLOAT_BYTES * num_floats
    return num_bytes <= _ALWAYS_FITS or num_bytes <= available()


def require(num_floats: float, job: str, remedy: str) -> None:
    """Raise `TooLarge`, naming the `job` and the `remedy`, unless this many floats fit in memory."""
    if not fits(num_floats):
        size = _readable(_FLOAT_BYTES * num_floats)
        free = _readable(available())
        raise TooLarge(f"{job} would need about {size} of memory, and {free} is free. {remedy}")


def _readable(size: float) -> str:
    return f"{size / 1e9:,.1f} GB" if size >= 1e9 else f"{size / 1e6:.0f} MB"
