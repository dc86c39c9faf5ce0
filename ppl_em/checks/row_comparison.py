"""Compare the program's log densities with NumPyro's on some rows, site by site and row by row.

Each row gets a random value of its assignments, so nothing is enumerated on the user's side, and rows that are tied
together show it.
"""

import functools
import math
from dataclasses import dataclass, replace
from typing import Annotated, NamedTuple

import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import Array, Arrays, HostArrays, jit_cold, jit_hot, to_numpy
from ppl_em.checks.stock import Stock, Testimony
from ppl_em.program.density import Density
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.rows.shards import Shard, Shards
from ppl_em.tracing.sites import batch_of

_TOLERANCE = 1e-7
_FLOAT32_TOLERANCE = 1e-4


class Recorded(NamedTuple):
    """The program's log densities."""

    priors: list[np.ndarray]  # For each piece.
    tables: list[Annotated[np.ndarray, "rows pieces components"]]  # For a chain, its pairs.
    of_rows: tuple[Table, ...]

    @np.errstate(invalid="ignore")
    def log_joints(self, is_hard: bool = False) -> list[np.ndarray]:
        """(rows, components) for each table."""
        return [
            table.structure.filtered(each.sum(1), is_hard)
            for table, each in zip(self.of_rows, self.tables, strict=True)
        ]


class Verdict(NamedTuple):
    differing: list[str]
    invalid: list[tuple[str, str]]


@dataclass(frozen=True, eq=False)
class Hearing:
    """Some rows of each table, laid out for the program's own density."""

    tables: tuple[Table, ...]
    density: Density
    shards: list[Shards]
    hidden: HostArrays  # The values that their columns give to hidden sites.

    @classmethod
    def of(cls, program: Program, hidden: HostArrays | None = None) -> "Hearing":
        plain = tuple(table.structure.row_by_row for table in program.tables)
        shards = [table.laid_out(parallel=False) for table in plain]
        return cls(program.tables, Density.of(replace(program, tables=plain)), shards, hidden or {})

    def recorded(self, values: HostArrays, is_large: bool = False) -> Recorded:
        kernel = _recorded_hot if is_large else _recorded_cold
        priors, tables = to_numpy(kernel(self.density, values, [shards.parts[0] for shards in self.shards]))
        joined = [shards.joined([each]) for shards, each in zip(self.shards, tables, strict=True)]
        return Recorded(priors, joined, self.tables)

    def verdict(
        self, values: HostArrays, recorded: Recorded, stocks: list[Stock], program: Program, by_jax: bool = False
    ) -> Verdict:
        """From likely assignments, where the density is finite and a small error shows, and then from any."""
        rng, invalid = np.random.default_rng(0), None
        tolerance = _FLOAT32_TOLERANCE if any(stock.has_float32 for stock in stocks) else _TOLERANCE
        differing = {name for stock in stocks for name in stock.sites if not program.accounts_for(name)}

        def hear(given: HostArrays) -> Testimony:
            each = [stock.by_jax(given) if by_jax else stock.by_numpy(given) for stock in stocks]
            fields = zip(*each, strict=True)
            return Testimony(*({key: x for part in parts for key, x in part.items()} for parts in fields))

        for is_likely in (True, False)[: 1 + any(table.choices for table in self.tables)]:
            drawn = [_drawn(rng, each.sum(1) if is_likely else np.zeros(each[:, 0].shape)) for each in recorded.tables]
            given = {name: values[name] for name in program.unknowns} | self.hidden
            for table, components in zip(program.tables, drawn, strict=True):
                given |= assignments(program, table, components)
            testimony = hear(given)
            invalid = [key for key, flag in testimony.invalid.items() if flag] if invalid is None else invalid
            gaps = self._gaps(program, recorded, drawn, testimony)
            if any((gap > tolerance * size).any() for gap, size in gaps.values()):
                # An ill-conditioned density is known only as well as it withstands the rounding of its inputs.
                rounded = self._gaps(program, recorded, drawn, hear(given | _rounded(rng, program, values)))
                with np.errstate(invalid="ignore"):
                    noise = {s: np.nan_to_num(np.abs(rounded[s][0] - gap), posinf=0) for s, (gap, _) in gaps.items()}
                differing |= {s for s, (gap, size) in gaps.items() if (gap > tolerance * size + noise[s].max()).any()}
        return Verdict(sorted(differing), invalid or [])

    def _gaps(
        self, program: Program, recorded: Recorded, drawn: list[np.ndarray], testimony: Testimony
    ) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        """For each site, how far apart the two are, and the size of what was added up."""
        found = {}
        for piece, ours in zip(program.priors, recorded.priors, strict=True):
            if (theirs := testimony.log_densities.get(piece.site)) is not None:
                found[piece.site] = _gap(ours.reshape(1, -1), theirs.reshape(1, -1))
        for table, whole, pieces, components in zip(self.tables, program.tables, recorded.tables, drawn, strict=True):
            for site in {piece.site for piece in table.pieces}:
                ours = _at_choices(program, table, site, pieces, components)
                with np.errstate(invalid="ignore"):
                    ours = np.where(table.weights > 0, table.weights * ours, 0.0)
                if (theirs := testimony.log_densities.get(site)) is None:
                    found[site] = np.full(1, np.inf), np.ones(1)
                elif (by_row := _by_row(program, whole, site, theirs)) is None:
                    found[site] = _gap(ours[None], theirs.reshape(1, -1))
                else:
                    if len(by_row) != len(ours):
                        found[site] = np.full(1, np.inf), np.ones(1)
                        continue
                    gap, size = _gap(ours[:, None], by_row)
                    unjudged = _by_row(program, whole, site, testimony.unjudged.get(site, np.zeros(theirs.shape)))
                    is_exempt = np.any(unjudged, 1) | _is_idle(table, site, ours, by_row)
                    found[site] = np.where(is_exempt, 0.0, gap), size
        return found


