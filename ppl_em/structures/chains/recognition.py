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
from ppl_em.reading.covariates import check_indices
from ppl_em.reading.grouping import Group, group_along
from ppl_em.structures.chains.links import Linker
from ppl_em.structures.chains.placing import Part, on_chain
from ppl_em.structures.chains.steps import Steps
from ppl_em.tracing.sites import Kind, Site, batch_of, lag_name, site_and_lag
from ppl_em.tracing.unrolling import core

_MOST_PAIRS = 2**16


def chains_among(sites: list[Site]) -> tuple[list[Steps], list[Site]]:
    """The chains that these sites form, and the sites that are in none of them."""
    if not any(site.scan for site in sites):
        return [], sites
    tables, left = [], list(sites)
    for members in _connected(sites):
        if _order(members):
            reader = _ChainReader(members, sites)
            reader.take_in([site for site in left if site.scan == reader.state.scan and not _hidden_in(site, sites)])
            tables.append(reader.table())
            left = [site for site in left if site.name not in tables[-1].table.axes]
    return tables, left


def _hidden_in(site: Site, sites: list[Site]) -> set[str]:
    names = {site_and_lag(name)[0] for name in sources_of(site.piece)} | {site.name, *(site.stands_as or ())[:1]}
    return {each.name for each in sites if each.is_hidden and each.name in names}


def _connected(sites: list[Site]) -> list[list[Site]]:
    """Sets of sites that hidden values tie together."""
    sets: list[set[str]] = []
    for hidden, name in ((hidden, site.name) for site in sites if (hidden := _hidden_in(site, sites))):
        joined = {name, *hidden}.union(*(each for each in sets if each & hidden))
        sets = [each for each in sets if not each & hidden] + [joined]
    return [[site for site in sites if site.name in each] for each in sets]


def _order(sites: list[Site]) -> int:
    return max(site_and_lag(name)[1] for name in sources_of([site.piece for site in sites]))


