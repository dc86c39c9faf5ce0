"""Compare the program with the user's own function, site by site and row by row.

Each row gets a random value of its assignments, so nothing is enumerated on the user's side, and rows that are tied
together show it.
"""

import contextlib
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import logsumexp

from ppl_em.backend import Array, Arrays, HostArrays, jit_cold, jit_hot, memory, to_numpy
from ppl_em.errors import UnsupportedModel, quoted, warn
from ppl_em.inputs.arguments import Call
from ppl_em.program.chains import ChainTable
from ppl_em.program.density import Density, RowDensity, total
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.reading.grouping import batch_of
from ppl_em.rows.shards import Shard, Shards, Tile
from ppl_em.tracing.failures import translating
from ppl_em.witness.hidden_values import conditioned, is_conditioned
from ppl_em.witness.stock import Stock, Testimony

_TOLERANCE = 1e-7
_FLOAT32_TOLERANCE = 1e-4
_ARRAYS_AT_ONCE = 6
_CELLS = 2**20
_ROWS = 256, 4096
_STEPS = 64, 512  # Of a chain, which NumPy takes in turn.


class Recorded(NamedTuple):
    """The program's log densities."""

    priors: list[np.ndarray]  # For each piece.
    tables: list[Annotated[np.ndarray, "rows pieces components"]]  # For a chain, its pairs.
    of_rows: tuple[Table, ...]

    @np.errstate(invalid="ignore")
    def log_joints(self, is_hard: bool = False) -> list[np.ndarray]:
        """(rows, components) for each table."""
        return [table.filtered(each.sum(1), is_hard) for table, each in zip(self.of_rows, self.tables, strict=True)]


class _Verdict(NamedTuple):
    differing: list[str]
    invalid: list[tuple[str, str]]


