"""A table's rows as the steps of sequences: what each looks back on, and where the user's sites lie among them."""

import functools
import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.program.tables import Table
from ppl_em.structures.chains.sequences import Sequences
from ppl_em.tracing.pieces import Piece
from ppl_em.tracing.sites import lag_name


class ChainDescription(NamedTuple):
    """What reading has found out about a chain, beside its table.

    Attributes:
        order: How many steps a row looks back.
        lasting: The assignments that a whole sequence shares. They are the first of the table's choices.
        first_states: For each state that is sampled before the loop, the name that it has in its sequence's head.
        hard_gain: What hard EM adds to the objective, as it maximizes over the assignments that a row lacks, where EM
            averages over them.
        has_zeros: Whether some moves are impossible whatever the parameters are.
    """

    order: int
    num_sequences: int
    lasting: tuple[str, ...]
    first_states: dict[str, str]
    hard_gain: float
    has_zeros: bool = False


@dataclass(frozen=True, eq=False)
class Steps:
    """A chain's table, with its description. The rows are in C order, with time first.

    Where something is hidden or observed before the loop, each sequence begins with a row for that, its *head*.
    A *pair* is a joint value of a row's component and of those of the steps that it looks back on.
    """

    table: Table
    description: ChainDescription

    @property
    def rows(self) -> Sequences:
        rows = self.table.rows
        assert isinstance(rows, Sequences)
        return rows

    @property
    def num_pairs(self) -> int:
        return self.table.num_components ** (self.description.order + 1)

    @property
    def num_lasting_values(self) -> int:
        """The number of joint values of the assignments that a whole sequence shares."""
        return math.prod(len(np.unique(self.table.choices[name])) for name in self.description.lasting)

    @functools.cached_property
    def pairs(self) -> HostArrays:
        """For each assignment and each of its lags, its value in each pair. The present step varies fastest."""
        num_lags = self.description.order + 1
        grid = np.indices((self.table.num_components,) * num_lags).reshape(num_lags, -1)[::-1]
        found = {}
        for name, values in self.table.choices.items():
            for lag in range(num_lags):
                found[lag_name(name, lag)] = values[grid[lag]]
        return found

    @functools.cached_property
    def parts(self) -> list[list[Piece]]:
        """The pieces that do not look back, and those that do."""
        lags = self.pairs.keys() - self.table.choices.keys()
        own = [piece for piece in self.table.pieces if piece.log_prob.sources.isdisjoint(lags)]
        return [own, [piece for piece in self.table.pieces if piece not in own]]

    @functools.cached_property
    def is_step(self) -> np.ndarray:
        """True for all rows but the heads that hold only an assignment for their whole sequence."""
        own = [rows for name, rows in self.table.site_rows.items() if name not in self.description.lasting]
        return np.any([rows >= 0 for rows in own], 0) if own else np.ones(self.table.num_rows, bool)

    @property
    def reported_rows(self) -> np.ndarray:
        """The rows that stand for an entry of the assignments, or of the lasting ones if there are any."""
        table = self.table
        states = [name for name in (*self.description.first_states, *table.choices) if name in table.axes]
        reported = self.description.lasting or states
        return np.flatnonzero(np.any([table.own_rows(name) >= 0 for name in reported], 0))

    def varied_rows(self, count: int, length: int) -> np.ndarray:
        """At most `count` rows, in stretches of this length. Rare groups, labels and masks each begin one."""
        rare = self.table.rare_rows(count // length // 2)
        firsts = np.concatenate([rare, self.rows.windows(count // length - len(rare))])
        return self.rows.with_following(firsts, length - 1)

    def assignments(self, shapes: dict[str, tuple[int, ...]], pairs: np.ndarray) -> HostArrays:
        """The values of the sites that have these shapes, given each row's pair."""
        found = {}
        for name, shape in shapes.items():
            name_in_chain = self.description.first_states.get(name, name)
            values = self.pairs[name_in_chain].ravel()[pairs]
            found[name] = self.table.in_order_and_shape_of(name.removesuffix("/component"), shape, values)
        return found

    def with_known_labels(self, pairs: np.ndarray) -> np.ndarray:
        """The pairs, with each row's component changed to the nearest one that its labels allow.

        A labelled row has the same density under every choice, so a path may have taken any there.
        """
        table = self.table
        if (allowed := table.allowed(table.rows)) is None:
            return pairs
        own = pairs % table.num_components
        agreement = sum(each.ravel()[own, None] == each.ravel() for each in table.choices.values())
        nearest = np.where(allowed, agreement, -1).argmax(1)
        return pairs - own + nearest
