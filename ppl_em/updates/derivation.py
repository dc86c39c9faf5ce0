"""Give each site the best kind of update that is valid for it."""

import math
from collections.abc import Collection, Iterator
from dataclasses import dataclass, replace

import numpy as np

from ppl_em.backend import HostArrays, memory, pytree, static
from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.graph.nodes import Function, fold_beneath, sources_of
from ppl_em.program.coordinates import Shear
from ppl_em.program.program import Program
from ppl_em.program.units import Units
from ppl_em.tracing.sites import Site
from ppl_em.updates.block import Block
from ppl_em.updates.conjugacy import Dependence, Prober
from ppl_em.updates.domains import Domain, domain_of, trial_points
from ppl_em.updates.factorization import GaussianSites
from ppl_em.updates.gaussian_block import GaussianBlock
from ppl_em.updates.natural_block import NaturalBlock
from ppl_em.updates.numerical import Numerical
from ppl_em.updates.scale_block import ScaleBlock
from ppl_em.updates.simplex_block import SimplexBlock
from ppl_em.updates.table_terms import TableTerms
from ppl_em.updates.terms import SymbolicTerm, Term, prior_terms

_SMALL_WORK = 10_000  # Under this many cells times draws, optimizing the M-step's code takes longer than it saves.
_MANY_ROWS = 100_000  # With more rows than this in all, a problem with variational numerical sites is never small.
_BYTES_PER_CELL = 40  # The memory check allows five float64 numbers for each cell of a term's slots.


@pytree
class Problem:
    """All that the M-step needs, none of it of the size of the data."""

    priors: tuple[Term, ...]
    row_terms: tuple[Term, ...]  # Table by table.
    blocks: tuple[Block, ...]
    numerical: Numerical
    # A Gamma's rate is so tied to its shape that separate factors would be ten times too narrow.
    # These sites get a factor for each draw of the numerical sites, on a leading axis.
    conditional: tuple[str, ...] = static()
    cells: int = static()  # Of all the slots, for one draw of the numerical sites.
    has_many_rows: bool = static()

    @property
    def work(self) -> int:
        return self.cells * len(self.numerical.noise)

    @property
    def is_small(self) -> bool:
        """Whether optimizing its code would take longer than it saves."""
        return self.work < _SMALL_WORK and not (self.numerical.variational and self.has_many_rows)


@dataclass(frozen=True, eq=False)
class Derivation:
    """A program, with the update that was chosen for each site and the analysis that chose it."""

    program: Program
    problem: Problem
    tables: tuple[TableTerms, ...]
    variational: frozenset[str]
    distrusted: frozenset[str]
    updates: dict[str, str]
    found: dict[str, Dependence]  # For each site that was probed.
    prober: Prober
    point: HostArrays  # Any valid value of all the sites.
    units: Units | None = None  # For a search, if some covariate is not in ordinary units.

    def numerical_sites(self, kind: str | None = None) -> list[str]:
        """The sites in no block, or those of them with one kind of update."""
        return [site for site in self.problem.numerical.coordinates.names if kind in (None, self.updates[site])]

    @property
    def block_sites(self) -> list[str]:
        return [site for block in self.problem.blocks for site in block.sites]


def derive(
    program: Program,
    variational: Collection[str],
    distrusted: Collection[str] = (),
    tables: tuple[TableTerms, ...] = (),
) -> Derivation:
    """Choose each site's update, and build the problem that the M-step solves.

    Args:
        program: The model, as priors and tables of rows.
        variational: The sites that get a distribution, and not a point.
        distrusted: Unknown sites that must not get a closed form, and sites of tables that must not get statistics.
        tables: The tables' terms, if they are already reduced.
    """
    unknowns = program.unknowns
    if not unknowns:
        raise UnsupportedModel("The model has no continuous site or param to fit. Add one, with numpyro.sample.")
    points = trial_points(unknowns, np.random.default_rng(0))
    tables = tables or tuple(TableTerms.of(table, points, distrusted) for table in program.tables)
    _check_size(tables)
    symbolic = [term for piece in program.priors for term in prior_terms(piece)]
    fold_beneath([[term.slots for term in symbolic], [table.nodes for table in tables]])
    priors = tuple(Term(term.family, Function.of(term.slots), _shrinking(term, program)) for term in symbolic)
    row_terms = tuple(term for table in tables for term in table.terms())
    prober = Prober([*priors, *row_terms], symbolic + [term for table in tables for term in table.symbolic])

    on_rows, bounding = _sites_on_rows_and_bounding(unknowns, tables)
    excluded = {*on_rows, *bounding, *distrusted}
    domains = {name: domain_of(site) for name, site in unknowns.items() if name not in excluded}
    found = {name: prober.dependence(name, domain, points) for name, domain in domains.items() if domain is not None}
    closed = [each for each in found.values() if each.is_conjugate]
    updates = {name: "rows" if name in on_rows else "statistics" for name in unknowns}
    updates |= {each.site: "closed_form" for each in closed}

    shapes = {name: site.value.shape for name, site in unknowns.items()}
    slots = prober.slots(points[0])
    blocks = _blocks(closed, unknowns, variational, slots, len(priors))
    for each in found.values():
        if each.site in variational:
            continue
        natural = NaturalBlock.of(each, shapes[each.site], prober.symbolic)
        if natural is not None and natural.is_exact(points[0], slots):
            blocks += (natural,)
    in_blocks = {site for block in blocks for site in block.sites}
    in_no_block = [site for name, site in unknowns.items() if name not in in_blocks]
    numerical = Numerical.of(in_no_block, variational, {piece.site for piece in program.priors})
    problem = Problem(
        priors=priors,
        row_terms=row_terms,
        blocks=blocks,
        numerical=numerical,
        conditional=_conditional(blocks, prober.symbolic, numerical),
        cells=sum(slot.size for term in slots for slot in term.values()),
        has_many_rows=sum(table.rows.count for table in program.tables) > _MANY_ROWS,
    )
    return Derivation(
        program=program,
        problem=problem,
        tables=tables,
        variational=frozenset(variational),
        distrusted=frozenset(distrusted),
        updates=updates,
        found=found,
        prober=prober,
        point=points[0],
    )


