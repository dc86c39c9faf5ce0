"""Tie the program to the user's own function: choose the rows to compare, and refuse a fit where the two differ."""

import contextlib
import functools
from dataclasses import replace

import numpy as np

from ppl_em.backend import HostArrays, memory
from ppl_em.checks.row_comparison import Discrepancies, ProgramDensities, RowComparison, assignments
from ppl_em.checks.stock import Stock
from ppl_em.errors import UnsupportedModel, quoted, warn
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.tracing.arguments import Call
from ppl_em.tracing.failures import translating

_ARRAYS_AT_ONCE = 6  # A comparison is taken to hold this many of its largest arrays in memory at once.
_CELLS = 2**20  # About how many numbers the density should compute on the rows that are chosen from a table.
_LARGE_CELLS = 64 * _CELLS  # A comparison that holds this many numbers is worth optimized code.
_LEAST_ROWS = 256  # The least number of rows that is asked of a table, however wide it is.
_MOST_ROWS = 4096  # The most rows that are asked of a table, however narrow it is.


class Witness:
    """Confirms that a program's log density is the one that NumPyro gives when the model is called again.

    With `with_priors` false the priors are not this call's, as after an update, and only the rows are compared.

    Attributes:
        rows: For each table, the rows that it looks at: all, or if they are many, a spread of them and the extremes.
    """

    def __init__(self, program: Program, with_priors: bool = True) -> None:
        self.program = program
        self._prior_sites = [piece.site for piece in program.priors] if with_priors else []
        self._row_sites = [piece.site for table in program.tables for piece in table.all_pieces]
        self.rows = chosen_rows(program)
        self._is_whole = all(len(rows) == table.num_rows for rows, table in zip(self.rows, program.tables, strict=True))
        self._is_conditioned = not all(table.structure.hides_only_assignments for table in program.tables)
        is_rearranged = any(table.site_rows for table in program.tables)
        # This says whether the model may be called again on only the witness's rows of its arguments.
        self._can_cut = not (self._is_whole or self._is_conditioned or is_rearranged)

    def prepare(self, values: HostArrays) -> None:
        """Compile and trace what a first comparison needs, while other threads have work of their own."""
        if self.program.cells_per_pass > _CELLS:  # On fewer cells the density is not compiled.
            self.recorded(values)
        # Reading a cached property computes it.
        if self._can_cut:
            _ = self._stocks_of_some_rows
        elif self._is_whole:
            _ = self._stock_of_all_rows

    def recorded(self, values: HostArrays) -> ProgramDensities:
        """The program's own log densities on the witness's `rows`."""
        return self._comparison.recorded(values)

    def confirm(self, values: HostArrays, is_result: bool = False, recorded: ProgramDensities | None = None) -> None:
        """Raise `UnsupportedModel` if the program and NumPyro differ at these values, or a parameter is invalid.

        `is_result` says that the values are the fit's, and not a start's. If the witness's `rows` are only a sample,
        all the rows are compared only for a result, and only if the sample differs or cannot be used.
        A caller that has `recorded` these values may pass that, to save the work.
        """
        found = self._on_some_rows(values, recorded) if self._can_cut else None
        if found is None or found.differing:
            # Closed-over data, or a summary of the rows, also differ on some rows. Then only all of them can tell.
            self._can_cut = False
            found = self._on_all_rows(values, recorded) if self._is_whole or is_result else None
        if found is None:
            return
        if found.differing:
            raise self._refusal(found.differing)
        for site, demand in found.invalid:
            if is_result or "sum" in demand:  # A start may be out of range, but no step mends a sum.
                where = " at the optimum" if is_result else ""
                raise UnsupportedModel(
                    f"Site {site!r} has invalid parameters{where}: its {demand}, and the model"
                    " does not ensure that. Give them a prior or a link that does, such as a Dirichlet, softmax,"
                    " sigmoid or exp."
                )

    def _on_some_rows(self, values: HostArrays, recorded: ProgramDensities | None) -> Discrepancies | None:
        """Compare on the witness's `rows`, or return None if the model cannot be called on those."""
        stocks = self._stocks_of_some_rows
        if stocks is None:
            return None
        return self._comparison.discrepancies(values, recorded or self.recorded(values), stocks, self.program)

    def _on_all_rows(self, values: HostArrays, of_some_rows: ProgramDensities | None) -> Discrepancies | None:
        """Compare on all the rows, or warn and return None if that would not fit in memory."""
        stock = self._stock_of_all_rows
        program, hidden = self._conditioned
        can_reuse = self._is_whole and not self._is_conditioned
        comparison = self._comparison if can_reuse else RowComparison.of(program, hidden)
        own_cells = sum(table.num_rows * table.width for table in program.tables)
        size = _ARRAYS_AT_ONCE * (stock.largest + own_cells)
        if not memory.fits(size):
            warn(
                f"The fit of {quoted(list(self.program.unknowns))} could not be checked against the model: on all the"
                " rows that needs more memory than is free, and on some of them it differs or fails. Pass every array"
                " that has rows as an argument, and compute summaries of the data outside the model."
            )
            return None
        is_large = not self._is_whole and size >= _LARGE_CELLS
        recorded = of_some_rows if can_reuse and of_some_rows else comparison.recorded(values, is_large=is_large)
        found = comparison.discrepancies(values, recorded, [stock], program)
        if found.differing:  # JAX has the last word on a disagreement.
            return comparison.discrepancies(values, recorded, [stock], program, by_jax=True)
        return found

    @functools.cached_property
    def _conditioned(self) -> tuple[Program, HostArrays]:
        """The program as independent rows, given random values of all else that is hidden, and those values."""
        rng = np.random.default_rng(0)
        tables = []
        values: HostArrays = {}
        for table in self.program.tables:
            plain, hidden = table.structure.conditioned(self.program, rng)
            tables += plain
            values |= hidden
        return replace(self.program, tables=tuple(tables)), values

    @functools.cached_property
    def _comparison(self) -> RowComparison:
        """The comparison on the witness's `rows`. It is made late, so that it compiles beside the fit's own code."""
        return RowComparison.of(self.program.of_rows(self.rows))

    @functools.cached_property
    def _stock_of_all_rows(self) -> Stock:
        conditioned, _ = self._conditioned
        return self._stock(self.program.call, conditioned.tables, self._prior_sites + self._row_sites)

    @functools.cached_property
    def _stocks_of_some_rows(self) -> list[Stock] | None:
        """NumPyro's log densities on the witness's `rows`, or None if the model cannot be called on those.

        The priors come from a call on all the rows, as they may use their summaries.
        """
        program = self.program
        stocks = []
        if cuts := _cuts(program, self.rows):
            with contextlib.suppress(Exception):  # The model was not written for other rows.
                stocks = [self._stock(program.call.with_rows(cuts), self._comparison.tables, self._row_sites)]
        if stocks and self._prior_sites:
            stocks.append(self._stock(program.call, program.tables, self._prior_sites))
        return stocks or None

    def _stock(self, call: Call, tables: tuple[Table, ...], wanted: list[str]) -> Stock:
        program, hidden = self._conditioned
        examples = {name: np.zeros(site.value.shape, site.value.dtype) for name, site in program.unknowns.items()}
        examples |= hidden
        for table, whole in zip(tables, program.tables, strict=True):
            examples |= assignments(program, whole, np.zeros(table.num_rows, int))
        with translating(call, {}):
            return Stock(call, examples, wanted)

    def _refusal(self, sites: list[str]) -> UnsupportedModel:
        name = min(self.program.call.hidden_and_used, default=None)
        if name is not None:
            return UnsupportedModel(
                f"Site {quoted(sites)} uses the values of {name.removesuffix('_unobserved')!r} that obs_mask hides."
                " Each is then a latent of its row, which cannot be summed out. Mask those rows of that site too, write"
                " a series as a hidden state with a little noise on top, or use NumPyro's NUTS or SVI."
            )
        return UnsupportedModel(
            f"The log density of {quoted(sites)}, as it was read here, is not what NumPyro gives when the model is"
            " called again, so no fit is given. If the model draws random numbers of its own or keeps a state, pass"
            " those as arguments. Otherwise spell that site another way, or use NumPyro's NUTS or SVI."
        )


