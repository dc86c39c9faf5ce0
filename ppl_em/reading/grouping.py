"""Decide which sites share their rows."""

import itertools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.graph.nodes import sources_of
from ppl_em.tracing.handler import ACROSS_ROWS
from ppl_em.tracing.integration import NeedsIntegrating
from ppl_em.tracing.sites import Kind, Site, batch_of

MAX_COMPONENTS = 1024  # Several assignments of one row may have at most so many joint values.
# The limit is higher with unbounded counts, so that the ranges of two of them have room to be widened and checked.
_MAX_WITH_COUNTS = 128**2
# Beyond so many components, a further mixture distribution in the same rows is cheaper left whole.
_MAX_WITH_HIDDEN = 64
_MOST_NAMES_SHOWN = 6  # A message lists at most so many assignments.


@dataclass(eq=False)
class Group:
    """Sites on the same rows. `plates` and `sizes` have an entry for each dimension of the rows."""

    plates: tuple[str | None, ...]
    sizes: tuple[int, ...]
    assignments: list[Site] = field(default_factory=list)
    members: list[Site] = field(default_factory=list)
    latents: list[Site] = field(default_factory=list)
    outer: "Group | None" = None  # The group to whose rows these belong.

    @property
    def hidden(self) -> list[Site]:
        return [*self.assignments, *self.latents]

    @property
    def lineage(self) -> list["Group"]:
        """This group and those that it lies within, the outermost first."""
        return [*(self.outer.lineage if self.outer else []), self]

    @property
    def num_components(self) -> int:
        return math.prod(site.choices.shape[0] for site in self.assignments if site.choices is not None)

    def holds(self, site: Site) -> bool:
        """Whether a site may lie on these rows, judged by its plates, or by its leading shape if either has none."""
        names = {name for _, name in site.plates}
        if any(self.plates) and names:
            return set(self.plates) <= names
        return bool(self.sizes) and batch_of(site)[: len(self.sizes)] == self.sizes

    def layouts(self, site: Site) -> Iterator[tuple[int, ...]]:
        """Where the rows may lie among the site's batch axes, the likeliest first."""
        batch = batch_of(site)
        by_plate = {name: axis for axis, name in site.plates}
        axes_of_plates = tuple(by_plate.get(plate or "") for plate in self.plates)
        places = itertools.permutations(range(len(batch)), len(self.sizes))
        fitting = [axes for axes in places if tuple(batch[axis] for axis in axes) == self.sizes]
        return iter(sorted(fitting, key=lambda axes: axes != axes_of_plates))


def group_along(site: Site, only: int | None = None) -> Group:
    """An empty group whose rows are the site's whole batch, or `only` one axis of it."""
    batch = batch_of(site)
    plates = dict(site.plates)
    axes = [axis for axis, length in enumerate(batch) if length > 1 and only in (None, axis)]
    return Group(tuple(plates.get(axis) for axis in axes), tuple(batch[axis] for axis in axes))


def group_by_hidden(sites: list[Site], axes: Mapping[str, int]) -> tuple[list[Group], list[Site]]:
    """Groups that have a hidden variable, and the observed sites that belong to none of them.

    `axes` gives, for each site that is integrated out, the batch axis along which its units lie.
    """
    groups = _groups_of_assignments(sites)
    _add_latents(groups, sites, axes)
    unlinked = _add_linked(groups, sites)
    for group in groups:
        _check_size(group)
    rest = _add_unlinked(groups, unlinked)
    for group in groups:
        group.members.sort(key=sites.index)
    return groups, rest


def _groups_of_assignments(sites: list[Site]) -> list[Group]:
    """Make one group for all the assignments that have the same plates and sizes."""
    by_rows: dict[tuple[tuple[str | None, ...], tuple[int, ...]], Group] = {}
    for site in sites:
        if site.kind is Kind.ASSIGNMENT:
            own = group_along(site)
            group = by_rows.setdefault((own.plates, own.sizes), own)
            group.assignments.append(site)
    return list(by_rows.values())


