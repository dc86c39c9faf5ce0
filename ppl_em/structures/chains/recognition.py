"""Build the table of a chain: the sites of a loop, and those before and after it that share their hidden values."""

import itertools
import math
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np

from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.graph.nodes import Node, fold, inputs_of, rewritten, sources_of
from ppl_em.graph.slicing import Entangled
from ppl_em.program.tables import Table
from ppl_em.reading.building import TableBuilder
from ppl_em.reading.grouping import Group, group_along
from ppl_em.reading.indices import check_indices
from ppl_em.structures.chains.links import Linker
from ppl_em.structures.chains.placing import Subtable, on_chain
from ppl_em.structures.chains.steps import Steps
from ppl_em.tracing.sites import Kind, Site, batch_of, lag_name, site_and_lag
from ppl_em.tracing.unrolling import core

_MOST_PAIRS = 2**16  # The most joint values of the states in a step and in those that it looks back at.


def chains_among(sites: list[Site]) -> tuple[list[Steps], list[Site]]:
    """The chains that these sites form, and the sites that are in none of them."""
    if not any(site.scan for site in sites):
        return [], sites
    chains = []
    left = list(sites)
    for members in _connected(sites):
        if _order(members):
            reader = _ChainReader(members, sites)
            in_same_loop = [site for site in left if site.scan == reader.state.scan]
            reader.take_in([site for site in in_same_loop if not _hidden_in(site, sites)])
            chain = reader.table()
            chains.append(chain)
            left = [site for site in left if site.name not in chain.table.axes]
    return chains, left


def _hidden_in(site: Site, sites: list[Site]) -> set[str]:
    """The names of the hidden sites that this one uses, is or stands for."""
    names = _sources_without_lags(site) | {site.name}
    if site.stands_as:
        state, _ = site.stands_as
        names.add(state)
    return {each.name for each in sites if each.is_hidden and each.name in names}


def _connected(sites: list[Site]) -> list[list[Site]]:
    """Sets of sites that hidden values tie together."""
    sets: list[set[str]] = []
    for site in sites:
        hidden = _hidden_in(site, sites)
        if not hidden:
            continue
        overlapping = [each for each in sets if each & hidden]
        joined = {site.name, *hidden}.union(*overlapping)
        sets = [each for each in sets if not each & hidden] + [joined]
    return [[site for site in sites if site.name in each] for each in sets]


def _order(sites: list[Site]) -> int:
    """How many steps these sites look back."""
    return max(site_and_lag(name)[1] for name in sources_of([site.piece for site in sites]))


