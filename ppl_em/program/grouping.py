"""Decide which sites share their rows."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, field

from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.graph.nodes import sources_of
from ppl_em.tracing.handler import ACROSS_ROWS
from ppl_em.tracing.sites import Kind, Site

MAX_COMPONENTS = 1024
# Beyond this, a further mixture distribution in the same rows is cheaper left whole.
_MAX_WITH_HIDDEN = 64


@dataclass(eq=False)
class Group:
    """Sites on the same rows. `plates` and `sizes` have an entry for each dimension of the rows."""

    plates: tuple[str | None, ...]
    sizes: tuple[int, ...]
    assignments: list[Site] = field(default_factory=list)
    members: list[Site] = field(default_factory=list)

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


def batch_of(site: Site) -> tuple[int, ...]:
    return site.value.shape if site.piece is None else site.piece.log_prob.shape


def group_along(site: Site, only: int | None = None) -> Group:
    """An empty group whose rows are the site's whole batch, or `only` one axis of it."""
    batch, plates = batch_of(site), dict(site.plates)
    axes = [axis for axis, length in enumerate(batch) if length > 1 and only in (None, axis)]
    return Group(tuple(plates.get(axis) for axis in axes), tuple(batch[axis] for axis in axes))


def group_by_assignment(sites: list[Site]) -> tuple[list[Group], list[Site]]:
    """Groups that have an assignment, and the observed sites that belong to none of them."""
    groups: list[Group] = []
    rest = []
    for site in sites:
        if site.kind is Kind.ASSIGNMENT:
            own = group_along(site)
            if not (twins := [g for g in groups if (g.plates, g.sizes) == (own.plates, own.sizes)]):
                groups.append(own)
            (twins or [own])[0].assignments.append(site)
    for site in sites:
        if site.piece is None:
            continue
        needed = sources_of(site.piece)
        linked = [g for g in groups if any(a.name in needed for a in g.assignments)]
        if linked and site.kind is Kind.LATENT:
            raise per_row_latent(site.name)
        if linked:
            _merge(groups, linked, site).members.append(site)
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


def per_row_latent(name: str) -> UnsupportedModel:
    return UnsupportedModel(
        f"Site {name!r} is a continuous latent with a value for each row, which cannot be summed out. Integrate"
        " it out in the model (a Gamma-Poisson is a NegativeBinomial; Normal errors add their variances), or"
        " use NumPyro's NUTS or SVI."
    )


def _merge(groups: list[Group], linked: list[Group], site: Site) -> Group:
    first = linked[0]
    for other in linked[1:]:
        if other.sizes != first.sizes:
            names = [a.name for g in linked for a in g.assignments]
            raise UnsupportedModel(
                f"Site {site.name!r} depends on the assignments {quoted(names)}, which have different shapes, so"
                " they cannot be summed out row by row. Give each row one value of each, or write the inner one"
                " as a mixture distribution."
            )
        first.assignments += other.assignments
        first.members += other.members
        groups.remove(other)
    return first


def _check_size(group: Group) -> None:
    if group.num_components > MAX_COMPONENTS and len(group.assignments) > 1:
        names = [site.name for site in group.assignments]
        raise UnsupportedModel(
            f"The assignments {quoted(names[:6])}{' and more' * (len(names) > 6)} have {group.num_components} joint"
            f" values in a row, over the limit of {MAX_COMPONENTS}. If each belongs to a different row, draw them as"
            f" one site in a plate. {ACROSS_ROWS}"
        )
