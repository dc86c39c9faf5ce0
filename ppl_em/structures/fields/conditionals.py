"""The effects' distribution under each of many draws of the parameters.

A factorization for each draw would take minutes, so only the first draws, the *anchors*, get one. Each other draw takes
the nearest anchor's covariance, and a Newton step from that anchor's mode towards its own.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from scipy.spatial.distance import cdist

from ppl_em.backend import HostArrays, num_draws
from ppl_em.structures.fields import joint
from ppl_em.structures.fields.gaussian import Gaussian
from ppl_em.structures.fields.joint import Joint

_WORK_OF_ANCHORS = 2e10  # This many multiplications take about a second.
_FEWEST_ANCHORS = 16
_MOST_ANCHORS = 64  # In three dimensions a draw then lies about half a standard deviation from its anchor.
_CELLS_IN_A_BATCH = 2**20
_MOST_IN_A_BATCH = 32


class Neighbourhood(NamedTuple):
    """An anchor, the numbers of the draws that are nearest to it, and the effects' mean under each of those."""

    anchor: Gaussian
    members: np.ndarray
    means: np.ndarray


def num_anchors(work: float) -> int:
    return int(np.clip(_WORK_OF_ANCHORS / work, _FEWEST_ANCHORS, _MOST_ANCHORS))


def neighbourhoods(draws: HostArrays, count: int, at: Callable[[HostArrays], Gaussian]) -> Iterator[Neighbourhood]:
    """Share the draws among at most `count` anchors. `at` gives the Gaussian for one value of the parameters."""
    flat = np.hstack([each.reshape(len(each), -1) for each in draws.values()])
    spread = flat.std(0)
    standardized = flat / np.where(spread > 0, spread, 1.0)
    nearest = cdist(standardized, standardized[:count]).argmin(1)
    for number in np.unique(nearest):
        anchor = at(one_of(draws, number))
        (members,) = np.nonzero(nearest == number)
        means = np.tile(anchor.mode + anchor.skew, (len(members), 1))
        if (flat[members] != flat[number]).any():
            own = {name: each[members] for name, each in draws.items()}
            modes = np.broadcast_to(anchor.mode, means.shape)
            means += anchor.solve(in_batches(joint.gradients, anchor.analysis.joint, own, modes).T).T
        yield Neighbourhood(anchor, members, means)


def one_of(draws: HostArrays, number: int) -> HostArrays:
    return {name: each[number, ...] for name, each in draws.items()}


def in_batches(function: Callable[..., Any], of: Joint, draws: HostArrays, effects: np.ndarray) -> Any:
    """Apply `function(joint, draws, effects)` in batches of one size, so that it is traced only once."""
    size = int(np.clip(_CELLS_IN_A_BATCH // of.num_cells, 1, _MOST_IN_A_BATCH))
    found = []
    for start in range(0, len(effects), size):
        chosen = np.arange(start, start + size)
        own = {name: each[chosen % num_draws(draws)] for name, each in draws.items()}
        found.append(function(of, own, effects[chosen % len(effects)]))
    return jax.tree.map(lambda *parts: np.concatenate(parts)[: len(effects)], *found)
