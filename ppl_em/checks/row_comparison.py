"""Compare the program's log densities with NumPyro's on some rows, site by site and row by row.

Each row gets a random value of its assignments, so nothing is enumerated on the user's side. If the model ties rows
together that the program takes as independent, the two densities then differ.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import Array, Arrays, HostArrays, jit_hot, on_host, to_numpy
from ppl_em.checks.stock import NumPyroDensities, Stock
from ppl_em.program.density import Density
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.rows.shards import Shard, Shards
from ppl_em.tracing.sites import batch_of

_TOLERANCE = 1e-7  # Two log densities may differ by this share of the size of their terms.
_FLOAT32_TOLERANCE = 1e-4  # This share applies if the model computes anything in less than double precision.
_PERTURBATION = 1e-14  # This relative change moves a float64 only in its last two digits.
_LOG_OF_ZERO = -1e300  # A log density that is no greater than this stands for a density of 0.


class ProgramDensities(NamedTuple):
    """The program's log densities."""

    priors: list[np.ndarray]  # There is an array for each piece.
    tables: list[Annotated[np.ndarray, "rows pieces components"]]  # A chain's components are its pairs.
    source_tables: tuple[Table, ...]  # The table of each of those arrays.

    @np.errstate(invalid="ignore")
    def log_joints(self, is_hard: bool = False) -> list[np.ndarray]:
        """Each table's log joints, as (rows, components)."""
        return [
            table.structure.filtered(each.sum(1), is_hard)
            for table, each in zip(self.source_tables, self.tables, strict=True)
        ]


class Discrepancies(NamedTuple):
    """What a comparison found to be wrong."""

    differing: list[str]  # The sites whose log densities are not NumPyro's.
    invalid: list[tuple[str, str]]  # Each is a site, and a demand on its parameters that is not met.


class _Gap(NamedTuple):
    """How far the program's log density of one site is from NumPyro's, in each row or in total."""

    distance: np.ndarray
    size: np.ndarray  # The size of what was added up, by which rounding error is judged.

    @classmethod
    def infinite(cls) -> "_Gap":
        return cls(np.full(1, np.inf), np.ones(1))


