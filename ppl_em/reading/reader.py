"""From a model and its arguments to a `Program`."""

import math
from dataclasses import replace

import numpy as np

from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.graph.slicing import Entangled
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.reading.building import TableBuilder
from ppl_em.reading.covariates import check_covariates
from ppl_em.reading.dask_reading import read_on_dask
from ppl_em.reading.frequencies import scale_of, scaled, unsummed, untotalled
from ppl_em.reading.gaps import check_gaps
from ppl_em.reading.grouping import Group, group_along, group_by_hidden, longest_axes
from ppl_em.reading.indices import check_fixed_indices, check_indices, warn_of_negative_groups
from ppl_em.reading.lookups import with_shared_lookups
from ppl_em.reading.masks import filled
from ppl_em.reading.missing_codes import blame_missing_codes, check_casts, warn_of_missing_groups
from ppl_em.reading.recognition import claimed_tables, joint_table, own_program
from ppl_em.tracing.argument_checks import check_any_seen
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.counts import ranges_for
from ppl_em.tracing.data_checks import USUAL_COPIES, check_constants, check_size
from ppl_em.tracing.failures import BadIndex
from ppl_em.tracing.handler import trace_sites
from ppl_em.tracing.integration import CarriesStates, NeedsIntegrating
from ppl_em.tracing.pieces import Piece
from ppl_em.tracing.sites import Kind, Site, batch_of, with_data

_MOST_LATENTS_IN_A_UNIT = 50  # A unit's latents make a dense matrix. With more, their sparsity is worth finding.


def read(call: Call, check_priors: bool = True) -> Program:
    """Read a call as a `Program`. Without `check_priors`, the priors may be invalid and no row need be observed."""
    if call.on_dask:
        return read_on_dask(call, call.on_dask, _read, check_priors)
    try:
        return _read(call, check_priors)[0]
    except BadIndex as error:
        failure = error
    blame_missing_codes(call, lambda mended: _read(mended, check_priors))
    raise failure


def _read(call: Call, check_priors: bool) -> tuple[Program, list[TableBuilder]]:
    """Read the model again until the ranges of its counts and the sites to integrate out are settled."""
    while True:
        try:
            call, traced = _traced(call)
        except CarriesStates as states:
            sites = call.integration.sites.union(states.sites)
            if call.on_dask or sites == call.integration.sites:
                raise UnsupportedModel(f"{states} That needs all the steps in memory, as NumPy arrays.") from None
            call = call.integrating(call.integration._replace(sites=sites, is_joint=True))
            continue
        ranges = ranges_for(traced)
        if ranges != call.integration.ranges:
            call = call.integrating(call.integration._replace(ranges=ranges))
            continue
        try:
            return _program(call, _checked(call, traced, check_priors), check_priors)
        except NeedsIntegrating as need:
            if not any(site.name == need.site and site.kind is Kind.LATENT for site in traced):
                raise UnsupportedModel(str(need)) from None
            call = call.integrating(call.integration._replace(sites=call.integration.sites | {need.site}))


def _checked(call: Call, traced: list[Site], check_priors: bool) -> list[Site]:
    """Check what is known before fitting, and return the sites in the form that tables take."""
    traced = [filled(call, _with_rows_apart(site)) for site in traced]
    traced = [with_shared_lookups(site, call.integration.parameters) for site in traced]
    sites = _with_densities(traced)
    check_constants(call, sites, check_priors)
    check_casts(call, sites)
    if not any(site.kind is Kind.ASSIGNMENT for site in sites):  # A chain's own checks find its gaps.
        check_gaps(sites, is_for_a_fit=check_priors)
    if call.on_dask and (steps := [site.name for site in sites if site.scan]):
        raise UnsupportedModel(
            f"The sites {quoted(steps)} are in a `scan`, and Dask data are read a chunk at a time, which would cut the"
            " sequences. Pass rows that fit in memory, as NumPy arrays."
        )
    return traced


def _with_densities(traced: list[Site]) -> list[Site]:
    return [site for site in traced if site.kind is not Kind.DETERMINISTIC]


