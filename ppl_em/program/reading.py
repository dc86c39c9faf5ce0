"""From a model and its arguments to a `Program`."""

import functools
import math
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace
from typing import Any

import jax
import numpy as np

from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.graph.derivatives import Derivatives, with_care, without_rules
from ppl_em.graph.nodes import constant, sources_of
from ppl_em.graph.slicing import Entangled
from ppl_em.inputs.arguments import Call
from ppl_em.inputs.dask_stand_ins import Source
from ppl_em.program import dask_reading
from ppl_em.program.building import TableBuilder
from ppl_em.program.coordinates import free_shape
from ppl_em.program.covariates import check_indices
from ppl_em.program.frequencies import scale_of, scaled, unsummed
from ppl_em.program.grouping import Group, batch_of, group_along, group_by_assignment, per_row_latent
from ppl_em.program.masks import filled
from ppl_em.program.tables import Table
from ppl_em.tracing.data_checks import check_constants, check_covariates
from ppl_em.tracing.handler import trace_sites
from ppl_em.tracing.pieces import Piece
from ppl_em.tracing.sites import Kind, Site, with_data


@dataclass(frozen=True, eq=False)
class Program:
    """log p(data, θ) = Σ priors(θ) + Σ tables Σ rows frequency · log Σ components exp Σ pieces(θ, row)."""

    call: Call
    sites: dict[str, Site]
    priors: tuple[Piece, ...]
    tables: tuple[Table, ...]
    left_out: frozenset[str] = frozenset()  # Priors that are not to count.
    derivatives: Derivatives = Derivatives.AS_IN_JAX

    @functools.cached_property
    def unknowns(self) -> dict[str, Site]:
        """The sites to fit: those that the density mentions."""
        needed = sources_of([self.priors, [table.pieces for table in self.tables]])
        sites = [s for s in self.sites.values() if s.is_unknown]
        needed |= sources_of([s.support for s in sites if s.name in needed])
        with_prior = {piece.site for piece in self.priors}
        return {s.name: s for s in sites if s.name in needed or s.name in with_prior}

    @property
    def pieces(self) -> list[Piece]:
        return [*self.priors, *(piece for table in self.tables for piece in table.pieces)]

    @functools.cached_property
    def may_jump(self) -> frozenset[str]:
        """The sites that pass through a branch in the model, or on which the support of given values depends."""
        supports = [site.support for site in self.sites.values() if not site.is_unknown]
        return sources_of(supports).union(*(piece.log_prob.kinked for piece in self.pieces))

    @property
    def latents(self) -> list[str]:
        """The unknowns that have a prior."""
        return [name for name, site in self.unknowns.items() if site.kind is Kind.LATENT]

    @property
    def observed(self) -> list[str]:
        return [name for table in self.tables for name in table.observed]

    @property
    def total_frequency(self) -> float:
        return sum(table.total_frequency for table in self.tables)

    @functools.cached_property
    def hyperparameters(self) -> list[str]:
        """The unknowns that only priors mention."""
        in_rows = sources_of([table.pieces for table in self.tables])
        in_rows |= sources_of([site.support for name, site in self.unknowns.items() if name in in_rows])
        return [name for name in self.unknowns if name not in in_rows]

    @functools.cached_property
    def num_coordinates(self) -> int:
        return sum(math.prod(free_shape(site)) for site in self.unknowns.values())

    @property
    def num_params(self) -> int:
        """Of the likelihood."""
        return self.num_coordinates - sum(math.prod(free_shape(self.sites[name])) for name in self.hyperparameters)

    @property
    def cells_per_pass(self) -> int:
        """A rough measure of the work in evaluating the density."""
        return sum(table.num_all_rows * table.width for table in self.tables)

    @property
    def weights(self) -> Any:
        """The frequency of each row of each table."""
        return np.concatenate([table.all_weights for table in self.tables])

    @property
    def assigned(self) -> list[int]:
        """The tables that have an assignment, or all of them if none has."""
        return [index for index, table in enumerate(self.tables) if table.choices] or list(range(len(self.tables)))

    @property
    def main(self) -> int:
        """The table that most stands for the model: the longest that has an assignment."""
        return max(self.assigned, key=lambda index: self.tables[index].num_rows)

    @property
    def num_missing(self) -> int:
        return sum(table.num_missing for table in self.tables)

    @property
    def discrete_params(self) -> list[str]:
        return [name for name, site in self.unknowns.items() if site.value.dtype.kind != "f"]

    @property
    def is_sampled(self) -> bool:
        """Whether its tables hold only a sample of Dask data."""
        return any(table.whole for table in self.tables)

    def require_all_rows(self, job: str, remedy: str = "Pass rows that fit in memory, as NumPy arrays.") -> None:
        if names := [name for table in self.tables if table.whole for name in table.observed]:
            raise UnsupportedModel(f"{job} needs the rows of {quoted(names)} in memory, and they are Dask's. {remedy}")

    def with_priors_of(self, sites: Collection[str]) -> "Program":
        left_out = self.left_out | {piece.site for piece in self.priors} - set(sites)
        return replace(self, priors=tuple(piece for piece in self.priors if piece.site in sites), left_out=left_out)

    def accounts_for(self, site: str) -> bool:
        """Whether a site of the model counts, or is meant not to."""
        is_missing = site.removesuffix("unobserved") + "observed" in self.sites and site not in self.sites
        return is_missing or site in self.left_out or any(piece.site == site for piece in self.pieces)

    def differentiated(self, derivatives: Derivatives) -> "Program":
        """The density stays the same."""
        if derivatives is Derivatives.AS_IN_JAX:
            return self

        def changed(pieces: tuple[Piece, ...]) -> tuple[Piece, ...]:
            pieces = without_rules(pieces) if derivatives is Derivatives.WITHOUT_RULES else pieces
            return tuple(map(careful, pieces))

        def careful(piece: Piece) -> Piece:
            # A form is also differentiated forwards, which a careful graph cannot be.
            has_branch = any(node.kinked for node in jax.tree.leaves(piece.form))
            return replace(piece, log_prob=with_care(piece.log_prob), form=None if has_branch else piece.form)

        tables = tuple(replace(table, pieces=changed(table.pieces)) for table in self.tables)
        return replace(self, priors=changed(self.priors), tables=tables, derivatives=derivatives)

    def of_rows(self, chosen: list[np.ndarray]) -> "Program":
        """For scoring some rows of each table."""
        return replace(self, tables=tuple(t.of_rows(rows) for t, rows in zip(self.tables, chosen, strict=True)))


