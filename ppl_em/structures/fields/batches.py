"""Evaluate a field's functions for many draws, in batches of one size."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from ppl_em.backend import HostArrays, num_draws
from ppl_em.structures.fields.joint import Joint

_CELLS_IN_A_BATCH = 2**20  # An array of so many numbers takes 8 MB, so a batch needs little memory.
_MOST_IN_A_BATCH = 32  # A short batch is padded to this length, which a longer one would waste.


def in_batches(function: Callable[..., Any], of: Joint, draws: HostArrays, effects: np.ndarray) -> Any:
    """Apply `function(joint, draws, effects)` in batches of one size, so that it is traced only once."""
    size = int(np.clip(_CELLS_IN_A_BATCH // of.num_cells, 1, _MOST_IN_A_BATCH))
    found = []
    for start in range(0, len(effects), size):
        chosen = np.arange(start, start + size)
        own = {name: each[chosen % num_draws(draws)] for name, each in draws.items()}
        found.append(function(of, own, effects[chosen % len(effects)]))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(effects)], *found)
