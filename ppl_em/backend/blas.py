"""Hold BLAS to one thread during a fit.

BLAS's threads spin for some 50 ms after each call, on the cores that the next pass needs. An M-step's matrices are
too small to gain from those threads, and at 64 features they would triple a step's time.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  JAX borrows SciPy's BLAS, which must be loaded to be found.
from threadpoolctl import ThreadpoolController


class _Hold(threading.local):
    """How deeply one thread has nested `single_threaded`, and the limits that it must undo."""

    def __init__(self) -> None:
        self.count = 0
        self.limit = contextlib.ExitStack()


_lock = threading.Lock()
_hold = _Hold()


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Keep BLAS to one thread within this context.

    The limit is the thread's own in some builds, and the process's in others. So a thread restores what it has set,
    and nothing else. One that finds the limit in place leaves it alone.
    """
    _hold.count += 1
    try:
        with _lock:
            threaded = [each["filepath"] for each in _libraries().info() if (each["num_threads"] or 1) > 1]
            if threaded:
                _hold.limit.enter_context(_libraries().select(filepath=threaded).limit(limits=1))
        yield
    finally:
        _hold.count -= 1
        with _lock:
            if not _hold.count:
                _hold.limit.close()


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController().select(user_api="blas")
