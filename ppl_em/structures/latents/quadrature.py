"""Non-Gaussian latents of a few dimensions: Gauss-Hermite nodes about each row's own mode (Liu and Pierce, 1994).

Most integrands have one peak. For the others a rule scans the prior for each row's peaks, and gives each its nodes.
"""

import functools
import itertools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import roots_hermitenorm

from ppl_em.backend import Array, ByRow, pytree, static
from ppl_em.structures.groups.integrals import (
    DrawKeys,
    Integral,
    Integrand,
    Peak,
    Vectors,
    chosen_by,
    log_sum,
    times,
    with_gradient_of,
)
from ppl_em.structures.latents import peaks
from ppl_em.updates.kernels import Seeding

# For each number of dimensions, the nodes on each axis at each grade.
NODES = {1: (20, 40, 80, 160), 2: (9, 14, 21, 32), 3: (5, 7, 10, 14)}
# For each number of dimensions, the error allowed in the log likelihood: in all, or for each unit if that is more.
ALLOWED_ERROR = {1: (0.005, 1e-6), 2: (0.02, 1e-5), 3: (0.1, 1e-4)}
# For each number of dimensions, the points on each axis of a scan at each grade.
_SCANNED = {1: (85, 171, 343, 687), 2: (17, 25, 37, 55), 3: (7, 9, 13, 17)}
_NUM_PEAKS = 4, 5, 7, 10  # The peaks that a scan keeps at each grade.
_AT_ONCE = 40  # The most nodes that are evaluated together, which bounds the memory.
_PROPOSALS = 64  # The proposals about each peak, from which one draw is resampled.
_WIDENING = 1.25  # Their standard deviation, as a multiple of the peak's.


@pytree
class Quadrature(Integral):
    """Adaptive Gauss-Hermite quadrature about one peak. A higher `grade` has more nodes."""

    grade: int = static()
    # The mean and standard deviation of the latent's prior, if its rows could share one grid in place of these nodes.
    known_prior: tuple[float, float] | None = static()

    @property
    def is_exact(self) -> bool:
        return False

    @property
    def num_nodes(self) -> int:
        return NODES[self.size][self.grade] ** self.size

    @property
    def in_words(self) -> str:
        return f"by adaptive quadrature, with {self.num_nodes:,} nodes"

    @property
    def seeding_powers(self) -> tuple[float, ...] | None:
        """Without their prior the latents may have no mode, so they are drawn from their posterior."""
        return 1.0, 1.0

    def peak(self, integrand: Integrand, prior: Integrand, num_rows: int) -> Peak:
        return peaks.climbed(integrand, peaks.origin(self.size, num_rows))

    def log_integral(self, integrand: Integrand, peak: Peak) -> ByRow:
        return self._by_nodes(lambda offset: integrand(peak.at(offset))) + peak.log_det

    def drawn(self, integrand: Integrand, guide: Integrand, peak: Peak, keys: DrawKeys) -> ByRow:
        point, log_integral = jax.lax.stop_gradient(self._resampled(guide, peak, keys))
        return with_gradient_of(integrand(point), log_integral)

    def _resampled(self, guide: Integrand, peak: Peak, keys: DrawKeys) -> tuple[Vectors, ByRow]:
        """A draw of each row's latents, and its log integral.

        The draw is by importance resampling, which is close but not exact. No sampler uses it.
        """
        proposals, log_weights = self._proposals(guide, peak, keys.proposals)
        return chosen_by(log_weights, proposals, keys.choice), self.log_integral(guide, peak)

    def _proposals(self, integrand: Integrand, peak: Peak, key: Array) -> tuple[Array, Array]:
        """Random points as (proposals, size, rows), and their log importance weights up to a constant."""
        return _weighed_proposals(lambda offset: integrand(peak.at(offset)), peak, key)

    def _by_nodes(self, standardized: Integrand) -> ByRow:
        """The log integral of a function of the offsets from a peak, in standard deviations."""
        count = NODES[self.size][self.grade]
        offsets, log_weights = _grid(self.size, count)
        at_each = jax.vmap(lambda offset: standardized(offset[:, None]))
        if len(offsets) <= _AT_ONCE:
            found = at_each(offsets)
        else:  # The nodes are computed again for the gradient, so that memory does not grow with them.
            batches = offsets.reshape(-1, min(count, _AT_ONCE), self.size)
            found = jax.lax.map(jax.checkpoint(at_each), batches).reshape(len(offsets), -1)
        return log_sum(found + log_weights[:, None])