def assignments(program: Program, table: Table, components: np.ndarray) -> HostArrays:
    """The declared assignments in their own shapes, for these components of all of a table's rows, or of a cut."""
    declared = table.choices.keys() & program.sites.keys()
    return {name: table.values_of(name, program.sites[name].value.shape, components) for name in declared}


def _by_row(program: Program, table: Table, site: str, entries: np.ndarray) -> np.ndarray | None:
    """(rows, entries), unless the model has summed over the rows."""
    if entries.ndim != len(batch_of(program.sites[site])):
        return None
    axes = table.axes[site]
    moved = np.moveaxis(entries, axes, range(len(axes)))
    moved = moved.reshape(math.prod(moved.shape[: len(axes)]), -1)
    return np.pad(moved, [(0, 1), (0, 0)])[table.site_rows[site]] if site in table.site_rows else moved


def _drawn(rng: np.random.Generator, logits: np.ndarray) -> np.ndarray:
    return (np.nan_to_num(logits, nan=-np.inf) + rng.gumbel(size=logits.shape)).argmax(1)


def _rounded(rng: np.random.Generator, program: Program, values: HostArrays) -> HostArrays:
    real = {name: values[name] for name in program.unknowns if name not in program.discrete_params}
    return {name: np.asarray(value * (1 + 1e-14 * rng.normal(size=np.shape(value)))) for name, value in real.items()}


@np.errstate(all="ignore")
def _at_choices(program: Program, table: Table, site: str, pieces: np.ndarray, components: np.ndarray) -> np.ndarray:
    """A site's log density in each row, with the assignment of its own mixture distribution summed out."""
    own = pieces[:, [piece.site == site for piece in table.pieces]].sum(1)
    hidden = program.sites[site].hidden
    if hidden is None or hidden.name not in table.choices:
        return own[np.arange(len(own)), components]
    agrees = np.ones(own.shape, bool)
    for values in (values.ravel() for name, values in table.choices.items() if name != hidden.name):
        agrees &= values == values[components, None]
    return logsumexp(np.where(agrees, own, -np.inf), 1)


def _is_idle(table: Table, site: str, ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """A masked assignment on which nothing depends counts for nothing, so here its choices share a density of 1."""
    if site in table.columns:  # It is hidden, and was given a value.
        return (table.weights == 0) | (~theirs.any(1) & (table.columns[site].dtype.kind != "f"))
    if site not in table.choices:
        return np.zeros(len(ours), bool)
    shared = np.isclose(ours, -table.weights * math.log(len(np.unique(table.choices[site]))))
    return (table.weights == 0) | (shared & ~theirs.any(1))


@np.errstate(all="ignore")
def _gap(ours: np.ndarray, theirs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Between the sums over the last axis. Two densities that are zero or undefined agree."""
    first, second = ours.sum(1), theirs.sum(1)
    agree = ~((first > -1e300) | (second > -1e300)) | (first == second)
    size = np.abs(np.nan_to_num(np.hstack([ours, theirs]), posinf=0, neginf=0)).sum(1)
    return np.where(agree, 0.0, np.nan_to_num(np.abs(first - second), nan=np.inf, posinf=np.inf)), 1 + size


def _recorded(density: Density, values: Arrays, shards: list[Shard]) -> tuple[list[Array], list[Array]]:
    tables = zip(density.tables, shards, strict=True)
    return density.priors(values), [shard.map(functools.partial(table.by_piece, values)) for table, shard in tables]


_recorded_cold, _recorded_hot = jit_cold(_recorded), jit_hot(_recorded)