def _program(call: Call, traced: list[Site], check_priors: bool) -> tuple[Program, list[TableBuilder]]:
    """Integrate the continuous hidden sites out unit by unit if they part into small units, and otherwise together."""
    integration = call.integration
    if own := own_program(call, traced, lambda: _program_of_units(call, traced, check_priors)[0], check_priors):
        return own, []
    check_size(traced, USUAL_COPIES)
    if integration.is_joint:
        return _joint_program(call, traced, check_priors), []
    has_assignments = any(site.kind is Kind.ASSIGNMENT for site in traced)
    if integration.is_joint is False or not integration.sites or has_assignments or call.on_dask:
        return _program_of_units(call, traced, check_priors)
    try:
        settled = call.integrating(integration._replace(is_joint=False))
        program, builders = _program_of_units(settled, traced, check_priors)
        if _has_small_units(program):
            return program, builders
    except NeedsIntegrating as need:
        if any(site.name == need.site and site.kind is Kind.LATENT for site in traced):
            raise
    except UnsupportedModel:
        pass
    return _joint_program(call.integrating(integration._replace(is_joint=True)), traced, check_priors), []


def _has_small_units(program: Program) -> bool:
    """Whether no unit has many latents, and a site that `latent=` names is shared out among several units."""
    held = {name for _, _, level in program.levels for name in level.latents}
    if held != program.call.integration.sites:  # No unit holds a site whose prior is flat.
        return False
    for table, _, level in program.levels:
        is_named = not program.call.integration.named.isdisjoint(level.latents)
        size = sum(math.prod(node.shape) for node in level.latents.values())
        if size > _MOST_LATENTS_IN_A_UNIT or (is_named and table.num_rows < 2):
            return False
    return True


def _joint_program(call: Call, traced: list[Site], check_priors: bool) -> Program:
    sites = _with_densities(traced)
    table, rest = joint_table(sites)
    if not table.observed:
        raise _nothing_observed()
    if check_priors:
        _check_something_seen(call, table, table.structure.pointwise_weights)
    warn_of_missing_groups(call, sites)
    priors = _prior_pieces([site for site in rest if site.piece], check_priors)
    return Program(call, {site.name: site for site in traced}, priors, (table,))


def _prior_pieces(sites: list[Site], check_priors: bool) -> tuple[Piece, ...]:
    pieces = tuple(map(prior_piece, sites))
    if check_priors:
        for site, piece in zip(sites, pieces, strict=True):
            check_fixed_indices(site, piece.log_prob)
    return pieces


def _nothing_observed() -> UnsupportedModel:
    return UnsupportedModel("With these arguments the model has no observed site. Pass data to `obs=`.")


def _check_something_seen(call: Call, table: Table, weights: np.ndarray) -> None:
    if not weights.any():
        check_any_seen(call, list(table.observed))
        raise DataError(f"Every cell of {quoted(list(table.observed))} is missing. Pass at least one observed value.")


def _program_of_units(call: Call, traced: list[Site], check_priors: bool) -> tuple[Program, list[TableBuilder]]:
    sites = _with_densities(traced)
    axes = {site.name: longest_axes(site)[0] for site in sites if site.kind is Kind.INTEGRATED}
    axes.update(call.integration.axes)
    if axes:
        call = call.integrating(call.integration._replace(axes=axes))
    claimed, unclaimed = claimed_tables(sites)
    groups, rest = group_by_hidden(unclaimed, axes)
    builders = [_build_group(group, groups, sites) for group in groups if group.outer is None]
    priors = [site for site in sites if site.kind is Kind.LATENT]
    # The largest sites are placed first, and the factors last.
    for site in sorted(rest, key=lambda s: (s.kind is Kind.FACTOR, -math.prod(batch_of(s)))):
        if not _place(site, builders, sites, bool(claimed)):
            priors.append(site)
    members = [site for level in _levels_of(builders) for site in level.group.members]
    if all(site.is_hidden for site in members) and not any(table.observed for table in claimed):
        raise _nothing_observed()
    builders.sort(key=lambda builder: min(map(sites.index, builder.group.members)))
    tables = tuple(builder.build(call) for builder in builders)
    for builder, table in zip(builders, tables, strict=True):
        _check_codes(builder, table, sites)
        if check_priors and not builder.frequency.any():
            raise DataError(f"Every row of {quoted(list(table.observed))} has a frequency of 0. Give some row more.")
    tables += tuple(claimed)
    for table in tables:
        if check_priors:
            _check_something_seen(call, table, table.weights)
        for level in table.levels:
            check_covariates(call, level, sites)
    warn_of_missing_groups(call, sites)
    pieces = _prior_pieces(sorted(priors, key=sites.index), check_priors)
    return Program(call, {site.name: site for site in traced}, pieces, tables), builders


def _levels_of(builders: list[TableBuilder]) -> list[TableBuilder]:
    return [level for builder in builders for level in builder.levels]


