import gc

import jax
import numpy as np
import pytest
import reference

reference.watch_for_falls()
# Tracing makes many objects and compiling records deep stacks, which the tests need not pay for.
gc.set_threshold(100_000)
jax.config.update("jax_traceback_in_locations_limit", 0)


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