class Witness:
    """With `with_priors` false the priors are not this call's, as after an update, and only the rows are compared.

    Attributes:
        rows: For each table, the rows that it looks at: all, or if they are many, a spread of them and the extremes.
    """

    def __init__(self, program: Program, with_priors: bool = True) -> None:
        self.program = program
        self._prior_sites = [piece.site for piece in program.priors] if with_priors else []
        self._row_sites = [piece.site for table in program.tables for piece in table.all_pieces]
        self.rows = chosen_rows(program)
        self._is_whole = all(len(rows) == table.num_rows for rows, table in zip(self.rows, program.tables, strict=True))
        self._is_nested = any(map(is_conditioned, program.tables))
        self._can_cut = not (self._is_whole or self._is_nested or any(table.site_rows for table in program.tables))

    def prepare(self, values: HostArrays) -> None:
        """Compile and trace what a first comparison needs, while other threads have work of their own."""
        self.recorded(values)
        _ = self._stocks_of_some_rows if self._can_cut else self._is_whole and self._stock_of_all_rows

    def recorded(self, values: HostArrays) -> Recorded:
        """On its `rows`."""
        return self._some.recorded(values, _recorded_cold)

    def confirm(self, values: HostArrays, is_result: bool = False) -> None:
        """Raises `UnsupportedModel` unless the two agree at these values."""
        verdict = self._on_some_rows(values) if self._can_cut else None
        if verdict is None or verdict.differing:
            # Closed-over data, or a summary of the rows, also differ on some rows. Then only all of them can tell.
            self._can_cut = False
            verdict = self._on_all_rows(values) if self._is_whole or is_result else None
        if verdict is None:
            return
        if verdict.differing:
            raise self._refusal(verdict.differing)
        for site, demand in verdict.invalid:
            if is_result or "sum" in demand:  # A start may be out of range, but no step mends a sum.
                raise UnsupportedModel(
                    f"Site {site!r} has invalid parameters{' at the optimum' * is_result}: its {demand}, and the model"
                    " does not ensure that. Give them a prior or a link that does, such as a Dirichlet, softmax,"
                    " sigmoid or exp."
                )

    def _on_some_rows(self, values: HostArrays) -> _Verdict | None:
        if (stocks := self._stocks_of_some_rows) is None:
            return None
        return self._some.verdict(values, self.recorded(values), stocks, self.program)

    def _on_all_rows(self, values: HostArrays) -> _Verdict | None:
        stock, (program, hidden) = self._stock_of_all_rows, self._conditioned
        hearing = self._some if self._is_whole and not self._is_nested else _Hearing.of(program, hidden)
        size = _ARRAYS_AT_ONCE * (stock.largest + sum(t.num_rows * t.width for t in program.tables))
        if not memory.fits(size):
            warn(
                f"The fit of {quoted(list(self.program.unknowns))} could not be checked against the model: on all the"
                " rows that needs more memory than is free, and on some of them it differs or fails. Pass every array"
                " that has rows as an argument, and compute summaries of the data outside the model."
            )
            return None
        recorded = hearing.recorded(values, _recorded_cold if self._is_whole or size < _CELLS * 64 else _recorded_hot)
        verdict = hearing.verdict(values, recorded, [stock], program)
        return hearing.verdict(values, recorded, [stock], program, by_jax=True) if verdict.differing else verdict

    @functools.cached_property
    def _conditioned(self) -> tuple[Program, HostArrays]:
        return conditioned(self.program)

    @functools.cached_property
    def _some(self) -> "_Hearing":
        """Late, so that it compiles beside the fit's own code."""
        return _Hearing.of(self.program.of_rows(self.rows))

    @functools.cached_property
    def _stock_of_all_rows(self) -> Stock:
        return self._stock(self.program.call, self._conditioned[0].tables, self._prior_sites + self._row_sites)

    @functools.cached_property
    def _stocks_of_some_rows(self) -> list[Stock] | None:
        """The priors come from a call on all the rows, as they may use their summaries."""
        program, stocks = self.program, []
        if cuts := _cuts(program, self.rows):
            with contextlib.suppress(Exception):  # The model was not written for other rows.
                stocks = [self._stock(program.call.with_rows(cuts), self._some.tables, self._row_sites)]
        if stocks and self._prior_sites:
            stocks.append(self._stock(program.call, program.tables, self._prior_sites))
        return stocks or None

    def _stock(self, call: Call, tables: tuple[Table, ...], wanted: list[str]) -> Stock:
        program, hidden = self._conditioned
        examples = {name: np.zeros(site.value.shape, site.value.dtype) for name, site in program.unknowns.items()}
        examples |= hidden
        for table, whole in zip(tables, program.tables, strict=True):
            examples |= _assignments(program, whole, np.zeros(table.num_rows, int))
        with translating(call, {}):
            return Stock(call, examples, wanted)

    def _refusal(self, sites: list[str]) -> UnsupportedModel:
        for name in self.program.call.hidden_and_used:
            return UnsupportedModel(
                f"Site {quoted(sites)} uses the values of {name.removesuffix('_unobserved')!r} that obs_mask hides."
                " Each is then a latent of its row, which cannot be summed out. Mask those rows of that site too, or"
                " use NumPyro's NUTS or SVI."
            )
        return UnsupportedModel(
            f"The log density of {quoted(sites)}, as it was read here, is not what NumPyro gives when the model is"
            " called again, so no fit is given. If the model draws random numbers of its own or keeps a state, pass"
            " those as arguments. Otherwise spell that site another way, or use NumPyro's NUTS or SVI."
        )