def with_shear(derivation: Derivation, shear: Shear | None) -> Derivation:
    """The derivation, with its numerical sites in coordinates that have this shear."""
    numerical = derivation.problem.numerical
    numerical = replace(numerical, coordinates=replace(numerical.coordinates, shear=shear))
    return replace(derivation, problem=replace(derivation.problem, numerical=numerical))


def with_covariates_centred(derivation: Derivation) -> Derivation:
    """Return the derivation in coordinates that centre its covariates.

    Sites that are climbed together, and are all points or all variational, may share their coordinates.
    """
    if not derivation.numerical_sites():
        return derivation
    units = Units.of(derivation.program)
    if units is None:
        return derivation
    groups = []
    for kind in ("statistics", "rows"):
        sites = set(derivation.numerical_sites(kind))
        groups += [sites & derivation.variational, sites - derivation.variational]
    shear = units.centring(derivation.problem.numerical.coordinates, groups).shear
    return replace(with_shear(derivation, shear), units=units)


def rederive(fitted: Derivation, program: Program) -> Derivation:
    """Derive the updates for other data with the same factors, so that a posterior from `fitted` applies unchanged."""
    new = derive(program, fitted.variational, fitted.numerical_sites())
    if lost := set(fitted.block_sites) - set(new.block_sites):
        raise UnsupportedModel(f"These data change how the model uses {sorted(lost)}. Fit them afresh.")
    shapes = {name: site.value.shape for name, site in program.unknowns.items()}
    slots = new.prober.slots(new.point)
    blocks: list[Block] = []
    for block in fitted.problem.blocks:
        found = [new.found[site] for site in block.sites]
        if isinstance(block, GaussianBlock):
            blocks.append(GaussianSites(found, shapes, slots).linked(block))
        elif isinstance(block, ScaleBlock):
            scale = ScaleBlock.of(found[0], shapes[found[0].site], block.variational)
            blocks.append(replace(scale, absorbed=block.absorbed))
        elif isinstance(block, NaturalBlock):
            blocks += [fresh for fresh in new.problem.blocks if fresh.sites == block.sites]
        else:
            site = program.sites[found[0].site]
            blocks.append(SimplexBlock.of(found[0], site, block.variational, len(new.problem.priors)))
    old = fitted.problem
    problem = replace(new.problem, blocks=tuple(blocks), numerical=old.numerical, conditional=old.conditional)
    return replace(new, problem=problem, updates=fitted.updates)


def extended(fitted: Derivation, batch: Program) -> Derivation:
    """Derive the updates for a further batch of rows, with statistics that add to the earlier ones."""
    points = trial_points(batch.unknowns, np.random.default_rng(0))
    mismatch = DataError(
        f"These rows of {quoted(batch.observed)} are not laid out like the"
        " fitted ones, so their statistics cannot be added. Pass the same arguments, in the same shapes and types,"
        " and at least two rows if the model has covariates."
    )
    if len(batch.tables) != len(fitted.tables):
        raise mismatch
    try:
        tables = tuple(TableTerms.of(t, points, (), old) for t, old in zip(batch.tables, fitted.tables, strict=True))
    except (KeyError, ValueError, TypeError):
        raise mismatch from None
    if [table.layout for table in tables] != [table.layout for table in fitted.tables]:
        raise mismatch
    new_terms = (term for table in tables for term in table.terms())
    terms = zip(new_terms, fitted.problem.row_terms, strict=True)
    if all((new.grid, new.shapes) == (old.grid, old.shapes) for new, old in terms):
        return replace(fitted, program=batch, tables=tables)
    new = derive(batch, fitted.variational, fitted.numerical_sites(), tables)
    return with_shear(new, fitted.problem.numerical.coordinates.shear)