@pytree
class ScanningQuadrature(Quadrature):
    """Quadrature about the peaks that a scan finds. Its `Peak` holds them on a first axis, with the highest first.

    At any point, each peak takes a share of the integrand in proportion to the height of its own Gaussian there. So
    peaks that overlap, or that were found twice, count once.
    """

    @property
    def num_nodes(self) -> int:
        return super().num_nodes * _NUM_PEAKS[self.grade]

    @property
    def in_words(self) -> str:
        return f"by adaptive quadrature about up to {_NUM_PEAKS[self.grade]} peaks, with {self.num_nodes:,} nodes"

    @property
    def seeding_powers(self) -> tuple[float, ...]:
        """At first the scan is ten times as wide as the prior, which may not yet lie where the peaks are."""
        return 100.0, 10.0, 1.0

    def peak(self, integrand: Integrand, prior: Integrand, num_rows: int) -> Peak:
        of_prior = peaks.climbed(prior, peaks.origin(self.size, num_rows))
        found = peaks.highest(integrand, of_prior, _SCANNED[self.size][self.grade], _NUM_PEAKS[self.grade])
        heights = jax.vmap(integrand)(found.mode)
        is_usable = jnp.isfinite(heights + jax.vmap(lambda each: each.log_det)(found))
        order = jnp.argsort(jnp.where(is_usable, -heights, np.inf), 0)
        # The shapes are fixed, so a peak that is not finite is replaced by the highest one.
        order = jnp.where(jnp.take_along_axis(is_usable, order, 0), order, order[:1])
        mode = jnp.take_along_axis(found.mode, order[:, None], 0)
        return Peak(mode, jnp.take_along_axis(found.root, order[:, None, None], 0))

    def log_integral(self, integrand: Integrand, peak: Peak) -> ByRow:
        share_of = _shared_out(integrand, peak)
        by_peak = jax.vmap(lambda own: self._by_nodes(functools.partial(share_of, own)))(peak)
        return log_sum(by_peak)

    def seeded(self, peak: Peak, seeding: Seeding, weight: ByRow) -> Vectors:
        highest = Peak(peak.mode[0], peak.root[0])
        return jnp.broadcast_to(super().seeded(highest, seeding, weight), peak.mode.shape)

    def _proposals(self, integrand: Integrand, peak: Peak, key: Array) -> tuple[Array, Array]:
        share_of = _shared_out(integrand, peak)

        def about(own: Peak, key: Array) -> tuple[Array, Array]:
            return _weighed_proposals(functools.partial(share_of, own), own, key)

        proposals, log_weights = jax.vmap(about)(peak, jax.random.split(key, len(peak.mode)))
        return jnp.concatenate(proposals), jnp.concatenate(log_weights)


def _weighed_proposals(standardized: Integrand, peak: Peak, key: Array) -> tuple[Array, Array]:
    """Draw Gaussian points about a peak, and weigh them by a function of their offsets from it."""
    noise = jax.random.normal(key, (_PROPOSALS, *peak.mode.shape))
    offsets = _WIDENING * noise
    return jax.vmap(peak.at)(offsets), jax.vmap(standardized)(offsets) + (noise**2).sum(1) / 2


def _shared_out(integrand: Integrand, every: Peak) -> Callable[[Peak, Array], ByRow]:
    """A function that gives the log of one peak's share of the integrand, as a density in the offset from that peak."""
    heights = jax.lax.stop_gradient(jax.vmap(integrand)(every.mode))
    heights = jnp.where(jnp.isfinite(heights), heights, 0.0)

    def share_of(own: Peak, offset: Array) -> ByRow:
        shift = times(own.root, offset)
        from_each_peak = jax.vmap(lambda other: other.whitened(own.mode - other.mode + shift))(every)
        own_height = jnp.where((every.mode == own.mode).all(1), heights, -np.inf).max(0)
        log_own_gaussian = own_height - (offset**2).sum(0) / 2
        log_all_gaussians = jax.nn.logsumexp(heights - (from_each_peak**2).sum(1) / 2, 0)
        log_share = log_own_gaussian - log_all_gaussians
        return integrand(own.mode + shift) + log_share + own.log_det

    return share_of


@functools.cache
def _grid(size: int, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The product rule's nodes, as (nodes, size), and their log weights with the Gaussian kernel divided out."""
    nodes, weights = roots_hermitenorm(count)
    indices = np.array(list(itertools.product(range(count), repeat=size)))
    return nodes[indices], (np.log(weights) + nodes**2 / 2)[indices].sum(1)
