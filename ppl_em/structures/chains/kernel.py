"""A tile of a pass over sequences: the first product, the chain's sweeps, and the second product.

The terms that look back are those of plain rows whose components are the chain's pairs.
"""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, ByComponent, pytree, static
from ppl_em.families.base import IMPOSSIBLE, OPAQUE
from ppl_em.program.density import RowDensity
from ppl_em.program.local_inference import LocalInference
from ppl_em.rows.shards import Tile
from ppl_em.structures.chains.doubling import DoublingForwardBackward, suits_doubling
from ppl_em.structures.chains.forward_backward import Decoding, ForwardBackward, Messages
from ppl_em.structures.chains.scaled import ScaledForwardBackward
from ppl_em.structures.chains.steps import Steps
from ppl_em.structures.independent.kernel import IndependentKernel, first_product, remainder, spoilt
from ppl_em.updates.bound import Origins
from ppl_em.updates.kernels import Collector, Kernel, Parameters, Responsibilities, Totals, bound_of
from ppl_em.updates.operations import Operation, by_label
from ppl_em.updates.table_terms import TableTerms
from ppl_em.updates.terms import Sums

_MOST_MATRICES = 8  # A chain with more transition matrices than this is swept in logarithms.


@pytree
class ChainKernel(IndependentKernel):
    """The derived pass over sequences.

    Attributes:
        remainders: The remainder of the components and that of the pairs. The inherited `remainder` is the first of
            them that is not None.
        order: How many steps a row looks back.
        has_zeros: Whether some transitions are impossible whatever the parameters are.
        linking: The transition matrices that a row can take after another. It is empty unless the chain can be a
            `ScaledForwardBackward`.
    """

    remainders: tuple[RowDensity | None, ...] = ()
    order: int = static(default=1)
    has_zeros: bool = static(default=False)
    linking: tuple[int, ...] = static(default=())

    @classmethod
    def of_steps(cls, terms: TableTerms, steps: Steps) -> "ChainKernel":
        table = terms.table
        description = steps.description
        collectors = tuple(Collector.of(terms, index) for index in range(len(terms.reduced)))
        own, of_pairs = (
            level.structure.density([summands]) if summands else None
            for summands, level in zip(terms.remainders, terms.levels, strict=True)
        )
        all_bases = [node for part in terms.bases for node in part]
        base = table.structure.density([all_bases, []]).without_hidden()
        return cls(
            table.num_components,
            collectors,
            own or of_pairs,
            base if any(terms.bases) else None,
            remainders=(own, of_pairs),
            order=description.order,
            has_zeros=description.has_zeros,
            linking=_linking_matrices(terms, steps, has_pair_remainder=bool(of_pairs)),
        )

    def summed(self, operation: Operation, given: Parameters, certainty: Array, totals: Totals, tile: Tile) -> Totals:
        chain = _chain(self, given, tile, certainty, may_scale=operation.sums_out)
        decoding = chain.smoothed if operation.sums_out else chain.likeliest_path()
        of_remainder, sums, draw_gradients = _totals(self, given, chain, decoding, certainty > 0)
        labelled = of_remainder + bound_of(tuple(each.transposed() for each in given.natural), sums)
        value = jnp.where(certainty > 0, labelled, jnp.vdot(decoding.objective, chain.lanes.weight))
        return jax.tree.map(jnp.add, totals, Totals(value, sums, draw_gradients))

    def drawn(
        self, given: Parameters, key: Array, has_repeats: bool, sums: tuple[Sums, ...], tile: Tile
    ) -> tuple[Sums, ...]:
        chain = _chain(self, given, tile)
        path_key, cell_key = jax.random.split(key)
        decoding = chain.drawn_path(path_key)
        one_or_nan = spoilt(np.ones(()), jnp.vdot(decoding.objective, chain.lanes.weight))
        totals = _totals(self, given, chain, decoding, starting=False, key=cell_key)
        return jax.tree.map(lambda old, new: old + one_or_nan * new, sums, totals.sums)

    def inference(self, origins: Origins, tile: Tile) -> Callable[[Parameters], LocalInference]:
        return lambda given: _chain(self, given, tile)

    def width(self, terms: TableTerms, blank: tuple[Sums, ...]) -> int:
        num_pairs = self.num_components ** (self.order + 1)
        return super().width(terms, blank) + num_pairs // 2

    def for_compiling(self) -> Self:
        """Compiled code sweeps a short line sooner than it would double it."""
        return replace(self, is_small=False)

    @property
    def is_linear(self) -> bool:
        return False

    def reordered(self, collector: Collector, order: np.ndarray, array: Array) -> np.ndarray:
        """Put a term's components in another order, and its lags too, which are a part of its strata."""
        found = super().reordered(collector, order, array)
        if not collector.level or len(found) == 1:
            return found
        memories = np.ravel_multi_index(np.ix_(*[order] * self.order), [len(order)] * self.order).ravel()
        first_of_stratum = np.arange(0, len(found), len(memories))
        return found[(first_of_stratum[:, None] + memories).ravel()]