def _add_latents(groups: list[Group], sites: list[Site], axes: Mapping[str, int]) -> None:
    """Put each integrated site in the first group that holds it, or else in a new one."""
    latents = [site for site in sites if site.kind is Kind.INTEGRATED]
    are_of_cells = all(_is_of_cells(site, sites) for site in latents)
    for site in latents:
        own = group_along(site, None if are_of_cells else axes[site.name])
        holders = (g for g in groups if g.holds(site) and (g.sizes == own.sizes or not are_of_cells))
        chosen = next(holders, own)
        chosen.latents.append(site)
        if chosen is own:
            groups.append(own)


def _add_linked(groups: list[Group], sites: list[Site]) -> list[Site]:
    """Put each site whose density depends on a hidden variable in a group. Returns the others, except the priors."""
    unlinked = []
    for site in sites:
        if site.piece is None:
            continue
        needed = sources_of(site.piece)
        linked = [group for group in groups if any(each.name in needed for each in group.hidden)]
        if linked and site.kind is Kind.LATENT:
            raise NeedsIntegrating(site.name)
        if linked:
            deepest = _joined(groups, linked)
            home = next((group for group in groups if site in group.hidden), deepest)
            home.members.append(site)
        elif site.kind is not Kind.LATENT:
            unlinked.append(site)
    return unlinked


def _add_unlinked(groups: list[Group], unlinked: list[Site]) -> list[Site]:
    """Put each site in a group that holds it, and return those left. A mixture distribution may start a group."""
    for site in unlinked:
        if site.hidden is not None and not any(group.holds(site) for group in groups):
            own = group_along(site)
            own.members.append(site)
            groups.append(own)
    rest = [site for site in unlinked if not any(site in group.members for group in groups)]
    for site in list(rest):
        holder = next((group for group in groups if group.holds(site)), None)
        if holder:
            holder.members.append(site)
            rest.remove(site)
    return rest


def opens(group: Group, site: Site) -> bool:
    """Whether a mixture distribution's own assignment should join the group's."""
    if site.hidden is None or site.hidden.choices is None or math.prod(batch_of(site)) != math.prod(group.sizes):
        return False
    return not group.assignments or group.num_components * site.hidden.choices.shape[0] <= _MAX_WITH_HIDDEN


def longest_axes(site: Site) -> list[int]:
    """The batch axes along which rows may lie, the longest first. If the site has plates, only theirs count."""
    batch = batch_of(site)
    axes = [axis for axis, _ in site.plates] or range(len(batch))
    return sorted(axes, key=lambda axis: -batch[axis]) or [0]


def _is_of_cells(latent: Site, sites: list[Site]) -> bool:
    """Whether a latent has a value for each observed cell, as opposed to a vector for each row."""
    plates = {name for _, name in latent.plates}
    users = [site for site in sites if site.piece and latent.name in site.piece.log_prob.sources]
    return len(plates) > 1 and all(plates <= {name for _, name in site.plates} for site in users)


def _joined(groups: list[Group], linked: list[Group]) -> Group:
    """Join the groups that one site ties together, and return the innermost.

    Groups of the same sizes merge. A group with more rows becomes a member of one with fewer.
    """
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
        for inner in groups:
            if inner.outer is group:
                inner.outer = kept
    return chain[-1]


def _check_size(group: Group) -> None:
    limit = _MAX_WITH_COUNTS if any(site.has_more_choices for site in group.assignments) else MAX_COMPONENTS
    if group.num_components > limit and len(group.assignments) > 1:
        names = [site.name for site in group.assignments]
        and_more = " and more" if len(names) > _MOST_NAMES_SHOWN else ""
        raise UnsupportedModel(
            f"The assignments {quoted(names[:_MOST_NAMES_SHOWN])}{and_more} have {group.num_components} joint"
            f" values in a row, over the limit of {limit}. If each belongs to a different row, draw them as"
            f" one site in a plate. {ACROSS_ROWS}"
        )
