"""Rows that a fit simulates: new ones, or a bounded number to set beside the observed ones."""

from dataclasses import replace

import numpy as np

from ppl_em.backend import HostArrays, in_float64, memory, num_draws
from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.posterior.approximations import Approximation, repeated
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.program.simulation import replicate
from ppl_em.reading.other_rows import on_other_rows
from ppl_em.results.bands import joint_draws
from ppl_em.results.clusters import Clusters
from ppl_em.results.quantities import data_of, observed_quantities

_REPLICATES = 20  # Simulated data sets in a predictive check.
_MAX_CELLS = 4_000_000  # In rows x the numbers that each holds while it is sampled. Beyond this, rows are thinned.
_MAX_FEATURES = 6  # The most features in a predictive check.
_MAX_POOLED_CELLS = 4000  # The most cells of a whole site in a predictive check.
_MAX_ROWS_AT_ONCE = 50_000  # A table with more rows is simulated one draw at a time.


def observed_and_replicated(program: Program, clusters: Clusters, draws: HostArrays) -> tuple[HostArrays, HostArrays]:
    """Return each feature's observed values (rows,) and its replicated ones (1, replicates, rows).

    Cells that were missing are left out of both, and so is a feature whose observed values are all equal.
    """
    width = clusters.values.shape[1]
    # A multivariate Normal holds a matrix for each row while it is sampled.
    per_row = max(width, *(each[0].size // len(clusters.shares) for each in draws.values()))
    thinning = 1 + len(clusters.rows) * per_row // _MAX_CELLS
    rows = clusters.rows[::thinning]
    observed = clusters.values[::thinning]
    chosen = np.linspace(0, num_draws(draws) - 1, _REPLICATES).astype(int)
    replicated = _simulated(program, clusters, rows, {name: each[chosen] for name, each in draws.items()})
    replicated = np.where(np.isnan(observed), np.nan, replicated)
    features = sorted(clusters.telling[:_MAX_FEATURES])
    columns = {clusters.names[j]: (observed[:, j], replicated[..., j]) for j in features}
    if clusters.are_discrete.all() and width > 2:  # Single features say nothing of how they go together.
        totals = np.nansum(observed, -1), np.nansum(replicated, -1)
        first_two = dict(list(columns.items())[:2])
        columns = {"total of a row": totals} | first_two
    return _seen_and_varying(columns, int if clusters.are_discrete.all() else float)


def whole_and_replicated(approximation: Approximation) -> tuple[HostArrays, HostArrays]:
    """As `observed_and_replicated`, for effects that are integrated out together. Each site's cells are pooled."""
    program = approximation.program
    quantities = observed_quantities(program)[:_MAX_FEATURES]
    if not quantities:
        return {}, {}
    draws = joint_draws(approximation, _REPLICATES)
    simulated = replicate(program, draws, np.random.default_rng(0))
    by_draw = [{name: each[number] for name, each in simulated.items()} for number in range(num_draws(draws))]
    columns = {}
    for quantity in quantities:
        observed = data_of(quantity).ravel()
        replicated = np.stack([quantity.arranged(sites).ravel() for sites in by_draw])
        kept = np.random.default_rng(0).permutation(len(observed))[:_MAX_POOLED_CELLS]
        columns[quantity.name] = observed[kept], replicated[:, kept]
    is_discrete = all(quantity.sites[0].support.is_discrete for quantity in quantities)
    return _seen_and_varying(columns, int if is_discrete else float)


def _seen_and_varying(columns: dict[str, tuple[np.ndarray, np.ndarray]], kind: type) -> tuple[HostArrays, HostArrays]:
    """Part each column's observed values from its replicated ones, without missing cells or constant columns."""
    kept_observed: HostArrays = {}
    kept_replicated: HostArrays = {}
    for name, (values, replicates) in columns.items():
        seen = ~np.isnan(values)
        if len(np.unique(values[seen])) > 1:
            kept_observed[name] = values[seen].astype(kind)
            kept_replicated[name] = replicates[:, seen][None].astype(kind)
    return kept_observed, kept_replicated


@in_float64
def new_rows(
    program: Program, params: HostArrays, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(rows, features) drawn at the covariates of random fitted rows, and the component of each."""
    table = program.tables[program.main]
    program.require_independent_rows("sample", "Sample whole sequences with numpyro.infer.Predictive.")
    if program.is_scored_at_params:
        raise UnsupportedModel(
            f"A row of {quoted(program.observed)} has no one component. Sample rows with numpyro.infer.Predictive."
        )
    if table.members:
        raise UnsupportedModel(
            f"The rows of {quoted(program.observed)} come in groups. Sample them with numpyro.infer.Predictive."
        )
    if not table.data:
        raise UnsupportedModel(f"{quoted(program.observed)} are factors, which cannot be sampled. Observe a site.")
    rows = rng.choice(table.num_rows, max(count, 2), p=table.weights / table.weights.sum())
    draw_of_row = np.arange(len(rows))  # Each row needs a draw of its own, unless the model can be run on these rows.
    if cut := _cut(program, rows):
        table = cut.tables[program.main]
        program = cut
        rows = np.arange(len(rows))
        draw_of_row = np.zeros_like(rows)
    num_replicates = draw_of_row[-1] + 1
    memory.require(4 * num_replicates * table.num_rows * table.width, f"Sampling {count:,} rows", "Ask for fewer.")
    declared = [name for name in table.choices if name in program.sites]
    sites = replicate(program, repeated(params, num_replicates), rng, declared)
    found = {name: table.by_row(name, each)[draw_of_row, rows] for name, each in sites.items() if name in table.axes}
    if declared:
        agrees = np.all([found[name] == table.choices[name].ravel() for name in declared], 0)
        scores = table.reported(agrees)
    else:
        # A mixture distribution does not reveal its component, so one is drawn given the value, by the Gumbel maximum.
        part = table.of_rows(rows)
        columns = {column: found[name].reshape(part.columns[column].shape) for name, column in part.data.items()}
        simulated = part.with_rows(columns=part.columns | columns)
        log_marginals = Scorer(replace(program, tables=(simulated,))).score(0, params)[:, 1:]
        scores = log_marginals + rng.gumbel(size=(len(rows), table.num_components))
    values = np.hstack([found[name] for name in table.data])
    return values[:count], scores.argmax(1)[:count]


def _simulated(program: Program, clusters: Clusters, rows: np.ndarray, draws: HostArrays) -> np.ndarray:
    """(draws, rows, features). The model is run on those rows alone, if its arguments can be cut to them."""
    table = program.tables[program.main].levels[clusters.level]
    can_cut = not (program.tables[program.main].members or clusters.in_time or program.call.integration.named)
    should_cut = can_cut and not np.array_equal(rows, np.arange(table.num_rows))
    if should_cut and (cut := _cut(program, rows)):
        table = cut.tables[program.main]
        program = cut
        rows = np.arange(len(rows))
    rng = np.random.default_rng(0)
    num_batches = num_draws(draws) if table.num_rows > _MAX_ROWS_AT_ONCE else 1
    found = []
    for batch in np.array_split(np.arange(num_draws(draws)), num_batches):
        sites = replicate(program, {name: each[batch] for name, each in draws.items()}, rng)
        found.append(np.concatenate([table.by_row(name, sites[name])[:, rows] for name in clusters.sites], -1))
    return np.concatenate(found).astype(float)


def _cut(program: Program, rows: np.ndarray) -> Program | None:
    """Return the program on these rows of its main table, or None if its arguments cannot be cut to them."""
    try:
        num_rows = program.tables[program.main].num_rows
        cut = on_other_rows(program, program.call.with_rows({num_rows: rows}))
    except (DataError, UnsupportedModel):
        return None
    has_those_rows = program.main < len(cut.tables) and cut.tables[program.main].num_rows == len(rows)
    return cut if has_those_rows else None
