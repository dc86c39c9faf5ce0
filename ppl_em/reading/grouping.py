"""Decide which sites share their rows."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.graph.nodes import sources_of
from ppl_em.tracing.handler import ACROSS_ROWS
from ppl_em.tracing.sites import Kind, Site, batch_of

MAX_COMPONENTS = 1024
# Beyond this, a further mixture distribution in the same rows is cheaper left whole.
_MAX_WITH_COUNTS = 128**2  # Two unbounded counts need room to be widened and checked.
_MAX_WITH_HIDDEN = 64


class NeedsIntegrating(UnsupportedModel):
    """A continuous site cannot be a parameter. The model is read again, with that site as a hidden variable."""

    def __init__(self, site: str) -> None:
        super().__init__(
            f"Site {site!r} has a value for each row. Give it a prior with numpyro.sample, so that it can be"
            " integrated out, or use NumPyro's SVI."
        )
        self.site = site


@dataclass(eq=False)
class Group:
    """Sites on the same rows. `plates` and `sizes` have an entry for each dimension of the rows."""

    plates: tuple[str | None, ...]
    sizes: tuple[int, ...]
    assignments: list[Site] = field(default_factory=list)
    members: list[Site] = field(default_factory=list)
    latents: list[Site] = field(default_factory=list)
    outer: "Group | None" = None  # To whose rows these belong.

    @property
    def hidden(self) -> list[Site]:
        return [*self.assignments, *self.latents]

    @property
    def lineage(self) -> list["Group"]:
        return [*(self.outer.lineage if self.outer else []), self]

    @property
    def num_components(self) -> int:
        return math.prod(site.choices.shape[0] for site in self.assignments if site.choices is not None)

    def holds(self, site: Site) -> bool:
        """By its plates, or by its leading shape if neither has any."""
        names = {name for _, name in site.plates}
        if any(self.plates) and names:
            return set(self.plates) <= names
        return bool(self.sizes) and batch_of(site)[: len(self.sizes)] == self.sizes

    def layouts(self, site: Site) -> Iterator[tuple[int, ...]]:
        """Where the rows may lie among the site's batch axes, the likeliest first."""
        batch, by_plate = batch_of(site), {name: axis for axis, name in site.plates}
        places = itertools.permutations(range(len(batch)), len(self.sizes))
        fitting = [axes for axes in places if tuple(batch[axis] for axis in axes) == self.sizes]
        return iter(sorted(fitting, key=lambda axes: axes != tuple(by_plate.get(p or "") for p in self.plates)))


def group_along(site: Site, only: int | None = None) -> Group:
    """An empty group whose rows are the site's whole batch, or `only` one axis of it."""
    batch, plates = batch_of(site), dict(site.plates)
    axes = [axis for axis, length in enumerate(batch) if length > 1 and only in (None, axis)]
    return Group(tuple(plates.get(axis) for axis in axes), tuple(batch[axis] for axis in axes))


def group_by_hidden(sites: list[Site], axes: Mapping[str, int]) -> tuple[list[Group], list[Site]]:
    """Groups that have a hidden variable, and the observed sites that belong to none of them.

    `axes` say where each continuous latent has its units.
    """
    groups: list[Group] = []
    rest = []
    for site in sites:
        if site.kind is Kind.ASSIGNMENT:
            own = group_along(site)
            if not (twins := [g for g in groups if (g.plates, g.sizes) == (own.plates, own.sizes)]):
                groups.append(own)
            (twins or [own])[0].assignments.append(site)
    latents = [site for site in sites if site.kind is Kind.INTEGRATED]
    are_of_cells = all(_is_of_cells(site, sites) for site in latents)
    for site in latents:
        own = group_along(site, None if are_of_cells else axes[site.name])
        holders = (g for g in groups if g.holds(site) and (g.sizes == own.sizes or not are_of_cells))
        chosen = next(holders, own)
        chosen.latents.append(site)
        groups += [own] * (chosen is own)
    for site in sites:
        if site.piece is None:
            continue
        needed = sources_of(site.piece)
        linked = [g for g in groups if any(each.name in needed for each in g.hidden)]
        if linked and site.kind is Kind.LATENT:
            raise NeedsIntegrating(site.name)
        if linked:
            deepest = _joined(groups, linked)
            next((g for g in groups if site in g.hidden), deepest).members.append(site)
        elif site.kind is not Kind.LATENT:
            rest.append(site)
    for group in groups:
        _check_size(group)
    for site in rest:
        if site.hidden is not None and not any(g.holds(site) for g in groups):
            groups.append(group_along(site))
            groups[-1].members.append(site)
    rest = [site for site in rest if not any(site in g.members for g in groups)]
    for site in list(rest):
        if holder := next((g for g in groups if g.holds(site)), None):
            holder.members.append(site)
            rest.remove(site)
    for group in groups:
        group.members.sort(key=sites.index)
    return groups, rest


def opens(group: Group, site: Site) -> bool:
    """Whether a mixture distribution's own assignment should join the group's."""
    if site.hidden is None or site.hidden.choices is None or math.prod(batch_of(site)) != math.prod(group.sizes):
        return False
    return not group.assignments or group.num_components * site.hidden.choices.shape[0] <= _MAX_WITH_HIDDEN


def longest_axes(site: Site) -> list[int]:
    """Those of its batch along which rows may lie: its plates, if it has any."""
    batch = batch_of(site)
    return sorted([axis for axis, _ in site.plates] or range(len(batch)), key=lambda axis: -batch[axis]) or [0]


def _is_of_cells(latent: Site, sites: list[Site]) -> bool:
    """Whether it has a value for each observed cell, as opposed to a vector for each row."""
    plates = {name for _, name in latent.plates}
    users = [site for site in sites if site.piece and latent.name in site.piece.log_prob.sources]
    return len(plates) > 1 and all(plates <= {name for _, name in site.plates} for site in users)


def _joined(groups: list[Group], linked: list[Group]) -> Group:
    """Groups that one site ties together: those of one size merge, and longer ones lie within shorter ones."""
    chain: list[Group] = []
    related = dict.fromkeys(each for group in linked for each in group.lineage)
    for group in sorted(related, key=lambda group: (math.prod(group.sizes), group.sizes)):
        if not chain or chain[-1].sizes != group.sizes:
            group.outer = chain[-1] if chain else None
            chain.append(group)
            continue
        kept = chain[-1]
        kept.assignments += group.assignments
        kept.latents += group.latents
        kept.members += group.members
        groups.remove(group)
        for inner in (each for each in groups if each.outer is group):
            inner.outer = kept
    return chain[-1]


def _check_size(group: Group) -> None:
    limit = _MAX_WITH_COUNTS if any(site.is_cut for site in group.assignments) else MAX_COMPONENTS
    if group.num_components > limit and len(group.assignments) > 1:
        names = [site.name for site in group.assignments]
        raise UnsupportedModel(
            f"The assignments {quoted(names[:6])}{' and more' * (len(names) > 6)} have {group.num_components} joint"
            f" values in a row, over the limit of {limit}. If each belongs to a different row, draw them as"
            f" one site in a plate. {ACROSS_ROWS}"
        )
