"""BLAS's threads spin for some 50 ms after each call, on the cores that the next pass needs.

An M-step's matrices are too small to gain from those threads, and at 64 features they would triple a step's time.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator

import scipy.linalg  # noqa: F401  JAX borrows SciPy's BLAS, which must be loaded to be found.
from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_holders: list[object] = []
_limit = contextlib.ExitStack()


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """The limit is the whole process's, so among fits that overlap, the last to end restores it."""
    holder = object()
    try:
        with _lock:
            if not _holders:
                _limit.enter_context(_libraries().limit(limits=1, user_api="blas"))
            _holders.append(holder)
        yield
    finally:
        with _lock:
            _holders[:] = [other for other in _holders if other is not holder]
            if not _holders:
                _limit.close()


@functools.cache
def _libraries() -> ThreadpoolController:
    return ThreadpoolController()
