"""Where the components share one precision, the squares of a row say nothing about its component.

The bound then holds the squares only through their total, which no parameter moves. So they are summed once, and a pass
handles the values alone: D features in place of D (D + 3) / 2 for a tied covariance, and half as many for K-means.
"""

from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, array_module, jit_cold
from ppl_em.families.base import TINY, Family
from ppl_em.rows.shards import Shard, Tile
from ppl_em.updates.bound import Origins
from ppl_em.updates.kernels import Kernel, Totals
from ppl_em.updates.terms import Sums


class _Centred(Family):
    """A Gaussian's features without the squares: the values less their origin."""

    def features(self, statistics: Arrays, origin: Array | None) -> Array:
        assert origin is not None
        return (statistics["value"] - origin[..., 0, :]).reshape(-1, statistics["value"].shape[-1])


_CENTRED = _Centred()


@dataclass(frozen=True)
class Pool:
    """Takes the squares out of a kernel's terms, and puts their total back in the sums.

    A Gaussian term's features are, entry by entry, D values and then the upper triangle of their products.
    """

    sizes: tuple[int, ...]  # D for each of a kernel's terms, or 0 if its squares cannot be pooled.

    def applies(self, origins: Origins) -> bool:
        """Whether the squares can be pooled. They cannot once each component has an origin of its own."""
        return all(o is None or o.shape[:2] == (1, 1) for o, size in zip(origins, self.sizes, strict=True) if size)

    def kernel(self, whole: Kernel) -> Kernel:
        """Return the kernel whose pooled terms collect the values alone."""
        each = zip(whole.collectors, self.sizes, strict=True)
        return replace(whole, collectors=tuple(replace(c, family=_CENTRED) if size else c for c, size in each))

    def narrowed(self, whole: tuple[Sums, ...]) -> tuple[Sums, ...]:
        """Drop the squares' features from the sums or the natural parameters."""
        each = zip(whole, self.sizes, strict=True)
        return tuple(_narrowed(sums, size) if size else sums for sums, size in each)

    def widened(self, narrow: tuple[Sums, ...], squares: list[Array]) -> tuple[Sums, ...]:
        """Return the sums in their whole layout, given each term's total of the squares."""
        each = zip(narrow, squares, self.sizes, strict=True)
        return tuple(_widened(sums, total, size) if size else sums for sums, total, size in each)

    def restored(self, totals: Totals, natural: tuple[Sums, ...], squares: list[Array]) -> Totals:
        """Add the squares back to the totals of a pass that left them out."""
        log_likelihood = totals.log_likelihood + self._log_likelihood(natural, squares)
        return Totals(log_likelihood, self.widened(totals.sums, squares), totals.draw_gradients)

    def _log_likelihood(self, natural: tuple[Sums, ...], squares: list[Array]) -> Any:
        """Return what the squares add to the log likelihood."""
        found: Any = 0
        for slopes, total, size in zip(natural, squares, self.sizes, strict=True):
            if size:
                _, of_squares = _split(slopes, size)
                # The components share a precision, so the first one's slopes serve for all.
                found = found + (of_squares[0] * total).sum()
        return found


@jit_cold
def sum_squares(kernel: Kernel, origins: Origins, shard: Shard) -> list[Any]:
    """Sum the squares, with shape (entries, triangle), for each term that a `Pool.kernel` has narrowed."""

    def add_tile(totals: list[Any], tile: Tile) -> list[Any]:
        def added(total: Array, index: int) -> Array:
            values = kernel.collectors[index].features(tile, origins[index])
            assert values is not None
            values = values.reshape(*total.shape[:2], -1)
            return total + jnp.einsum("eir,ejr->eij", values * tile.weight, values)

        return [None if total is None else added(total, index) for index, total in enumerate(totals)]

    def blank(origin: Array | None) -> Array:
        assert origin is not None
        size = origin.shape[-2]
        return jnp.zeros((origin.size // size, size, size))

    start = [blank(o) if c.family is _CENTRED else None for c, o in zip(kernel.collectors, origins, strict=True)]
    return jax.tree.map(lambda each: each[:, *np.triu_indices(each.shape[1])], shard.reduce(add_tile, start))


def _split(sums: Sums, size: int) -> list[Array]:
    """Split the features into the values and the squares, each of shape (components, entries, features)."""
    xp = array_module(sums.features)
    return xp.split(xp.asarray(sums.features).reshape(sums.count.size, -1, size * (size + 3) // 2), [size], -1)


def _narrowed(sums: Sums, size: int) -> Sums:
    values, _ = _split(sums, size)
    return Sums(sums.count, values.reshape(*sums.count.shape, -1))


def _widened(sums: Sums, squares: Array, size: int) -> Sums:
    """Divide the total of the squares among the components, and append each one's share to its features.

    Any division gives the same bound. This one gives each component the pooled covariance about its own mean.
    """
    xp = array_module(sums.features)
    count = xp.maximum(sums.count.reshape(-1, 1, 1), TINY)
    first, second = np.triu_indices(size)
    values = sums.features.reshape(len(count), -1, size)
    of_means = values[..., first] * (values / count)[..., second]
    own = of_means + count / count.sum() * (squares - of_means.sum(0))
    return Sums(sums.count, xp.concatenate([values, own], -1).reshape(*sums.count.shape, -1))