def _check_codes(builder: TableBuilder, table: Table, sites: list[Site]) -> None:
    """Check the indices and the groups' codes in every level of a table."""
    by_name = {site.name: site for site in sites}
    for own, level in zip(builder.levels, table.levels, strict=True):
        check_indices(level, by_name, own.slicer.columns)
        if own.above:
            for site in own.group.members:
                warn_of_negative_groups(site, own.slicer.assignments)


def _with_rows_apart(site: Site) -> Site:
    """Undo any sum over the rows that the model took in a factor or in a `log_prob`."""
    if site.is_total:
        return untotalled(site)
    return unsummed(site) if site.kind is Kind.FACTOR else site


def _traced(call: Call) -> tuple[Call, list[Site]]:
    """Trace the model, and return the call that worked with its sites.

    Frames and lists are first passed as arrays. If that fails, they are passed as the user gave them.
    """
    try:
        return call, trace_sites(call)
    except (DataError, AttributeError) as error:
        if call.unconverted is None:
            raise
        first = error
    literal = call.unconverted().integrating(call.integration)
    literal.incomplete = call.incomplete
    literal.responses = call.responses
    try:
        return literal, trace_sites(literal)
    except (DataError, AttributeError, KeyError):
        if isinstance(first, AttributeError) or "valid indices" in str(first):
            raise
        raise first from None


def _build_group(
    group: Group, groups: list[Group], sites: list[Site], outer: TableBuilder | None = None
) -> TableBuilder:
    """Add a group's sites to a new builder, and those of the groups within it to builders below that one."""
    builder = TableBuilder(group, sites, outer)
    for site in sites:
        if site.kind is Kind.LATENT and any(group.plates) and set(group.plates) <= {p for _, p in site.plates}:
            raise NeedsIntegrating(site.name)
    unseparated = {}  # These sites may still fit in a table below, as with `z[unit]`.
    # The first site sets the rows' frequency, and that should be an assignment.
    for site in sorted(group.members, key=lambda s: (s.kind is not Kind.ASSIGNMENT, not s.is_hidden, s.hidden is None)):
        try:
            builder.add(site)
        except Entangled as error:
            if site.is_hidden or builder.kinds.get(error.site or "") in (Kind.LATENT, Kind.PARAM) or not group.hidden:
                raise builder.refusal(site, error) from None
            unseparated[site] = error
    builder.inner += [_build_group(inner, groups, sites, builder) for inner in groups if inner.outer is group]
    for site, first in unseparated.items():
        try:
            builder.add_below(site)
        except Entangled as error:
            raise builder.refusal(site, error if error.site and not first.operation else first) from None
    return builder


def _place(site: Site, builders: list[TableBuilder], sites: list[Site], has_claimed: bool) -> bool:
    """Put a site that has no assignment in a table. Returns False if it is really a part of the prior."""
    levels = _levels_of(builders)
    holders = [builder for builder in levels if builder.group.holds(site)]
    is_main = not (builders or has_claimed)
    if not holders and not is_main and site.kind is not Kind.OBSERVED:
        return False
    axes = longest_axes(site) if site.plates else range(max(len(batch_of(site)), 1))
    fresh = [TableBuilder(group_along(site, axis), sites) for axis in axes]
    culprits: dict[str, tuple[int, ...]] = {}
    for builder in holders + fresh:
        try:
            builder.add(site)
            break
        except Entangled as error:
            if error.site:
                culprits[error.site] = builder.group.sizes
    else:
        if is_main and culprits:
            raise NeedsIntegrating(min(culprits, key=lambda name: _values_in_a_row(site, culprits[name], sites)))
        builder = TableBuilder(Group((), ()), sites)  # All of it is one row.
        builder.add(site)
    if builder not in levels:
        builders.append(builder)
    return True


def _values_in_a_row(site: Site, sizes: tuple[int, ...], sites: list[Site]) -> float:
    """Count the values in one row of the unknowns that lie along these rows.

    Where both people and items have unknowns, the people have fewer. A param cannot be integrated out, so it counts
    as infinitely many.
    """
    assert site.piece is not None
    used = [each for each in sites if each.is_unknown and each.name in site.piece.log_prob.sources]
    along = [each for each in used if set(sizes) <= set(each.value.shape)]
    return sum(math.inf if s.kind is Kind.PARAM else math.prod(s.value.shape) / math.prod(sizes) for s in along)


def prior_piece(site: Site) -> Piece:
    """The summand of a site that is in no table, with its scale."""
    assert site.piece is not None
    piece = site.piece if site.seen is None and site.cells is None else replace(site.piece, form=None)
    piece = scaled(piece, scale_of(site))
    return with_data(piece, site.name) if site.kind is Kind.FIXED else piece