class _ChainReader:
    """Sorts the sites of one chain by the rows that they lie on, and joins them in one table.

    Attributes:
        states: The assignments that are sampled in the loop.
        outer: The assignments that are sampled outside it. Each is a first state, or is `lasting` for a whole sequence.
        first_states: For each state that is sampled before the loop, the name that it has in its sequence's head.
        steps: The plates of the states, with time first.
        sequences: The same plates without time, which run over the sequences.
        on_heads: The sites outside the loop that use none of its states, and so lie on the heads.
        on_both: The sites that use a first state and lie on the steps too.
        early: The sites that are emitted before the state moves on, and so belong to the step before.
    """

    def __init__(self, members: list[Site], sites: list[Site]) -> None:
        self.sites = sites
        self.order = _order(members)
        self.states = [site for site in members if site.kind is Kind.ASSIGNMENT and site.scan]
        self.outer = [site for site in members if site.kind is Kind.ASSIGNMENT and not site.scan]
        self.state = self.states[0]
        self.length = self.state.value.shape[0]
        self.steps = group_along(self.state)
        num_time_axes = 1 if self.length > 1 else 0
        self.sequences = Group(self.steps.plates[num_time_axes:], self.steps.sizes[num_time_axes:])
        self._check(members)
        self.first_states = {s.name: lag_name(s.stands_as[0], s.stands_as[1] - 1) for s in self.outer if s.stands_as}
        self.lasting = [site for site in self.outer if not site.stands_as]
        in_loop = {state.name for state in self.states}
        self.on_heads = [site for site in members if not site.scan and in_loop.isdisjoint(_sources_without_lags(site))]
        others = [site for site in members if site not in self.on_heads]
        self.on_both = [site for site in others if not sources_of(site.piece).isdisjoint(self.first_states)]
        self.early = [site for site in others if not site.is_hidden and _looks_only_back(site, in_loop)]
        self.has_heads = bool(self.on_heads or self.early)
        self.head_length = 1 if self.has_heads else 0  # A head counts as one step.
        self.of_steps = self._builder(self.steps, self.states)
        for site in sorted(others, key=lambda site: (not site.is_hidden, site.hidden is None)):
            if site not in self.on_both + self.early:
                self._add(self.of_steps, site)

    def take_in(self, sites: list[Site]) -> None:
        """Add sites that depend on nothing hidden. One that does not have the chain's rows is left out."""
        for site in sites:
            if site.kind in (Kind.OBSERVED, Kind.FACTOR):
                try:
                    self.of_steps.add(replace(site, hidden=None))
                except Entangled:
                    continue

    def table(self) -> Steps:
        """Join all the sites in one table, and link its steps."""
        subtables = self._subtables()
        own = subtables[0].table
        inputs = inputs_of([subtable.table.pieces for subtable in subtables])
        variables = [*self.lasting, *self.of_steps.group.assignments]
        grid = np.array(list(itertools.product(*(fold(site.choices) for site in variables))), np.int64)
        choices = {
            site.name: values.reshape(-1, *inputs[site.name].shape)
            for site, values in zip(variables, grid.T, strict=True)
        }
        placed = [on_chain(subtable, f"#{index}.", choices) for index, subtable in enumerate(subtables)]
        lags = [site_and_lag(name)[1] for name in sources_of([each.pieces for each in placed])]
        order = max(1, *lags)
        if len(grid) ** (order + 1) > _MOST_PAIRS:
            raise UnsupportedModel(
                f"The chain of {quoted([site.name for site in variables])} has {len(grid):,} joint values in a step and"
                f" looks {order} back, which makes over {_MOST_PAIRS:,} cases. Use fewer states, or a shorter memory."
            )
        self._check_frequencies(placed)

        def merged(field: str) -> dict[str, Any]:
            return {name: value for each in placed for name, value in getattr(each, field).items()}

        plain = replace(
            own,
            observed=tuple(site.name for site in self.sites if any(site.name in each.observed for each in placed)),
            plates=(self.state.scan, *self.sequences.plates),
            sizes=(self.length + self.head_length, *self.sequences.sizes),
            choices=choices,
            num_reported=math.prod(site.choices.shape[0] for site in self.lasting + self.states if site.choices),
            pieces=tuple(piece for each in placed for piece in each.pieces),
            rows=replace(placed[0].rows, columns=merged("columns"), cells=merged("cells")),
            num_missing=sum(round(subtable.table.count_missing(subtable.table.rows)) for subtable in subtables),
            data=merged("data"),
            axes=merged("axes"),
            means=merged("means"),
            site_rows=merged("site_rows"),
        )
        lasting = tuple(site.name for site in self.lasting)
        sites_by_name = {site.name: site for site in self.sites}
        return Linker(plain, sites_by_name, order, lasting, self.first_states).chain()

    def _subtables(self) -> list[Subtable]:
        """The sites in sets that share their rows, beginning with those of the loop's steps."""
        width = math.prod(self.sequences.sizes)
        steps = np.arange(self.length * width)
        absent = np.full(width * self.head_length, -1)
        subtables = [Subtable(self._table(self.of_steps), np.append(absent, steps), {})]
        if self.on_heads:
            heads = self._table(self._builder(self.sequences, self.outer, on_steps=False), self.on_heads)
            rows = np.append(np.arange(width), np.full_like(steps, -1))
            subtables.append(Subtable(heads, rows, self.first_states))
        if self.early:
            # These sites move to the step before, so each of their lags is one less.
            names = {
                lag_name(state.name, lag + 1): lag_name(state.name, lag)
                for state in self.states
                for lag in range(self.order)
            }
            early = self._table(self._builder(self.steps), self.early)
            subtables.append(Subtable(early, np.append(steps, absent), names))
        if self.on_both:
            group = Group((self.state.scan, *self.sequences.plates), (self.length + 1, *self.sequences.sizes))
            both = self._table(self._builder(group), list(map(self._with_heads, self.on_both)))
            names = {f"#whole{state.name}": state.name for state in self.states}
            subtables.append(Subtable(both, np.arange(len(steps) + width), names))
        return subtables

    def _builder(self, group: Group, assignments: Collection[Site] = (), on_steps: bool = True) -> TableBuilder:
        """A builder for sites that have the rows of `group`, which knows the states and their lags as assignments."""
        builder = TableBuilder(replace(group, assignments=list(assignments)), self.sites)
        slicer = builder.slicer
        for state in self.states:
            lags = [lag_name(state.name, lag) for lag in range(self.order + 1)]
            slicer.assignments = {*slicer.assignments, f"#whole{state.name}", *lags}
            if group.sizes == self.steps.sizes:
                slicer.placed |= dict.fromkeys(lags, _long_axes(state))
        if on_steps:
            slicer.lasting = {site.name: len(self.sequences.sizes) for site in self.lasting}
        return builder

    def _table(self, builder: TableBuilder, sites: Collection[Site] = ()) -> Table:
        """Add these sites to the builder, the hidden ones first, and finish its table."""
        for site in sorted(sites, key=lambda site: not site.is_hidden):
            self._add(builder, replace(site, hidden=None))  # Only a step has room for a mixture's own assignment.
        table = builder.as_table()
        check_indices(table, {site.name: site for site in self.sites}, builder.slicer.columns)
        return table

    def _add(self, builder: TableBuilder, site: Site) -> None:
        try:
            builder.add(site)
        except Entangled as error:
            name = site_and_lag(error.site or "")[0]
            if builder.kinds.get(name) in (Kind.LATENT, Kind.PARAM):
                raise _with_a_latent(name, self.state) from None
            if error.operation == "scan":
                raise UnsupportedModel(
                    f"Site {site.name!r} uses a value that the loop carries, and that depends on parameters and on all"
                    " the earlier steps, or else its distribution has a loop of its own. That cannot be fitted beside"
                    f" the chain of {self.state.name!r}. Compute it from the data alone or from a few earlier steps, or"
                    " use NumPyro's NUTS."
                ) from None
            raise UnsupportedModel(
                f"Site {site.name!r} does not have one row for each step of the chain of {self.state.name!r}, which"
                " depends only on that step and a few before it in the same sequence, so the chain cannot be summed out"
                " exactly. Sample it inside the step and in the plates of the state, or use NumPyro's DiscreteHMCGibbs."
            ) from None

    def _with_heads(self, site: Site) -> Site:
        """The site with each concatenation of a first state and the loop's states made one input over all the rows."""

        def change(old: Node, new: Node) -> Node:
            if old.kind == "concatenate" and not old.params["dimension"] and len(old.inputs) == 2:
                first, state = (core(each).name for each in old.inputs)
                if state and self.first_states.get(first or "") == state:
                    return Node(old.shape, old.dtype, name=f"#whole{state}")
            return new

        return rewritten(site, change, lambda node: not node.sources)

    def _check(self, members: list[Site]) -> None:
        """Refuse a continuous latent, and an assignment that has neither the steps' shape nor the sequences'."""
        for site in members:
            if site.kind in (Kind.LATENT, Kind.INTEGRATED):
                raise _with_a_latent(site.name, self.state)
            is_as_long = not site.scan or site.value.shape[0] == self.length
            sizes = (self.steps if site.scan else self.sequences).sizes
            if site.is_hidden and not (is_as_long and group_along(site).sizes == sizes):
                raise UnsupportedModel(
                    f"The assignment {site.name!r} has shape {site.value.shape}, and is tied to the chain of"
                    f" {self.state.name!r}, which has {self.state.value.shape}. A chain can be summed out only with"
                    " assignments that have one value for each of its steps, or for each of its sequences. Give both"
                    " the same plates, or use NumPyro's DiscreteHMCGibbs."
                )

    def _check_frequencies(self, placed: list[Table]) -> None:
        frequencies = placed[0].weights.reshape(self.length + self.head_length, -1)
        sites_agree = all((each.weights == placed[0].weights).all() for each in placed)
        if not sites_agree or np.ptp(frequencies, 0).any():
            raise UnsupportedModel(
                f"The scale on the chain of {self.state.name!r} differs between its steps, or between its sites before"
                " and in the loop. Give each sequence one frequency, on all its sites."
            )


def _sources_without_lags(site: Site) -> set[str]:
    """The names that a site's density depends on, without their lags."""
    return {site_and_lag(name)[0] for name in sources_of(site.piece)}


def _looks_only_back(site: Site, states: set[str]) -> bool:
    """Whether a site depends on earlier values of these states, and on none of their present ones."""
    # With `obs_mask`, NumPyro splits a state `z` into `z_observed`, which has the labels, and `z_unobserved`.
    is_label = site.name.removesuffix("observed") + "unobserved" in states
    if is_label or not sources_of(site.piece).isdisjoint(states):
        return False
    return not _sources_without_lags(site).isdisjoint(states)


def _long_axes(site: Site) -> tuple[int, ...]:
    """The site's batch axes that have more than one entry."""
    return tuple(axis for axis, length in enumerate(batch_of(site)) if length > 1)


def _with_a_latent(name: str, state: Site) -> UnsupportedModel:
    return UnsupportedModel(
        f"Site {name!r} is continuous, and has a value for each step of the chain of {state.name!r} or depends on its"
        " states, so the chain cannot be summed out exactly. Integrate it out in the model, as with a StudentT or a"
        " NegativeBinomial, or use NumPyro's NUTS."
    )