@dataclass(frozen=True, eq=False)
class RowComparison:
    """Some rows of each table, laid out for the program's own density, to be compared with NumPyro's."""

    tables: tuple[Table, ...]
    density: Density
    shards: list[Shards]
    hidden: HostArrays  # Values for hidden sites other than the assignments. The tables' columns hold the same.

    @classmethod
    def of(cls, program: Program, hidden: HostArrays | None = None) -> "RowComparison":
        plain = tuple(table.structure.row_by_row for table in program.tables)
        shards = [table.laid_out(parallel=False) for table in plain]
        return cls(program.tables, Density.of(replace(program, tables=plain)), shards, hidden or {})

    def recorded(self, values: HostArrays, is_large: bool = False) -> ProgramDensities:
        """The program's log densities on these rows. `is_large` says that optimized code is worth compiling."""
        kernel = _recorded_hot if is_large else _recorded_cold
        priors, tables = to_numpy(kernel(self.density, values, [shards.parts[0] for shards in self.shards]))
        joined = [shards.joined([each]) for shards, each in zip(self.shards, tables, strict=True)]
        return ProgramDensities(priors, joined, self.tables)

    def discrepancies(
        self,
        values: HostArrays,
        recorded: ProgramDensities,
        stocks: list[Stock],
        program: Program,
        by_jax: bool = False,
    ) -> Discrepancies:
        """Compare the `recorded` log densities with NumPyro's, at random values of the assignments.

        It first draws likely ones, where the density is finite and a small error shows, and then draws uniformly.
        """
        rng = np.random.default_rng(0)
        tolerance = _FLOAT32_TOLERANCE if any(stock.has_float32 for stock in stocks) else _TOLERANCE
        differing = {name for stock in stocks for name in stock.sites if not program.accounts_for(name)}
        invalid = []
        has_assignments = any(table.choices for table in self.tables)
        rounds = (True, False) if has_assignments else (True,)
        for is_likely in rounds:
            drawn = [_drawn(rng, each.sum(1) if is_likely else np.zeros(each[:, 0].shape)) for each in recorded.tables]
            given = {name: values[name] for name in program.unknowns} | self.hidden
            for table, components in zip(program.tables, drawn, strict=True):
                given |= assignments(program, table, components)
            numpyros = _evaluated(stocks, given, by_jax)
            if is_likely:
                invalid = [key for key, flag in numpyros.invalid.items() if flag]
            gaps = self._gaps(program, recorded, drawn, numpyros)
            if any((gap.distance > tolerance * gap.size).any() for gap in gaps.values()):
                # An ill-conditioned density is known only as well as it withstands the rounding of its inputs.
                perturbed = _evaluated(stocks, given | _perturbed(rng, program, values), by_jax)
                perturbed_gaps = self._gaps(program, recorded, drawn, perturbed)
                differing |= _beyond_rounding(gaps, perturbed_gaps, tolerance)
        return Discrepancies(sorted(differing), invalid)

    def _gaps(
        self, program: Program, recorded: ProgramDensities, drawn: list[np.ndarray], numpyros: NumPyroDensities
    ) -> dict[str, _Gap]:
        """Each site's gap, when the rows of each table have the `drawn` components."""
        found = {}
        for piece, ours in zip(program.priors, recorded.priors, strict=True):
            theirs = numpyros.log_densities.get(piece.site)
            if theirs is not None:
                found[piece.site] = _gap(ours.reshape(1, -1), theirs.reshape(1, -1))
        for table, whole, pieces, components in zip(self.tables, program.tables, recorded.tables, drawn, strict=True):
            for site in {piece.site for piece in table.pieces}:
                ours = _at_choices(program, table, site, pieces, components)
                with np.errstate(invalid="ignore"):
                    ours = np.where(table.weights > 0, table.weights * ours, 0.0)
                found[site] = _gap_in_rows(program, table, whole, site, ours, numpyros)
        return found


def _evaluated(stocks: list[Stock], given: HostArrays, by_jax: bool) -> NumPyroDensities:
    """NumPyro's log densities at the `given` values, gathered from several calls of the model."""
    found = NumPyroDensities({}, {}, {})
    for stock in stocks:
        part = stock.by_jax(given) if by_jax else stock.by_numpy(given)
        found.log_densities.update(part.log_densities)
        found.unjudged.update(part.unjudged)
        found.invalid.update(part.invalid)
    return found


def _beyond_rounding(gaps: dict[str, _Gap], perturbed: dict[str, _Gap], tolerance: float) -> set[str]:
    """The sites with a gap over the tolerance plus the most that perturbing the inputs moved any of their gaps."""
    found = set()
    for site, gap in gaps.items():
        with np.errstate(invalid="ignore"):
            noise = np.nan_to_num(np.abs(perturbed[site].distance - gap.distance), posinf=0)
        if (gap.distance > tolerance * gap.size + noise.max()).any():
            found.add(site)
    return found


def _gap_in_rows(
    program: Program, table: Table, whole: Table, site: str, ours: np.ndarray, numpyros: NumPyroDensities
) -> _Gap:
    """A site's gap, given `ours`, its weighted log density in each row. `table` has some of the rows of `whole`."""
    theirs = numpyros.log_densities.get(site)
    if theirs is None:
        return _Gap.infinite()
    by_row = _by_row(program, whole, site, theirs)
    if by_row is None:
        return _gap(ours[None], theirs.reshape(1, -1))
    if len(by_row) != len(ours):
        return _Gap.infinite()
    gap = _gap(ours[:, None], by_row)
    unjudged = _by_row(program, whole, site, numpyros.unjudged.get(site, np.zeros(theirs.shape)))
    # A row is exempt if NumPyro cannot give its density, or if a hidden site is masked or has no weight in it.
    is_exempt = np.any(unjudged, 1) | _is_masked_or_unweighted(table, site, ours, by_row)
    return _Gap(np.where(is_exempt, 0.0, gap.distance), gap.size)


