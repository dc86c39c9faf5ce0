"""Find which steps of a chain go on from which. A step that does not look back begins a new sequence."""

import math
from dataclasses import replace

import jax.numpy as jnp
import numpy as np
from scipy.sparse.csgraph import connected_components

from ppl_em.backend import Array
from ppl_em.errors import UnsupportedModel
from ppl_em.families.base import IMPOSSIBLE
from ppl_em.graph.evaluating import on_rows
from ppl_em.graph.nodes import Node, fold, inputs_of
from ppl_em.graph.recording import apply
from ppl_em.program.density import total
from ppl_em.program.tables import Table
from ppl_em.reading.masks import depends_on
from ppl_em.structures.chains.sequences import Sequences
from ppl_em.structures.chains.steps import ChainDescription, Steps
from ppl_em.tracing.pieces import Piece
from ppl_em.tracing.sites import Kind, Site, lag_name

_PROBED_STRETCHES = 16  # So many stretches of rows are searched for impossible transitions.
_STRETCH_LENGTH = 4  # Each stretch has this many steps.


class Linker:
    """Links the steps of a table whose rows are in C order, with time first.

    Attributes:
        width: The number of rows at each time.
        is_held: For each row, whether it passes on the earlier state in place of the one that it samples.
        before: For each row, the latest earlier one of its sequence that was not held, or -1.
        uses: For each assignment and lag, the rows that depend on it.
    """

    def __init__(
        self, table: Table, sites: dict[str, Site], order: int, lasting: tuple[str, ...], first_states: dict[str, str]
    ) -> None:
        self.table = table
        self.sites = sites
        self.order = order
        self.lasting = lasting
        self.first_states = first_states
        self.count = table.num_rows
        self.width = math.prod(table.sizes[1:])
        self.states = [sites[name] for name in table.choices if name in sites and name not in lasting]
        self.is_observed = np.logical_or.reduce([np.zeros(self.count, bool), *map(self._is_seen, table.observed)])
        self.is_held = self._held()
        self.before = self._last_passed_on()
        self.uses = self._uses()

    def chain(self) -> Steps:
        """The table as linked steps, with the extra pieces that its masked and lasting assignments need."""
        table = self.table
        goes_on = self._goes_on()
        previous = np.where(goes_on, self.before, -1)
        units, num_sequences = self._units(goes_on)
        rows = Sequences(**vars(table.rows), previous=previous, unit=units, is_observed=self.is_observed, forgets=True)
        # A run in which nothing is observed must not count.
        first, _ = rows.runs
        observed_in_run = np.bincount(first, self.is_observed, self.count)[first]
        weights = np.where(observed_in_run > 0, table.weights, 0.0)

        columns = dict(table.columns)
        pieces = list(table.pieces)
        hard_gain = 0.0
        for name, values in table.choices.items():
            log_count = math.log(len(np.unique(values)))
            for_masked, for_absent = self._corrections(name, log_count, goes_on)
            hard_gain -= float(weights @ for_absent)
            if (for_masked + for_absent).any():
                column = f"#gain/{name}"
                columns[column] = for_masked + for_absent
                correction = Node((), for_masked.dtype, name=column)
                pieces.append(Piece(name.removesuffix("/component"), "mask", correction, None))
        for name in self.lasting:
            columns["#goes on"] = goes_on
            shape = table.choices[name].shape[1:]
            now, before = (Node(shape, np.dtype(int), name=lag_name(name, lag)) for lag in (0, 1))
            same = apply(_staying, now, before, Node((), goes_on.dtype, name="#goes on"))
            pieces.append(Piece(name, "lasting", same, None))

        own = replace(table, pieces=tuple(pieces), rows=replace(rows, columns=columns, weights=weights))
        description = ChainDescription(self.order, num_sequences, self.lasting, self.first_states, hard_gain)
        possible = self._possible_moves(Steps(own, description))
        num_communicating_classes, _ = connected_components(possible, connection="strong")
        forgets = num_communicating_classes == 1
        return Steps(own.with_rows(forgets=bool(forgets)), description._replace(has_zeros=not possible.all()))

    def _is_seen(self, site: str) -> np.ndarray:
        """For each row, whether any cell of an observed site is seen."""
        return np.logical_or.reduce(self.table.cells.get(site, np.ones((self.count, 1), bool)), 1)

    def _on_rows(self, site: Site, flags: Node | None, default: bool) -> np.ndarray:
        """Each row's flag, from flags that broadcast against an assignment. A row that has no entry gets False."""
        values = np.broadcast_to(default if flags is None else fold(flags), site.value.shape).ravel()
        entry_of_row = self.table.site_rows.get(site.name, np.arange(self.count))
        return np.append(values, False)[entry_of_row]  # An entry of -1 takes the appended value.

    def _is_masked(self, site: Site) -> np.ndarray:
        """For each row, whether it has an entry of this assignment and that entry is masked."""
        if site.seen is not None and site.seen.sources:
            raise UnsupportedModel(
                f"The mask on the state {site.name!r} depends on unknown values. Compute it from the data, and give an"
                " absorbing state a probability of 1 of staying."
            )
        return self._on_rows(site, None, True) & ~self._on_rows(site, site.seen, True)

    def _held(self) -> np.ndarray:
        """For each row, whether it passes on the earlier state in place of the one that it samples."""
        found = [self._on_rows(site, site.held, False) for site in self.states if site.held]
        if found and ((found[0] & self.is_observed).any() or (np.array(found) != found[0]).any()):
            raise UnsupportedModel(
                f"Some steps keep the earlier value of {self.states[0].name!r} in place of the one that they sample,"
                " and still count. Mask all their sites, or give those steps the identity as their transition matrix."
            )
        return found[0] if found else np.zeros(self.count, bool)

    def _last_passed_on(self) -> np.ndarray:
        """For each row, the latest earlier one of its sequence that was not held, or -1."""
        kept = np.where(self.is_held, -1, np.arange(self.count)).reshape(-1, self.width)
        latest = np.append(np.full(self.width, -1), np.maximum.accumulate(kept)[:-1])
        return np.where(self.is_held, -1, latest)

    def _uses(self) -> dict[tuple[str, int], np.ndarray]:
        """For each assignment and lag, which rows depend on it. An assignment's own prior does not count."""
        table = self.table
        nodes = {}
        for name in table.choices:
            for lag in range(self.order + 1):
                others = [
                    piece.log_prob
                    for piece in table.pieces
                    if lag or self.first_states.get(piece.site, piece.site) != name
                ]
                nodes[name, lag] = depends_on(lag_name(name, lag), others, table.columns)
        columns = {name: table.columns[name] for name in inputs_of(nodes)}
        found = on_rows(nodes, {}, {}, columns, self.count)
        return {key: flags[0] & ~self.is_held for key, flags in found.items()}

    def _earlier(self, flags: np.ndarray, lag: int) -> np.ndarray:
        """For each row, whether it lies `lag` steps before one of the rows that `flags` marks."""
        for _ in range(lag):
            flags = np.bincount(self.before[flags & (self.before >= 0)], minlength=self.count) > 0
        return flags

    def _goes_on(self) -> np.ndarray:
        """For each row, whether it must be linked to the one before it."""
        found = np.zeros(self.count, bool)
        for (name, lag), flags in self.uses.items():
            for between in range(lag):
                found |= self._earlier(flags, between)
            if name in self.lasting:
                # A lasting assignment must be carried through every step up to its last use.
                backwards_in_time = flags.reshape(-1, self.width)[::-1]
                found |= np.logical_or.accumulate(backwards_in_time)[::-1].ravel()
        return found & (self.before >= 0)

    def _units(self, goes_on: np.ndarray) -> tuple[np.ndarray, int]:
        """Each row's unit, and the number of sequences. A step that is masked, or follows one that is, begins none."""
        is_free = np.all([self._on_rows(site, site.seen, True) for site in self.states], 0) & ~self.is_held
        begins = ~goes_on & is_free & is_free[self.before] & (self.before >= 0)
        begins[: self.width] = True
        num_sequences = int(begins.sum())
        if num_sequences == 1:  # Each step that has an observed site then begins a unit.
            rows = self.table.site_rows
            begins = np.any([rows.get(site, np.zeros(self.count)) >= 0 for site in self.table.observed], 0)
        # The units are numbered along time, whereas the rows have time as their slowest axis.
        num_begun = np.cumsum(begins.reshape(-1, self.width).T)
        units = np.maximum(num_begun - 1, 0).reshape(self.width, -1).T.ravel()
        return units, num_sequences

    def _corrections(self, name: str, log_count: float, goes_on: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Two terms for each row's log joint: one for where an assignment is masked, and one for where it is absent.

        `log_count` is the log of its number of values. Where it is masked, those values share a density of 1. But if
        another site uses the assignment, each value must have a density of 1, as in NumPyro.
        """
        is_used = np.any([self._earlier(self.uses[name, lag], lag) for lag in range(self.order + 1)], 0)
        is_used |= name in self.lasting  # A sequence's head counts only if one of its steps does.
        firsts = {own: self.sites[first] for first, own in self.first_states.items()}
        site = self.sites[name.removesuffix("/component")]
        declared = [each for each in (site, firsts.get(name)) if each and each.kind is Kind.ASSIGNMENT]
        if declared:
            for_masked = log_count * np.any([is_used & self._is_masked(each) for each in declared], 0)
        else:
            for_masked = np.zeros(self.count)
        is_absent = self.table.site_rows.get(site.name, np.zeros(self.count)) < 0
        if name in self.lasting:
            return for_masked, -log_count * (is_absent & ~goes_on)
        # A head's memory is averaged over and its component summed, but only first states should be summed.
        num_first_states = sum(lag_name(name, lag) in firsts for lag in range(self.order))
        return for_masked, log_count * is_absent * (num_first_states - 1)

    def _possible_moves(self, chain: Steps) -> np.ndarray:
        """Which component can follow which, as (earlier, later).

        A transition counts as possible if it is so in each of some probed rows, at arbitrary small parameters.
        """
        _, looking_back = chain.parts
        moves = [piece.log_prob for piece in looking_back if not self.sites[piece.site].is_data]
        (linked,) = np.nonzero(chain.rows.previous >= 0)
        count = chain.table.num_components
        inputs = inputs_of(moves)
        if not (moves and chain.rows.weights[linked].any()):
            return np.ones((count, count), bool)
        num_probed = _STRETCH_LENGTH * _PROBED_STRETCHES
        linked_steps = replace(chain, table=chain.table.of_rows(linked))
        varied = linked_steps.varied_rows(num_probed, _STRETCH_LENGTH)
        rows = np.resize(linked[varied], num_probed)
        rng = np.random.default_rng(0)
        values = {name: rng.uniform(0.1, 0.2, node.shape) for name, node in inputs.items() if name in self.sites}
        columns = {name: column[rows] for name, column in chain.rows.columns.items() if name in inputs}
        # A large covariate saturates a link, which only looks like a zero. Smaller parameters make up for it.
        reals = [each[np.isfinite(each)] for each in columns.values() if each.dtype.kind == "f"]
        largest = max([1.0, *(np.abs(each).max(initial=0.0) for each in reals)])
        log_move = apply(total, moves)
        is_impossible = np.ones((), bool)
        for divisor in {1.0, largest}:
            shrunk = {name: value / divisor for name, value in values.items()}
            log_moves = on_rows(log_move, shrunk, chain.pairs, columns, len(rows))
            is_impossible = is_impossible & (log_moves < IMPOSSIBLE)
        return ~np.logical_or.reduce(is_impossible.reshape(-1, count, count, len(rows)), (0, 3))


def _staying(now: Array, before: Array, goes_on: Array) -> Array:
    """The log density that keeps a lasting assignment the same throughout its sequence."""
    return jnp.where(goes_on & (now != before), -np.inf, 0.0)