def log_joints(program: Program, values: HostArrays) -> list[np.ndarray]:
    """Each table's log joints, as (rows, components). On a fit's `chosen_rows`, this compiles nothing new."""
    return RowComparison.of(program).recorded(values).log_joints()


def chosen_rows(program: Program) -> list[np.ndarray]:
    """For each table, the rows that the witness looks at.

    A model's arguments can be cut only along their first axis, and those of one length only together.
    """
    kept: dict[int, np.ndarray] = {}
    own = {table: table.structure.witnessed_rows(_CELLS) for table in program.tables}
    for table in program.tables:
        if own[table] is not None:
            continue
        length = _length(table)
        rows = _positions_on_first_axis(table)
        kept[length] = np.union1d(kept.get(length, rows), rows)

    def of_table(table: Table) -> np.ndarray:
        if (rows := own[table]) is not None:
            return rows
        rows_per_position = table.num_rows // _length(table)
        first_rows = kept[_length(table)] * rows_per_position
        return (first_rows[:, None] + np.arange(rows_per_position)).ravel()

    return list(map(of_table, program.tables))


def _positions_on_first_axis(table: Table) -> np.ndarray:
    """The positions to keep on the first axis of a table's rows. They are all kept unless there are many."""
    length = _length(table)
    widest_column = max([1, *(column[0].size for column in table.columns.values())])
    num_rows = int(np.clip(_CELLS // (table.width + widest_column**2), _LEAST_ROWS, _MOST_ROWS))
    count = num_rows * length // table.num_rows + 2
    if length <= 4 * count:  # A cut would save too little.
        return np.arange(length)
    return table.telling_rows(count) * length // table.num_rows


def _length(table: Table) -> int:
    """The length of the first axis of a table's rows."""
    return table.sizes[0] if table.sizes else 1


def _cuts(program: Program, chosen: list[np.ndarray]) -> dict[int, np.ndarray]:
    """For each length of the arguments' first axis, the positions to keep."""
    cuts = {}
    for table, rows in zip(program.tables, chosen, strict=True):
        if len(rows) < table.num_rows:
            length = table.sizes[0]
            cuts[length] = np.unique(rows // (table.num_rows // length))
    return cuts