def _linking_matrices(terms: TableTerms, steps: Steps, has_pair_remainder: bool) -> tuple[int, ...]:
    """The transition matrices that a row can take after another, or none if the recursion cannot be scaled."""
    moves = [reduced for reduced, level in zip(terms.reduced, terms.level_of, strict=True) if level]
    are_few = all(max(map(len, each.strata.values()), default=1) <= _MOST_MATRICES for each in moves)
    are_matrices = bool(moves) and not has_pair_remainder and all(each.form.family is OPAQUE for each in moves)
    can_scale = steps.description.order == 1 and are_matrices and are_few and not steps.description.has_zeros
    if not can_scale:
        return ()
    strata = moves[0].stratum_of_row
    linking = [] if strata is None else np.unique(strata[steps.rows.previous >= 0]).tolist()
    return tuple(linking or [0])


class _TermGroup(NamedTuple):
    """Either the terms of the components or those of the pairs, as a kernel of independent rows."""

    kernel: Kernel
    given: Parameters

    def log_joint(self, tile: Tile) -> ByComponent:
        _, of_statistics = first_product(self.kernel, self.given, tile)
        return of_statistics + remainder(self.kernel, self.given.draws, tile)

    def blank(self) -> Totals:
        sums = tuple(each.transposed() for each in self.given.natural)
        return jax.tree.map(jnp.zeros_like, Totals(np.zeros(()), sums, self.given.draws))

    def add(
        self, totals: Totals, weights: ByComponent, tile: Tile, starting: Array | bool, key: Array | None
    ) -> Totals:
        """Add a block of rows to the totals, whose `log_likelihood` counts only the remainder."""
        shares = Responsibilities(weights * tile.weight)
        value = totals.log_likelihood
        draw_gradients = totals.draw_gradients
        if self.kernel.remainder is not None and key is None:
            found, pull_back = jax.vjp(lambda draws: remainder(self.kernel, draws, tile), self.given.draws)
            value = value + shares.total_of(found)
            draw_gradients = jax.tree.map(jnp.add, draw_gradients, *pull_back(shares.weights))
        features, _ = first_product(self.kernel, self.given, tile, starting=starting, key=key)
        return Totals(value, self.kernel.add(totals.sums, shares, features, tile.columns), draw_gradients)


def _term_groups(kernel: ChainKernel, given: Parameters) -> tuple[_TermGroup, _TermGroup]:
    """The terms of the components, and those of the pairs.

    A term that looks back has a stratum for each memory. Here the memories are moved into its components, which are
    then the pairs.
    """
    num_own = sum(not each.level for each in kernel.collectors)
    num_pairs = kernel.num_components ** (kernel.order + 1)

    def paired(array: Array) -> Array:
        if array.shape[:2] == (1, 1):
            return array
        num_strata = np.prod(array.shape[:2]) // num_pairs
        return array.reshape(num_strata, num_pairs, *array.shape[2:])

    def with_zeros(sums: Sums, collector: Collector) -> Sums:
        """Put -inf back in place of a formula's floor for log 0, which a long sequence's likelihood could outweigh."""
        is_exact = kernel.has_zeros and collector.family is OPAQUE
        return sums._replace(count=jnp.where(sums.count < IMPOSSIBLE, -np.inf, sums.count)) if is_exact else sums

    own = IndependentKernel(kernel.num_components, kernel.collectors[:num_own], kernel.remainders[0], None)
    moves = IndependentKernel(num_pairs, kernel.collectors[num_own:], kernel.remainders[1], None)
    natural, origins = jax.tree.map(paired, (given.natural[num_own:], given.origins[num_own:]))
    return (
        _TermGroup(own, given._replace(natural=given.natural[:num_own], origins=given.origins[:num_own])),
        _TermGroup(moves, given._replace(natural=tuple(map(with_zeros, natural, moves.collectors)), origins=origins)),
    )


