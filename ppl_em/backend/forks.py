"""Refuse to run in a process that was forked after the package had used JAX.

A fork copies only the thread that calls it, so the child would wait for ever for JAX's other threads.
"""

import os

_process_with_threads: int | None = None


def has_lost_threads() -> bool:
    """Whether the package first ran in an ancestor of this process."""
    return _process_with_threads not in (None, os.getpid())


def claim_threads() -> None:
    """Note that this process is about to use JAX, or raise a `RuntimeError` if it cannot."""
    global _process_with_threads
    if has_lost_threads():
        raise RuntimeError(
            "This process was forked after its parent had used ppl_em. JAX's threads do not survive a fork, so the"
            " work would hang. Start the workers with multiprocessing.get_context('spawn') or with joblib, or fork"
            " them before the first use of JAX."
        )
    _process_with_threads = os.getpid()
