"""Keep compiled code from using up the memory mappings that Linux allows a process.

XLA maps each kernel apart, so a new model takes some 700 of the usual 65,530, and it crashes when none is left.
"""

import itertools
from collections.abc import Callable
from pathlib import Path

_EVERY = 8  # Compilations. Counting the mappings takes milliseconds.
_SHARE = 0.7


def used_and_allowed() -> tuple[int, int] | None:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n"), int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:  # Other systems have no such limit.
        return None


class Room:
    """Calls `release` when most of the mappings that were free after the last time are gone."""

    def __init__(self, release: Callable[[], None]) -> None:
        self._release, self._calls, self._kept = release, itertools.count(1), 0

    def make(self) -> None:
        """Before each compilation."""
        if next(self._calls) % _EVERY or (found := used_and_allowed()) is None:
            return
        used, allowed = found
        if used - self._kept > _SHARE * (allowed - self._kept):
            self._release()
            self._kept = (used_and_allowed() or found)[0]
