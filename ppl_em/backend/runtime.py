"""How the package meets JAX: scoped float64, threads and keys."""

import contextlib
import functools
import gc
import math
import os
import threading
import weakref
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from tqdm.auto import tqdm

from ppl_em.backend import cgroups, forks

P = ParamSpec("P")
T = TypeVar("T")
U = TypeVar("U")

_RAW_KEY_SHAPES = (1,), (2,), (4,)  # Each of JAX's generators keeps one of these numbers of 32-bit words.
_BAR_DELAY = 4.0  # A progress bar stays hidden for this many seconds.


def in_float64(function: Callable[P, T]) -> Callable[P, T]:
    """Run with 64-bit JAX. The setting is local to the call and to its thread.

    Every entry point passes through here, so this is also where a forked child is refused.
    """

    @functools.wraps(function)
    def scoped(*args: P.args, **kwargs: P.kwargs) -> T:
        forks.claim_threads()
        with jax.enable_x64():
            return function(*args, **kwargs)

    return scoped


def releasing(constants: Iterable[Any]) -> contextlib.ExitStack:
    """Return a context in which to drop a trace. On exit it collects JAX's wrappers of the trace's `constants`.

    While JAX's wrapper of an array lives, the user's float32 code sees that array as float64.
    """
    wrappers = [weakref.ref(each) for each in constants if isinstance(each, np.ndarray)]

    def collect() -> None:
        for generation in range(3):  # Python's collector has three generations, and the younger are quicker to collect.
            if any(wrapper() is not None for wrapper in wrappers):
                gc.collect(generation)

    stack = contextlib.ExitStack()
    stack.callback(collect)
    return stack


def generator(rng_key: Any) -> np.random.Generator:
    """Seed a NumPy generator from a JAX key, typed or raw, of any of JAX's generators."""
    is_array = isinstance(rng_key, jax.Array | np.ndarray)
    if is_array and jax.dtypes.issubdtype(rng_key.dtype, jax.dtypes.prng_key) and rng_key.shape == ():
        return np.random.default_rng(np.asarray(jax.random.key_data(rng_key)).ravel())
    if is_array and rng_key.dtype == np.uint32 and rng_key.shape in _RAW_KEY_SHAPES:
        return np.random.default_rng(np.asarray(rng_key))
    raise TypeError(
        f"rng_key must be one JAX random key, such as jax.random.key(0), but got {type(rng_key).__name__}"
        f" of shape {np.shape(rng_key)}. It comes before the model's arguments."
    )


def num_cores() -> int:
    """Count the cores that this process may use, given its affinity and any container's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else (os.cpu_count() or 1)
    return min([allowed, *_quotas()])


@functools.cache
def _quotas() -> list[int]:
    return [math.ceil(quota) for quota in cgroups.cpu_quotas()]


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(num_cores(), thread_name_prefix="ppl_em")


def _started(job: Callable[[], T]) -> Callable[[], T]:
    """Start a job, and return a function that waits for its result.

    Once the main thread has ended, the pool takes no jobs, so that function does the work itself.
    """
    try:
        return _pool().submit(in_float64(job)).result
    except RuntimeError:
        return job


def on_all_cores(function: Callable[[T], U], items: Iterable[T]) -> list[U]:
    """Apply a function to the items on a pool of threads, and return the results in order.

    XLA runs one loop on one core, so it takes several threads to use all the cores.
    """
    items = list(items)
    is_worker = threading.current_thread().name.startswith("ppl_em")
    if len(items) < 2 or is_worker:  # A worker that waited for other workers could deadlock the pool.
        return list(map(function, items))
    try:
        results = _pool().map(in_float64(lambda item: jax.block_until_ready(function(item))), items)
    except RuntimeError:  # The main thread has ended, and Python takes no more work for its pools.
        results = map(function, items)
    return list(results)


def concurrently(*jobs: Callable[[], object]) -> None:
    """Run the first job on this thread and the others on the pool, and wait for them all.

    XLA compiles without the GIL, so functions that are first called together are ready sooner.
    """
    waits = [_started(job) for job in jobs[1:]]
    jobs[0]()
    for wait in waits:
        wait()


@contextlib.contextmanager
def progress(description: str, unit: str, total: int | None, enabled: bool) -> Iterator[Callable[..., None]]:
    """Yield `advance(amount, note)`, which moves a progress bar.

    The bar shows a few seconds after the first call, so compiling alone never brings it up.
    """
    bars: list[tqdm] = []
    lock = threading.Lock()

    def advance(amount: int = 1, note: str = "") -> None:
        with lock:
            if not bars:
                bars.append(tqdm(desc=description, unit=f" {unit}", total=total, delay=_BAR_DELAY, leave=False))
            bars[0].set_postfix_str(note, refresh=False)
            bars[0].update(amount)

    try:
        yield advance if enabled else lambda *_: None
    finally:
        for bar in bars:
            bar.close()