def _chain(
    kernel: ChainKernel, given: Parameters, tile: Tile, certainty: Array | None = None, may_scale: bool = True
) -> ForwardBackward:
    """The chain of a tile. With a positive `certainty` its components follow the labels, by any possible moves."""
    own, moves = _term_groups(kernel, given)

    def emitted(rows: Tile) -> ByComponent:
        found = own.log_joint(rows)
        if certainty is None:
            return found
        return jnp.where(certainty > 0, by_label(own.kernel, found, rows.labels, certainty), found)

    def flattened(log_moves: Array) -> Array:
        """While the labels are followed, all the possible transitions are equally likely."""
        if certainty is None:
            return log_moves
        return jnp.where((certainty > 0) & ~jnp.isneginf(log_moves), 0.0, log_moves)

    def log_moves_of(rows: Tile) -> Array:
        return flattened(moves.log_joint(rows))

    emissions = tile.lanes.map_rows(emitted)
    if not (kernel.linking and may_scale):
        return ForwardBackward(tile.lanes, emissions, log_moves_of, kernel.order)
    matrices = flattened(functools.reduce(jnp.add, [each.count for each in moves.given.natural]))
    shape = len(matrices), kernel.num_components, kernel.num_components
    is_short = kernel.is_small and suits_doubling(kernel.num_components, tile.size)
    return (DoublingForwardBackward if is_short else ScaledForwardBackward)(
        tile.lanes,
        emissions,
        log_moves_of,
        kernel.order,
        log_moves=matrices.reshape(shape),
        column=moves.kernel.collectors[0].stratum_column,
        linking=kernel.linking,
    )


def _totals(
    kernel: ChainKernel,
    given: Parameters,
    chain: ForwardBackward,
    decoding: Decoding,
    starting: Array | bool,
    key: Array | None = None,
) -> Totals:
    """The totals of both groups of terms under a decoding, with `transposed` sums. A `key` draws the missing cells."""
    own, moves = _term_groups(kernel, given)

    def add(carried: tuple[Totals, Totals, Array], rows: Tile, messages: Messages) -> tuple[Totals, Totals, Array]:
        of_own, of_moves, turn = carried
        own_key, moves_key = (None if key is None else jax.random.fold_in(key, 2 * turn + half) for half in range(2))
        of_own = own.add(of_own, chain.components(messages.after), rows, starting, own_key)
        if isinstance(chain, ScaledForwardBackward):
            counts = chain.counts(rows, messages, decoding.is_path).reshape(len(chain.log_moves), -1)
            with_counts = tuple(each._replace(count=each.count + counts) for each in of_moves.sums)
            of_moves = of_moves._replace(sums=with_counts)
        else:
            of_moves = moves.add(of_moves, chain.pairs(rows, messages, decoding.is_path), rows, starting, moves_key)
        return of_own, of_moves, turn + 1

    start = own.blank(), moves.blank(), np.zeros((), int)
    of_own, of_moves, _ = chain.lanes.reduce_rows(add, start, decoding.messages)
    natural_of_moves = given.natural[len(of_own.sums) :]
    paired = tuple(each.transposed() for each in of_moves.sums)
    unpaired = jax.tree.map(lambda array, like: array.reshape(like.shape), paired, natural_of_moves)
    sums = (*of_own.sums, *(each.transposed() for each in unpaired))
    draw_gradients = jax.tree.map(jnp.add, of_own.draw_gradients, of_moves.draw_gradients)
    return Totals(of_own.log_likelihood + of_moves.log_likelihood, sums, draw_gradients)
