"""The effects' distribution under each of many draws of the parameters.

A factorization for each draw would take minutes, so only some draws, the *anchors*, get one. Each other draw takes the
nearest anchor's covariance, and a Newton step from that anchor's mode towards its own.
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
_LONGEST_STEP = 2.0  # A line search makes a Newton step at most this many times as long.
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
    points = _standardized(draws)
    anchors = _spread_out(points, count)
    nearest = anchors[cdist(points, points[anchors]).argmin(1)]
    for number in np.unique(nearest):
        anchor = at(one_of(draws, number))
        (members,) = np.nonzero(nearest == number)
        means = np.tile(anchor.mode + anchor.skew, (len(members), 1))
        if (points[members] != points[number]).any():
            means += _steps(anchor, {name: each[members] for name, each in draws.items()})
        yield Neighbourhood(anchor, members, means)


def _standardized(draws: HostArrays) -> np.ndarray:
    """The draws as (draws, entries) of unit spread. Positive entries are in logarithms, so that small scales differ."""
    flat = np.hstack([each.reshape(len(each), -1) for each in draws.values()])
    flat = np.log(flat, out=flat.astype(float), where=(flat > 0).all(0))
    spread = flat.std(0)
    return flat / np.where(spread > 0, spread, 1.0)


def _spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """Choose the anchors. The first half are typical points, and each later one is the furthest from those."""
    chosen = list(range(min(count // 2, len(points))))
    distances = cdist(points, points[chosen]).min(1)
    while len(chosen) < count and distances.any():
        chosen.append(int(distances.argmax()))
        distances = np.minimum(distances, cdist(points, points[chosen[-1:]])[:, 0])
    return np.array(chosen)


@np.errstate(all="ignore")
def _steps(anchor: Gaussian, draws: HostArrays) -> np.ndarray:
    """Newton's steps by the anchor's curvature. Each is then cut to where its own slope along it would be zero."""
    modes = np.broadcast_to(anchor.mode, (num_draws(draws), len(anchor.mode)))
    before = in_batches(joint.gradients, anchor.analysis.joint, draws, modes)
    steps = anchor.solve(before.T).T
    after = in_batches(joint.gradients, anchor.analysis.joint, draws, modes + steps)
    lengths = (before * steps).sum(1) / ((before - after) * steps).sum(1)
    return np.asarray(np.nan_to_num(steps * np.clip(lengths, 0.0, _LONGEST_STEP)[:, None]))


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
