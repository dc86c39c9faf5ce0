"""Build the table of a field. It has one row, in which every site keeps its whole shape."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np

from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.graph.derivatives import for_higher_derivatives
from ppl_em.graph.nodes import fold, inputs_of, sources_of, substitute
from ppl_em.program.roles import penalties_among
from ppl_em.program.structure import Structure
from ppl_em.program.tables import Table
from ppl_em.reading.frequencies import scale_of, scaled
from ppl_em.reading.indices import check_group_codes, warn_of_negative_groups
from ppl_em.rows.table_rows import Rows
from ppl_em.structures.fields.marginal import FieldMarginal
from ppl_em.structures.fields.observations import observations_of
from ppl_em.tracing.integration import NeedsIntegrating
from ppl_em.tracing.sites import Kind, Site

T = TypeVar("T")


def field_among(sites: list[Site], structure: Callable[..., Structure]) -> tuple[Table, list[Site]]:
    """The table of all the effects and all the data, and the sites that are left, which are parameters and priors."""
    effects = [site for site in sites if site.kind is Kind.INTEGRATED]
    names = [site.name for site in effects]
    members = [site for site in sites if site.kind is Kind.OBSERVED or not sources_of(site.piece).isdisjoint(names)]
    members += [site for site in effects if site not in members]  # A flat prior depends on nothing.
    _check(sites, members, names)

    penalties = penalties_among(sites)
    given = [site for site in members if not site.is_hidden]
    observed = [site for site in given if site.name not in penalties]
    data = [site for site in given if site.is_data]
    pieces = [scaled(site.piece, scale_of(site)) for site in members if site.piece]
    pieces += [site.jacobian for site in effects if site.jacobian]
    pieces = [replace(piece, form=None) for piece in pieces]
    # A penalty goes by its effect's name, so that it counts once when new rows are joined to these.
    as_priors = [replace(piece, site=penalties.get(piece.site, piece.site)) for piece in pieces]
    marginal = FieldMarginal(
        pieces=for_higher_derivatives(_with_data(as_priors, data)),
        effects=tuple((site.name, (site.free or site.value).shape) for site in effects),
        sites={site.name: site.value for site in effects},
    )
    observations = observations_of([replace(site, piece=_with_data(site.piece, data)) for site in observed])
    with_cells = [site for site in data if site.cells is not None and not site.cells.sources]
    rows = Rows(
        columns={site.name: fold(inputs_of(site.value)[site.name].stands_for)[None] for site in data},
        weights=np.ones(1),
        cells={site.name: np.broadcast_to(fold(site.cells), site.value.shape).reshape(1, -1) for site in with_cells},
    )
    table = Table(
        observed=tuple(site.name for site in observed),
        plates=(),
        sizes=(),
        choices={},
        num_reported=1,
        pieces=tuple(pieces),
        rows=rows,
        data={site.name: site.name for site in data},
        axes={site.name: () for site in members},
        means={site.name: _with_data(site.mean, data) for site in with_cells if site.mean},
        structure_of=functools.partial(structure, field=marginal, observations=observations, effects=tuple(effects)),
        latents=marginal.sites,
    )
    return replace(table, num_missing=round(table.count_missing(rows))), [each for each in sites if each not in members]


def _with_data(tree: T, data: list[Site]) -> T:
    """Put each observed site's values in place of its input."""
    inputs = inputs_of(tree)
    known: dict[str, Any] = {site.name: inputs[site.name].stands_for for site in data if site.name in inputs}
    return substitute(tree, known)


def _has_a_kink(site: Site, effects: list[str]) -> bool:
    """Whether the effects move a Laplace distribution's value or its location. It is smooth in its scale."""
    if site.piece is None or site.piece.label not in ("Laplace", "AsymmetricLaplace", "AsymmetricLaplaceQuantile"):
        return False
    return not sources_of((site.value, (site.arguments or {}).get("loc"))).isdisjoint(effects)


def _check(sites: list[Site], members: list[Site], effects: list[str]) -> None:
    if assignments := [site.name for site in sites if site.kind is Kind.ASSIGNMENT]:
        raise UnsupportedModel(
            f"The continuous {quoted(effects)} do not part into independent units, and can be integrated out only in a"
            f" model without an assignment such as {assignments[0]!r}. If each row has its own, write that as a mixture"
            " distribution, such as ZeroInflatedPoisson. Otherwise use NumPyro's DiscreteHMCGibbs."
        )
    for site in sites:
        if site.kind is Kind.LATENT and (site in members or site.scan):
            raise NeedsIntegrating(site.name)
        if site.kind is Kind.INTEGRATED and (scale_of(site) != 1).any():
            raise UnsupportedModel(
                f"Site {site.name!r} has a scale, but its values do not part into units that could each have a"
                " frequency. Repeat the groups instead, or put the scale on the observed sites alone."
            )
    for site in members:
        if _has_a_kink(site, effects):
            raise UnsupportedModel(
                f"Site {site.name!r} has a Laplace distribution, whose kink leaves {quoted(effects)} no curvature to be"
                " integrated out by. Use a StudentT, or NumPyro's NUTS."
            )
    indexed = [site.name for site in sites if site.is_unknown or site.is_hidden]
    for site in members:
        check_group_codes(site, indexed)
        warn_of_negative_groups(site, indexed)
