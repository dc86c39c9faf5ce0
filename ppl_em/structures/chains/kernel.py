"""A tile of a pass over sequences: the first product, the chain's sweeps, and the second product.

The terms that look back are those of plain rows whose components are the chain's pairs.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, ByComponent, pytree, static
from ppl_em.families.base import IMPOSSIBLE, OPAQUE
from ppl_em.program.density import RowDensity
from ppl_em.program.local_inference import LocalInference
from ppl_em.rows.shards import Tile
from ppl_em.structures.chains.forward_backward import Chain, Course, Messages
from ppl_em.structures.chains.scaled import ScaledChain
from ppl_em.structures.chains.steps import Steps
from ppl_em.structures.independent.kernel import IndependentKernel, first_product, remainder, spoilt
from ppl_em.updates.bound import Origins
from ppl_em.updates.kernels import Collector, Kernel, Parameters, Shares, Totals, bound_of
from ppl_em.updates.operations import Operation, by_label
from ppl_em.updates.table_terms import TableTerms
from ppl_em.updates.terms import Sums

_MOST_MATRICES = 8


@pytree
class ChainKernel(IndependentKernel):
    """Its `remainder` is either of the `remainders`, which are those of the components and of the pairs."""

    remainders: tuple[RowDensity | None, ...] = ()
    order: int = static(default=1)
    has_zeros: bool = static(default=False)
    linking: tuple[int, ...] = static(default=())  # If it can be a `ScaledChain`.

    @classmethod
    def of_steps(cls, terms: TableTerms, steps: Steps) -> "ChainKernel":
        table, memory = terms.table, steps.memory
        collectors = tuple(Collector.of(terms, index) for index in range(len(terms.reduced)))
        own, of_pairs = (
            t.structure.density([r]) if r else None for r, t in zip(terms.remainders, terms.levels, strict=True)
        )
        base = table.structure.density([[node for part in terms.bases for node in part], []]).without_hidden()
        moves = [reduced for reduced, level in zip(terms.reduced, terms.level_of, strict=True) if level]
        are_few = all(max(map(len, each.strata.values()), default=1) <= _MOST_MATRICES for each in moves)
        are_matrices = bool(moves) and not of_pairs and all(each.form.family is OPAQUE for each in moves)
        is_scaled = memory.order == 1 and are_matrices and are_few and not memory.has_zeros
        strata = moves[0].stratum_of_row if is_scaled else None
        linking = [] if strata is None else np.unique(strata[steps.rows.previous >= 0]).tolist()
        return cls(
            table.num_components,
            collectors,
            own or of_pairs,
            base if any(terms.bases) else None,
            remainders=(own, of_pairs),
            order=memory.order,
            has_zeros=memory.has_zeros,
            linking=tuple(linking or [0] * is_scaled),
        )

    def summed(self, operation: Operation, given: Parameters, certainty: Array, totals: Totals, tile: Tile) -> Totals:
        chain = _chain(self, given, tile, certainty, may_scale=operation.sums_out)
        course = chain.smoothed if operation.sums_out else chain.likeliest_path()
        of_remainder, sums, of_draws = _totals(self, given, chain, course, certainty > 0)
        labelled = of_remainder + bound_of(tuple(each.transposed() for each in given.natural), sums)
        value = jnp.where(certainty > 0, labelled, jnp.vdot(course.objective, chain.lanes.weight))
        return jax.tree.map(jnp.add, totals, Totals(value, sums, of_draws))

    def drawn(
        self, given: Parameters, key: Array, has_repeats: bool, sums: tuple[Sums, ...], tile: Tile
    ) -> tuple[Sums, ...]:
        chain, (of_path, of_cells) = _chain(self, given, tile), jax.random.split(key)
        course = chain.drawn_path(of_path)
        one = spoilt(np.ones(()), jnp.vdot(course.objective, chain.lanes.weight))
        return jax.tree.map(lambda a, b: a + one * b, sums, _totals(self, given, chain, course, False, of_cells).sums)

    def inference(self, origins: Origins, tile: Tile) -> Callable[[Parameters], LocalInference]:
        return lambda given: _chain(self, given, tile)

    def width(self, terms: TableTerms, blank: tuple[Sums, ...]) -> int:
        num_pairs = self.num_components ** (self.order + 1)
        return super().width(terms, blank) + num_pairs // 2

    @property
    def is_linear(self) -> bool:
        return False

    def reordered(self, collector: Collector, order: np.ndarray, array: Array) -> np.ndarray:
        """The lags, which divide the strata, change their names too."""
        found = super().reordered(collector, order, array)
        if not collector.level or len(found) == 1:
            return found
        memories = np.ravel_multi_index(np.ix_(*[order] * self.order), [len(order)] * self.order).ravel()
        return found[(np.arange(0, len(found), len(memories))[:, None] + memories).ravel()]


class _Half(NamedTuple):
    """The terms of the components, or of the pairs."""

    kernel: Kernel
    given: Parameters

    def log_joint(self, tile: Tile) -> ByComponent:
        return first_product(self.kernel, self.given, tile)[1] + remainder(self.kernel, self.given.draws, tile)

    def blank(self) -> Totals:
        sums = tuple(each.transposed() for each in self.given.natural)
        return jax.tree.map(jnp.zeros_like, Totals(np.zeros(()), sums, self.given.draws))

    def add(
        self, totals: Totals, weights: ByComponent, tile: Tile, starting: Array | bool, key: Array | None
    ) -> Totals:
        """The first total is that of the remainder."""
        shares, (value, sums, of_draws) = Shares(weights * tile.weight), totals
        if self.kernel.remainder is not None and key is None:
            found, pull_back = jax.vjp(lambda draws: remainder(self.kernel, draws, tile), self.given.draws)
            value, of_draws = (
                value + shares.total_of(found),
                jax.tree.map(jnp.add, of_draws, *pull_back(shares.weights)),
            )
        features, _ = first_product(self.kernel, self.given, tile, starting=starting, key=key)
        return Totals(value, self.kernel.add(sums, shares, features, tile.columns), of_draws)


def _halves(kernel: ChainKernel, given: Parameters) -> tuple[_Half, _Half]:
    """The memories, which divide each stratum of a term, become a part of its components."""
    count = sum(not each.level for each in kernel.collectors)
    pairs = kernel.num_components ** (kernel.order + 1)

    def paired(array: Array) -> Array:
        return (
            array
            if array.shape[:2] == (1, 1)
            else array.reshape(np.prod(array.shape[:2]) // pairs, pairs, *array.shape[2:])
        )

    def with_zeros(sums: Sums, collector: Collector) -> Sums:
        """A formula has a floor in place of the logarithm of zero, and a long sequence could afford to pay it."""
        is_exact = kernel.has_zeros and collector.family is OPAQUE
        return sums._replace(count=jnp.where(sums.count < IMPOSSIBLE, -np.inf, sums.count)) if is_exact else sums

    own = IndependentKernel(kernel.num_components, kernel.collectors[:count], kernel.remainders[0], None)
    moves = IndependentKernel(pairs, kernel.collectors[count:], kernel.remainders[1], None)
    natural, origins = jax.tree.map(paired, (given.natural[count:], given.origins[count:]))
    return (
        _Half(own, given._replace(natural=given.natural[:count], origins=given.origins[:count])),
        _Half(moves, given._replace(natural=tuple(map(with_zeros, natural, moves.collectors)), origins=origins)),
    )


def _chain(
    kernel: ChainKernel, given: Parameters, tile: Tile, certainty: Array | None = None, may_scale: bool = True
) -> Chain:
    """With any `certainty` the components follow the labels, by whatever moves are possible."""
    own, moves = _halves(kernel, given)

    def emitted(rows: Tile) -> ByComponent:
        found = own.log_joint(rows)
        if certainty is None:
            return found
        return jnp.where(certainty > 0, by_label(own.kernel, found, rows.labels, certainty), found)

    def flattened(log_moves: Array) -> Array:
        return log_moves if certainty is None else jnp.where((certainty > 0) & ~jnp.isneginf(log_moves), 0.0, log_moves)

    parts = tile.lanes, tile.lanes.map_rows(emitted), lambda rows: flattened(moves.log_joint(rows)), kernel.order
    if not (kernel.linking and may_scale):
        return Chain(*parts)
    matrices = flattened(functools.reduce(jnp.add, [each.count for each in moves.given.natural]))
    shape = len(matrices), kernel.num_components, kernel.num_components
    return ScaledChain(*parts, matrices.reshape(shape), moves.kernel.collectors[0].stratum_column, kernel.linking)


def _totals(
    kernel: ChainKernel,
    given: Parameters,
    chain: Chain,
    course: Course,
    starting: Array | bool,
    key: Array | None = None,
) -> Totals:
    """The sums are `transposed`. A `key` draws the missing cells."""
    own, moves = _halves(kernel, given)

    def add(carried: tuple[Totals, Totals, Array], rows: Tile, messages: Messages) -> tuple[Totals, Totals, Array]:
        of_own, of_moves, turn = carried
        keys = [None if key is None else jax.random.fold_in(key, 2 * turn + half) for half in range(2)]
        of_own = own.add(of_own, chain.components(messages.after), rows, starting, keys[0])
        if isinstance(chain, ScaledChain):
            counts = chain.counts(rows, messages, course.is_path).reshape(len(chain.log_moves), -1)
            of_moves = of_moves._replace(sums=tuple(s._replace(count=s.count + counts) for s in of_moves.sums))
        else:
            of_moves = moves.add(of_moves, chain.pairs(rows, messages, course.is_path), rows, starting, keys[1])
        return of_own, of_moves, turn + 1

    of_own, of_moves, _ = chain.lanes.reduce_rows(add, (own.blank(), moves.blank(), np.zeros((), int)), course.messages)
    shapes = given.natural[len(of_own.sums) :]
    unpaired = jax.tree.map(lambda a, b: a.reshape(b.shape), tuple(s.transposed() for s in of_moves.sums), shapes)
    sums = (*of_own.sums, *(each.transposed() for each in unpaired))
    of_draws = jax.tree.map(jnp.add, of_own.of_draws, of_moves.of_draws)
    return Totals(of_own.log_likelihood + of_moves.log_likelihood, sums, of_draws)
