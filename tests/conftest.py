import gc

import numpy as np
import pytest
import reference

reference.watch_for_falls()


@pytest.fixture(autouse=True)
def same_random_numbers(request):
    """A module's generator starts afresh for each test, so that no test depends on which ran before it."""
    if hasattr(request.module, "RNG"):
        request.module.RNG.bit_generator.state = np.random.default_rng(1).bit_generator.state


@pytest.fixture(autouse=True)
def short_collections():
    """JAX's caches hold millions of objects by the end, which each full collection would walk again."""
    gc.collect()
    gc.freeze()