@dataclass(frozen=True, eq=False)
class _Hearing:
    """Some rows of each table, laid out for the program's own density."""

    tables: tuple[Table, ...]
    density: Density
    shards: list[Shards]
    hidden: HostArrays  # The values that their columns give to hidden sites.

    @classmethod
    def of(cls, program: Program, hidden: HostArrays | None = None) -> "_Hearing":
        plain = tuple(t.as_plain(t.pieces, t.pairs) if isinstance(t, ChainTable) else t for t in program.tables)
        shards = [table.laid_out(parallel=False) for table in plain]
        return cls(program.tables, Density.of(replace(program, tables=plain)), shards, hidden or {})

    def recorded(self, values: HostArrays, kernel: Callable[..., Any]) -> Recorded:
        priors, tables = to_numpy(kernel(self.density, values, [shards.parts[0] for shards in self.shards]))
        joined = [shards.joined([each]) for shards, each in zip(self.shards, tables, strict=True)]
        return Recorded(priors, joined, self.tables)

    def verdict(
        self, values: HostArrays, recorded: Recorded, stocks: list[Stock], program: Program, by_jax: bool = False
    ) -> _Verdict:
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
                given |= _assignments(program, table, components)
            testimony = hear(given)
            invalid = [key for key, flag in testimony.invalid.items() if flag] if invalid is None else invalid
            gaps = self._gaps(program, recorded, drawn, testimony)
            if any((gap > tolerance * size).any() for gap, size in gaps.values()):
                # An ill-conditioned density is known only as well as it withstands the rounding of its inputs.
                rounded = self._gaps(program, recorded, drawn, hear(given | _rounded(rng, program, values)))
                noise = {s: np.nan_to_num(np.abs(rounded[s][0] - gap), posinf=0) for s, (gap, _) in gaps.items()}
                differing |= {s for s, (gap, size) in gaps.items() if (gap > tolerance * size + noise[s].max()).any()}
        return _Verdict(sorted(differing), invalid or [])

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


def log_joints(program: Program, values: HostArrays) -> list[np.ndarray]:
    """(rows, components) for each table. On the `chosen_rows` of a fitted program, this compiles nothing new."""
    return _Hearing.of(program).recorded(values, _recorded_cold).log_joints()


def chosen_rows(program: Program) -> list[np.ndarray]:
    """A model's arguments can be cut only along their first axis, and those of one length only together."""
    kept: dict[int, np.ndarray] = {}
    for table in (table for table in program.tables if not isinstance(table, ChainTable)):
        length, size = _length(table), max([1, *(column[0].size for column in table.columns.values())])
        count = int(np.clip(_CELLS // (table.width + size**2), *_ROWS)) * length // table.num_rows + 2
        rows = np.arange(length) if length <= 4 * count else table.telling_rows(count) * length // table.num_rows
        kept[length] = np.union1d(kept.get(length, rows), rows)

    def of_table(table: Table) -> np.ndarray:
        if isinstance(table, ChainTable):
            count = int(np.clip(_CELLS // table.width, *_STEPS))
            is_short = table.num_rows <= 2 * count
            return np.arange(table.num_rows) if is_short else table.rows.with_following(table.telling_rows(count), 1)
        inner = table.num_rows // _length(table)
        return (kept[_length(table)][:, None] * inner + np.arange(inner)).ravel()

    return list(map(of_table, program.tables))


def _length(table: Table) -> int:
    return table.sizes[0] if table.sizes else 1


def _cuts(program: Program, chosen: list[np.ndarray]) -> dict[int, np.ndarray]:
    """For each length of the arguments' first axis, the positions to keep."""
    each = zip(program.tables, chosen, strict=True)
    return {t.sizes[0]: np.unique(rows // (t.num_rows // t.sizes[0])) for t, rows in each if len(rows) < t.num_rows}


def _assignments(program: Program, table: Table, components: np.ndarray) -> HostArrays:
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
    def of_tile(table: RowDensity, tile: Tile) -> Array:
        def of_row(choice: Arrays, row: Arrays) -> Array:
            return jnp.stack([total([each]) for each in table.summands[0](values | choice | row)])

        if table.level.members or table.level.integral:  # Its pieces cannot be told apart once they are summed out.
            return table(values, tile)[None]
        over_rows = jax.vmap(of_row, (None, -1), -1, axis_size=tile.size)
        return jax.vmap(over_rows, (0, None), 1, axis_size=table.num_components)(table.choices, tile.columns)

    tables = zip(density.tables, shards, strict=True)
    return density.priors(values), [shard.map(functools.partial(of_tile, table)) for table, shard in tables]


_recorded_cold, _recorded_hot = jit_cold(_recorded), jit_hot(_recorded)
