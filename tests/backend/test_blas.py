import threading

import jax
import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import ppl_em as em
from ppl_em.backend import blas
from ppl_em.models import gaussian_mixture


def thread_counts():
    return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}


@pytest.fixture(autouse=True)
def three_threads():
    with threadpool_limits(3, "blas"):
        if thread_counts() != {3}:
            pytest.skip("This BLAS has no threads to set")
        yield


def test_the_last_of_overlapping_fits_restores_the_threads():
    first, second = blas.single_threaded(), blas.single_threaded()
    first.__enter__()
    second.__enter__()
    first.__exit__(None, None, None)
    assert thread_counts() == {1}
    second.__exit__(None, None, None)
    assert thread_counts() == {3}


def test_a_fit_that_fails_restores_the_threads():
    with pytest.raises(em.FitError):
        em.EM(gaussian_mixture, prior=False, num_starts=1).run(jax.random.key(0), np.repeat([0.0, 1.0], 9), 2)
    assert thread_counts() == {3}


def test_each_thread_restores_a_limit_that_is_its_own(monkeypatch):
    """As in OpenMP builds."""
    own, restored, both_inside = threading.local(), [], threading.Barrier(2)
    for library in blas._libraries().lib_controllers:
        monkeypatch.setattr(type(library), "get_num_threads", lambda _: getattr(own, "count", 3))
        monkeypatch.setattr(type(library), "set_num_threads", lambda _, count: setattr(own, "count", count))

    def fit():
        with blas.single_threaded():
            inside = own.count
            both_inside.wait(10)
        restored.append((inside, own.count))

    threads = [threading.Thread(target=fit) for _ in range(2)]
    for step in (threading.Thread.start, threading.Thread.join):
        for thread in threads:
            step(thread)
    assert restored == [(1, 3), (1, 3)]
