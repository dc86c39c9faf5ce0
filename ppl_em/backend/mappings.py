"""Keep compiled code from using up the memory mappings that Linux allows a process.

XLA maps each kernel separately, so a new model takes some 700 of the usual 65,530. XLA crashes when none is left.
"""

import itertools
from collections.abc import Callable
from pathlib import Path

_COUNT_EVERY = 8  # The mappings are counted once in this many compilations, as counting takes milliseconds.
_RELEASE_SHARE = 0.7  # Compiled code is released once this share of the free mappings is used.


def used_and_allowed() -> tuple[int, int] | None:
    """Return how many mappings this process has and may have, or None if the system does not say."""
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:  # Other systems have no such limit.
        return None
    return used, allowed


class Room:
    """A guard that calls `release` once most of the mappings that were free after the last release are in use."""

    def __init__(self, release: Callable[[], None]) -> None:
        self._release = release
        self._calls = itertools.count(1)
        self._kept = 0  # This many mappings were still in use after the last release.

    def make(self) -> None:
        """Release compiled code if mappings are running short. Call this before each compilation."""
        if next(self._calls) % _COUNT_EVERY != 0:
            return
        found = used_and_allowed()
        if found is None:
            return
        used, allowed = found
        if used - self._kept > _RELEASE_SHARE * (allowed - self._kept):
            self._release()
            self._kept, _ = used_and_allowed() or found