def read(call: Call, check_priors: bool = True) -> Program:
    if (source := call.source) is None:
        return _read(call, check_priors)[0]
    try:
        program, builders = _read(call, check_priors)
    except DataError as error:  # It counts rows within the sample.
        place = re.compile(r"(?:(?<=at index )|(?<=at index \()|(?<=^Row ))\d+")
        raise DataError(place.sub(lambda row: str(source.row_numbers[int(row[0])]), str(error))) from None
    tables = tuple(dask_reading.scaled_up(b, table, source) for b, table in zip(builders, program.tables, strict=True))
    if len(source.row_numbers) < source.num_rows:
        _check_on_other_rows(program, tables, builders, source)
    return replace(program, tables=tables)


def _check_on_other_rows(
    program: Program, tables: tuple[Table, ...], builders: list[TableBuilder], source: Source
) -> None:
    """A second reading must agree with the first in all but its rows, or something was computed from the sample."""
    try:
        other, other_builders = _read(program.call.on_fewer_rows(), False)
    except DataError:
        raise dask_reading.from_a_sample(next(iter(program.unknowns))) from None

    for before, after, table in zip(program.tables, other.tables, tables, strict=False):
        if not table.whole and not dask_reading.are_same(*(jax.tree.map(constant, t.columns) for t in (before, after))):
            raise dask_reading.untraced(table.observed[0])

    def parts(program: Program, builders: list[TableBuilder]) -> Iterator[tuple[str, Any]]:
        for piece in program.pieces:
            yield piece.site, piece.log_prob
        yield from ((name, site.support) for name, site in program.unknowns.items())
        for builder, table in zip(builders, tables, strict=False):
            yield table.observed[0], table.whole and dask_reading.recipes(builder, source)

    for (site, first), (_, second) in zip(parts(program, builders), parts(other, other_builders), strict=False):
        if not dask_reading.are_same(first, second):
            raise dask_reading.from_a_sample(site)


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
