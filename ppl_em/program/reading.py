"""From a model and its arguments to a `Program`."""

import math
from dataclasses import replace

from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.graph.slicing import Entangled
from ppl_em.inputs.arguments import Call
from ppl_em.program.building import TableBuilder
from ppl_em.program.covariates import check_covariates, check_indices
from ppl_em.program.dask_reading import read_on_dask
from ppl_em.program.frequencies import scale_of, scaled, unsummed
from ppl_em.program.grouping import Group, batch_of, group_along, group_by_assignment, per_row_latent
from ppl_em.program.masks import filled
from ppl_em.program.program import Program
from ppl_em.tracing.data_checks import check_constants
from ppl_em.tracing.handler import trace_sites
from ppl_em.tracing.pieces import Piece
from ppl_em.tracing.sites import Kind, Site, with_data


def read(call: Call, check_priors: bool = True) -> Program:
    return read_on_dask(call, call.lazy, _read, check_priors) if call.lazy else _read(call, check_priors)[0]


def _read(call: Call, check_priors: bool) -> tuple[Program, list[TableBuilder]]:
    call, traced = _traced(call)
    traced = [filled(call, unsummed(site) if site.kind is Kind.FACTOR else site) for site in traced]
    sites = [site for site in traced if site.kind is not Kind.DETERMINISTIC]
    check_constants(call, sites, check_priors)
    groups, rest = group_by_assignment(sites)
    builders = [_build_group(group, sites) for group in groups]
    priors = [site for site in sites if site.kind is Kind.LATENT]
    for site in sorted(rest, key=lambda s: (s.kind is Kind.FACTOR, -math.prod(batch_of(s)))):
        if not _place(site, builders, sites):
            priors.append(site)
    if not any(member.kind is not Kind.ASSIGNMENT for b in builders for member in b.group.members):
        raise UnsupportedModel("With these arguments the model has no observed site. Pass data to `obs=`.")
    builders.sort(key=lambda builder: min(map(sites.index, builder.group.members)))
    tables = tuple(builder.build() for builder in builders)
    for builder, table in zip(builders, tables, strict=True):
        check_indices(table, {site.name: site for site in sites}, builder.slicer.columns)
        if check_priors and not builder.frequency.any():
            raise DataError(f"Every row of {quoted(list(table.observed))} has a frequency of 0. Give some row more.")
        if check_priors and not table.weights.any():
            raise DataError(
                f"Every cell of {quoted(list(table.observed))} is missing. Pass at least one observed value."
            )
        check_covariates(call, table, sites)
    pieces = tuple(_prior_piece(site) for site in sorted(priors, key=sites.index))
    return Program(call, {site.name: site for site in traced}, pieces, tables), builders


def _traced(call: Call) -> tuple[Call, list[Site]]:
    """Frames and lists reach the model as arrays, unless it turns out to have been written for them as they are."""
    try:
        return call, trace_sites(call)
    except (DataError, AttributeError) as error:
        if call.unconverted is None:
            raise
        first = error
    literal = call.unconverted()
    literal.incomplete, literal.responses = call.incomplete, call.responses
    try:
        return literal, trace_sites(literal)
    except (DataError, AttributeError, KeyError):
        if isinstance(first, AttributeError) or "valid indices" in str(first):
            raise
        raise first from None


def _build_group(group: Group, sites: list[Site]) -> TableBuilder:
    builder = TableBuilder(group, sites)
    for site in sites:
        if site.kind is Kind.LATENT and any(group.plates) and set(group.plates) <= {p for _, p in site.plates}:
            raise per_row_latent(site.name)
    # The first site sets the rows' frequency, and that should be an assignment.
    for site in sorted(group.members, key=lambda s: (s.kind is not Kind.ASSIGNMENT, s.hidden is None)):
        try:
            builder.add(site)
        except Entangled as error:
            raise builder.refusal(site, error) from None
    return builder


def _place(site: Site, builders: list[TableBuilder], sites: list[Site]) -> bool:
    """Put a site that has no assignment in a table, unless it is really a part of the prior."""
    holders = [builder for builder in builders if builder.group.holds(site)]
    is_main = not builders
    if not holders and not is_main and site.kind is not Kind.OBSERVED:
        return False
    batch = batch_of(site)
    axes = sorted((axis for axis, _ in site.plates), key=lambda axis: -batch[axis]) or range(max(len(batch), 1))
    fresh = [TableBuilder(group_along(site, axis), sites) for axis in axes]
    culprit = None
    for builder in holders + fresh:
        try:
            builder.add(site)
            break
        except Entangled as error:
            culprit = error.site or culprit
    else:
        if is_main and culprit is not None:
            raise per_row_latent(culprit)
        builder = TableBuilder(Group((), ()), sites)  # All of it is one row.
        builder.add(site)
    if builder not in builders:
        builders.append(builder)
    return True


def _prior_piece(site: Site) -> Piece:
    assert site.piece is not None
    piece = site.piece if site.seen is None and site.cells is None else replace(site.piece, form=None)
    piece = scaled(piece, scale_of(site))
    return with_data(piece, site.name) if site.kind is Kind.FIXED else piece
