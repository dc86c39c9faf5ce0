"""The observed rows of a field, which the BIC counts and LOO leaves out one at a time."""

import math
import operator
from typing import NamedTuple

import numpy as np

from ppl_em.graph.axes import VIEWS
from ppl_em.graph.nodes import Node, constant, fold
from ppl_em.graph.recording import apply
from ppl_em.reading.frequencies import scale_of
from ppl_em.tracing.sites import Site, batch_of


class Observations(NamedTuple):
    """Rows that some sites share.

    Attributes:
        site: The first of those sites.
        log_density: Each row's, given the effects.
        weights: Each row's frequency, or 0 if nothing in it was observed.
    """

    site: Site
    log_density: Node
    weights: np.ndarray

    def sampled(self, share: float) -> "Observations":
        """About this share of the rows that have weight. The seed is fixed."""
        counted = np.flatnonzero(self.weights)
        if share < 1:
            counted = np.sort(np.random.default_rng(0).permutation(counted)[: math.ceil(share * len(counted))])
        log_density = apply(lambda by_row, rows: by_row.ravel()[rows], self.log_density, constant(counted))
        return Observations(self.site, log_density, self.weights.ravel()[counted])


def observations_of(sites: list[Site]) -> list[Observations]:
    """Sites share their rows if they have the same plates, or else if they are arrays of the same shape."""
    found: dict[object, Observations] = {}
    for site in sites:
        own = _of_site(site)
        shape = own.log_density.shape
        key = (site.plates, shape) if shape else site.name
        if earlier := found.get(key):
            log_density = apply(operator.add, earlier.log_density, own.log_density)
            own = Observations(earlier.site, log_density, np.maximum(earlier.weights, own.weights))
        found[key] = own
    return list(found.values())


def _of_site(site: Site) -> Observations:
    assert site.piece is not None
    log_density = _by_row(site.piece.log_prob, site.value.shape)
    shape = log_density.shape
    scale = scale_of(site)
    weights = np.broadcast_to(scale if shape == batch_of(site) else scale.ravel()[0], shape)
    if site.cells is not None and not site.cells.sources:
        weights = weights * fold(site.cells).reshape(*shape, -1).any(-1)
    return Observations(site, log_density, weights)


def _by_row(log_prob: Node, shape: tuple[int, ...]) -> Node:
    """Undo the sum that `.to_event` has taken over all the rows of a value of this shape."""
    node = log_prob
    while math.prod(node.shape) == 1 and node.kind in {*VIEWS, "reduce_sum"}:
        (node,) = node.inputs
    if node is log_prob or not node.shape or node.shape != shape[: len(node.shape)]:
        return log_prob
    return apply(lambda cells: cells.reshape(len(cells), -1).sum(1), node)