def laid_out_like(derivation: Derivation, layouts: list[list[tuple[list[np.ndarray], list[np.ndarray]]]]) -> Derivation:
    """Derive the updates again, with the strata and centres that each table's terms had in earlier batches of rows."""
    points = trial_points(derivation.program.unknowns, np.random.default_rng(0))
    tables = []
    for table, terms in zip(derivation.tables, layouts, strict=True):
        reduced = [each.with_layout(*layout) for each, layout in zip(table.reduced, terms, strict=True)]
        earlier = replace(table, reduced=reduced)
        tables.append(TableTerms.of(table.table, points, derivation.distrusted, earlier))
    return derive(derivation.program, derivation.variational, derivation.distrusted, tuple(tables))


def _sites_on_rows_and_bounding(unknowns: dict[str, Site], tables: tuple[TableTerms, ...]) -> tuple[set[str], set[str]]:
    """Return the sites that are climbed over the rows, and those that bound another site's support."""
    on_rows: set[str] = set().union(*(table.sites_on_rows for table in tables))
    bounding: set[str] = set()
    for name, site in reversed(unknowns.items()):
        bounds = sources_of(site.support)
        bounding |= bounds
        if name in on_rows:  # A site that bounds another must move with it.
            on_rows |= bounds
    return on_rows, bounding


def _check_size(tables: tuple[TableTerms, ...]) -> None:
    """Refuse any term that has too many strata, components and cells to fit in memory."""
    for table in tables:
        for term, reduced in zip(table.symbolic, table.reduced, strict=True):
            strata = max(map(len, reduced.strata.values()), default=1)
            size = strata * table.table.num_components * sum(math.prod(slot.shape) for slot in term.slots.values())
            job = f"Keeping the statistics of site {term.piece.site!r} for {strata:,} groups of rows"
            memory.require(_BYTES_PER_CELL * size, job, "Use fewer groups, components or features.")


def _shrinking(term: SymbolicTerm, program: Program) -> str | None:
    """Return the term's site if its prior is a Normal of unknown scale, whose density is unbounded as that shrinks."""
    site = program.sites[term.piece.site]
    form = term.piece.form
    is_plain = site.is_unknown and form is not None and form.log_base is None
    has_unknown_scale = "precision" in term.slots and term.slots["precision"].sources
    return site.name if is_plain and has_unknown_scale else None


def _conditional(blocks: tuple[Block, ...], symbolic: list[SymbolicTerm], numerical: Numerical) -> tuple[str, ...]:
    """Find the scale sites in the rate of a term whose shape depends on a variational numerical site."""
    shaped = [s.slots for s in symbolic if "shape" in s.slots and s.slots["shape"].sources & set(numerical.variational)]
    rates = sources_of([slots["rate"] for slots in shaped])
    scales = [b for b in blocks if isinstance(b, ScaleBlock) and b.variational and not b.absorbed.any()]
    return tuple(block.sites[0] for block in scales if block.sites[0] in rates)


def _factorized(real: GaussianSites, scales: list[ScaleBlock]) -> Iterator[GaussianSites]:
    """Split the real sites into the sets that each share one Gaussian factor.

    Means join their hyperparameters, unless that would cost them a Normal-Gamma or Normal-Wishart factor with a scale.
    """

    def is_coupled(sites: GaussianSites) -> bool:
        return any(scale.variational and sites.coupled(sites.block(True), scale) for scale in scales)

    if not real.found:
        return
    for whole in real.partition(0):
        parts = whole.partition(real.num_priors)
        if len(parts) > 1 and any(map(is_coupled, parts)) and not is_coupled(whole):
            yield from parts
        else:
            yield whole


def _blocks(
    closed: list[Dependence],
    unknowns: dict[str, Site],
    variational: Collection[str],
    slots: list[HostArrays],
    num_priors: int,
) -> tuple[Block, ...]:
    """Group the conjugate sites into blocks, in the order of a sweep.

    Means come first: a scale that is updated before its mean has moved measures the wrong distance.
    """
    shapes = {name: site.value.shape for name, site in unknowns.items()}
    simplexes, scales, means = [], [], []
    for each in closed:
        if each.domain in (Domain.SIMPLEX, Domain.UNIT):
            simplexes.append(SimplexBlock.of(each, unknowns[each.site], each.site in variational, num_priors))
        elif each.domain is not Domain.REAL:
            scales.append(ScaleBlock.of(each, shapes[each.site], each.site in variational))
    for has_factor in (True, False):
        real = [each for each in closed if each.domain is Domain.REAL and (each.site in variational) == has_factor]
        for sites in _factorized(GaussianSites(real, shapes, slots, num_priors), scales if has_factor else []):
            block = sites.block(has_factor)
            for i, scale in enumerate(scales):
                pair = sites.coupled(block, scale) if has_factor and scale.variational else None
                if pair is not None:
                    block, scales[i] = pair
                    break
            means.append(block)
    # Those nearest the data go first, so that a start's information flows up a hierarchy in one sweep.
    order = list(shapes)

    def latest_first(block: Block) -> int:
        return -order.index(block.sites[-1])

    return (*sorted(means, key=latest_first), *sorted(scales, key=latest_first), *sorted(simplexes, key=latest_first))