class _ChainReader:
    """Sites lie on the loop's steps, on the heads before them, or on both."""

    def __init__(self, members: list[Site], sites: list[Site]) -> None:
        self.sites, self.order = sites, _order(members)
        self.states = [site for site in members if site.kind is Kind.ASSIGNMENT and site.scan]
        self.outer = [site for site in members if site.kind is Kind.ASSIGNMENT and not site.scan]
        self.state = self.states[0]
        self.length, self.steps = self.state.value.shape[0], group_along(self.state)
        self.lanes = Group(self.steps.plates[self.length > 1 :], self.steps.sizes[self.length > 1 :])
        self._check(members)
        self.first_states = {s.name: lag_name(s.stands_as[0], s.stands_as[1] - 1) for s in self.outer if s.stands_as}
        self.lasting = [site for site in self.outer if not site.stands_as]
        in_loop = {state.name for state in self.states}
        self.on_heads = [site for site in members if not site.scan and in_loop.isdisjoint(_stems(site))]
        others = [site for site in members if site not in self.on_heads]
        self.on_both = [site for site in others if not sources_of(site.piece).isdisjoint(self.first_states)]
        # One that is emitted before the state moves on belongs to the step before.
        self.early = [site for site in others if not site.is_hidden and _looks_only_back(site, in_loop)]
        self.has_heads = bool(self.on_heads or self.early)
        self.of_steps = self._builder(self.steps, self.states)
        for site in sorted(others, key=lambda site: (not site.is_hidden, site.hidden is None)):
            if site not in self.on_both + self.early:
                self._add(self.of_steps, site)

    def take_in(self, sites: list[Site]) -> None:
        """Those sites of the loop that depend on nothing hidden, where they have the chain's rows."""
        for site in sites:
            if site.kind in (Kind.OBSERVED, Kind.FACTOR):
                try:
                    self.of_steps.add(replace(site, hidden=None))
                except Entangled:
                    continue

    def table(self) -> Steps:
        parts = self._parts()
        own = parts[0].table
        inputs = inputs_of([part.table.pieces for part in parts])
        variables = [*self.lasting, *self.of_steps.group.assignments]
        grid = np.array(list(itertools.product(*(fold(site.choices) for site in variables))), np.int64)
        choices = {s.name: each.reshape(-1, *inputs[s.name].shape) for s, each in zip(variables, grid.T, strict=True)}
        placed = [on_chain(part, f"#{index}.", choices) for index, part in enumerate(parts)]
        order = max(1, *(site_and_lag(name)[1] for name in sources_of([each.pieces for each in placed])))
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
            plates=(self.state.scan, *self.lanes.plates),
            sizes=(self.length + self.has_heads, *self.lanes.sizes),
            choices=choices,
            num_reported=math.prod(site.choices.shape[0] for site in self.lasting + self.states if site.choices),
            pieces=tuple(piece for each in placed for piece in each.pieces),
            rows=replace(placed[0].rows, columns=merged("columns"), cells=merged("cells")),
            num_missing=sum(round(part.table.count_missing(part.table.rows)) for part in parts),
            data=merged("data"),
            axes=merged("axes"),
            means=merged("means"),
            site_rows=merged("site_rows"),
        )
        lasting = tuple(site.name for site in self.lasting)
        return Linker(plain, {site.name: site for site in self.sites}, order, lasting, self.first_states).chain()

    def _parts(self) -> list[Part]:
        width = math.prod(self.lanes.sizes)
        steps, none = np.arange(self.length * width), np.full(width * self.has_heads, -1)
        parts = [Part(self._table(self.of_steps), np.append(none, steps), {})]
        if self.on_heads:
            heads = self._table(self._builder(self.lanes, self.outer, on_steps=False), self.on_heads)
            parts.append(Part(heads, np.append(np.arange(width), -1 + 0 * steps), self.first_states))
        if self.early:
            names = {lag_name(s.name, lag + 1): lag_name(s.name, lag) for s in self.states for lag in range(self.order)}
            parts.append(Part(self._table(self._builder(self.steps), self.early), np.append(steps, none), names))
        if self.on_both:
            group = Group((self.state.scan, *self.lanes.plates), (self.length + 1, *self.lanes.sizes))
            both = self._table(self._builder(group), list(map(self._with_heads, self.on_both)))
            names = {f"#whole{state.name}": state.name for state in self.states}
            parts.append(Part(both, np.arange(len(steps) + width), names))
        return parts

    def _builder(self, group: Group, assignments: Collection[Site] = (), on_steps: bool = True) -> TableBuilder:
        builder = TableBuilder(replace(group, assignments=list(assignments)), self.sites)
        slicer = builder.slicer
        for state in self.states:
            names = [f"#whole{state.name}", *(lag_name(state.name, lag) for lag in range(self.order + 1))]
            slicer.assignments = {*slicer.assignments, *names}
            slicer.placed |= dict.fromkeys(names[1:], _long_axes(state)) if group.sizes == self.steps.sizes else {}
        if on_steps:
            slicer.lasting = {site.name: len(self.lanes.sizes) for site in self.lasting}
        return builder

    def _table(self, builder: TableBuilder, sites: Collection[Site] = ()) -> Table:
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
                    f" the earlier steps. That cannot be fitted beside the chain of {self.state.name!r}. Compute it"
                    " from the data alone or from a few earlier steps, or use NumPyro's NUTS."
                ) from None
            raise UnsupportedModel(
                f"Site {site.name!r} does not have one row for each step of the chain of {self.state.name!r}, which"
                " depends only on that step and a few before it in the same sequence, so the chain cannot be summed out"
                " exactly. Sample it inside the step and in the plates of the state, or use NumPyro's DiscreteHMCGibbs."
            ) from None

    def _with_heads(self, site: Site) -> Site:
        """Where the first state is joined to those of the loop, that is one input over all the rows."""

        def change(old: Node, new: Node) -> Node:
            if old.kind == "concatenate" and not old.params["dimension"] and len(old.inputs) == 2:
                first, state = (core(each).name for each in old.inputs)
                if state and self.first_states.get(first or "") == state:
                    return Node(old.shape, old.dtype, name=f"#whole{state}")
            return new

        return rewritten(site, change, lambda node: not node.sources)

    def _check(self, members: list[Site]) -> None:
        for site in members:
            if site.kind in (Kind.LATENT, Kind.INTEGRATED):
                raise _with_a_latent(site.name, self.state)
            is_as_long = not site.scan or site.value.shape[0] == self.length
            sizes = (self.steps if site.scan else self.lanes).sizes
            if site.is_hidden and not (is_as_long and group_along(site).sizes == sizes):
                raise UnsupportedModel(
                    f"The assignment {site.name!r} has shape {site.value.shape}, and is tied to the chain of"
                    f" {self.state.name!r}, which has {self.state.value.shape}. A chain can be summed out only with"
                    " assignments that have one value for each of its steps, or for each of its sequences. Give both"
                    " the same plates, or use NumPyro's DiscreteHMCGibbs."
                )

    def _check_frequencies(self, placed: list[Table]) -> None:
        frequencies = placed[0].weights.reshape(self.length + self.has_heads, -1)
        is_even = all((each.weights == placed[0].weights).all() for each in placed) and not np.ptp(frequencies, 0).any()
        if not is_even:
            raise UnsupportedModel(
                f"The scale on the chain of {self.state.name!r} differs between its steps, or between its sites before"
                " and in the loop. Give each sequence one frequency, on all its sites."
            )


def _stems(site: Site) -> set[str]:
    return {site_and_lag(name)[0] for name in sources_of(site.piece)}


def _looks_only_back(site: Site, states: set[str]) -> bool:
    is_label = site.name.removesuffix("observed") + "unobserved" in states  # Of a state, by `obs_mask`.
    return not is_label and sources_of(site.piece).isdisjoint(states) and not _stems(site).isdisjoint(states)


def _long_axes(site: Site) -> tuple[int, ...]:
    return tuple(axis for axis, length in enumerate(batch_of(site)) if length > 1)


def _with_a_latent(name: str, state: Site) -> UnsupportedModel:
    return UnsupportedModel(
        f"Site {name!r} is continuous, and has a value for each step of the chain of {state.name!r} or depends on its"
        " states, so the chain cannot be summed out exactly. Integrate it out in the model, as with a StudentT or a"
        " NegativeBinomial, or use NumPyro's NUTS."
    )