def assignments(program: Program, table: Table, components: np.ndarray) -> HostArrays:
    """The declared assignments in their own shapes, given each row's component. The rows' first axis may be cut."""
    declared = table.choices.keys() & program.sites.keys()
    return {name: table.values_of(name, program.sites[name].value.shape, components) for name in declared}


def _by_row(program: Program, table: Table, site: str, entries: np.ndarray) -> np.ndarray | None:
    """A site's entries as (rows, entries), or None if the model has summed over the rows."""
    if entries.ndim != len(batch_of(program.sites[site])):
        return None
    axes = table.axes[site]
    moved = np.moveaxis(entries, axes, range(len(axes)))
    moved = moved.reshape(math.prod(moved.shape[: len(axes)]), -1)
    if site not in table.site_rows:
        return moved
    # A row in which the site has no entry has the index -1, and so takes the row of zeros that is added.
    return np.pad(moved, [(0, 1), (0, 0)])[table.site_rows[site]]


def _drawn(rng: np.random.Generator, logits: np.ndarray) -> np.ndarray:
    """A component for each row, drawn by the Gumbel-max trick."""
    return (np.nan_to_num(logits, nan=-np.inf) + rng.gumbel(size=logits.shape)).argmax(1)


def _perturbed(rng: np.random.Generator, program: Program, values: HostArrays) -> HostArrays:
    """The continuous unknowns, each moved at random in its last few digits."""
    real = {name: values[name] for name in program.unknowns if name not in program.discrete_params}
    factors = {name: 1 + _PERTURBATION * rng.normal(size=np.shape(value)) for name, value in real.items()}
    return {name: np.asarray(value * factors[name]) for name, value in real.items()}


@np.errstate(all="ignore")
def _at_choices(program: Program, table: Table, site: str, pieces: np.ndarray, components: np.ndarray) -> np.ndarray:
    """A site's log density in each row, with the assignment of its own mixture distribution summed out."""
    own = pieces[:, [piece.site == site for piece in table.pieces]].sum(1)
    hidden = program.sites[site].hidden
    if hidden is None or hidden.name not in table.choices:
        return own[np.arange(len(own)), components]
    agrees = np.ones(own.shape, bool)
    for name, choices in table.choices.items():
        if name != hidden.name:
            values = choices.ravel()
            agrees &= values == values[components, None]
    return logsumexp(np.where(agrees, own, -np.inf), 1)


def _is_masked_or_unweighted(table: Table, site: str, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """A mask of the rows in which a hidden site is masked or has no weight, and so is not compared.

    NumPyro counts a masked assignment for nothing, while here its choices share a density of 1.
    """
    if site in table.columns:  # It is hidden, and was given a value.
        return (table.weights == 0) | (~theirs.any(1) & (table.columns[site].dtype.kind != "f"))
    if site not in table.choices:
        return np.zeros(len(ours), bool)
    num_values = len(np.unique(table.choices[site]))
    is_uniform = np.isclose(ours, -table.weights * math.log(num_values))
    return (table.weights == 0) | (is_uniform & ~theirs.any(1))


@np.errstate(all="ignore")
def _gap(ours: np.ndarray, theirs: np.ndarray) -> _Gap:
    """The gap between the sums over the last axis. Two densities that are zero or undefined agree."""
    first = ours.sum(1)
    second = theirs.sum(1)
    either_is_possible = (first > _LOG_OF_ZERO) | (second > _LOG_OF_ZERO)
    agree = ~either_is_possible | (first == second)
    size = np.abs(np.nan_to_num(np.hstack([ours, theirs]), posinf=0, neginf=0)).sum(1)
    distance = np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf)
    return _Gap(np.where(agree, 0.0, distance), 1 + size)


def _recorded(density: Density, values: Arrays, shards: list[Shard]) -> tuple[list[Array], list[Array]]:
    tables = zip(density.tables, shards, strict=True)
    return density.priors(values), [shard.map(functools.partial(table.by_piece, values)) for table, shard in tables]


_recorded_cold = on_host(_recorded, num_calls=2)
_recorded_hot = jit_hot(_recorded)
