"""Rows that a fit simulates: new ones, or a bounded number to set beside the observed ones."""

from dataclasses import replace

import numpy as np

from ppl_em.backend import HostArrays, in_float64, memory, num_draws
from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.posterior.approximations import repeated
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.program.simulation import replicate
from ppl_em.reading.other_rows import on_other_rows
from ppl_em.results.clusters import Clusters

_REPLICATES = 20
_MAX_CELLS = 4_000_000
_MAX_FEATURES = 6


def observed_and_replicated(program: Program, clusters: Clusters, draws: HostArrays) -> tuple[HostArrays, HostArrays]:
    """By feature, as (rows,) and (1, replicates, rows). Cells that were missing are left out of both."""
    width = clusters.values.shape[1]
    # A multivariate Normal holds a matrix for each row while it is sampled.
    per_row = max(width, *(each[0].size // len(clusters.shares) for each in draws.values()))
    thinning = 1 + len(clusters.rows) * per_row // _MAX_CELLS
    rows, observed = clusters.rows[::thinning], clusters.values[::thinning]
    chosen = np.linspace(0, num_draws(draws) - 1, _REPLICATES).astype(int)
    replicated = _simulated(program, clusters, rows, {name: each[chosen] for name, each in draws.items()})
    replicated = np.where(np.isnan(observed), np.nan, replicated)
    telling = sorted(clusters.telling[:_MAX_FEATURES])
    columns = {clusters.names[j]: (observed[:, j], replicated[..., j]) for j in telling}
    if clusters.is_discrete and width > 2:  # Single features say nothing of how they go together.
        totals = np.nansum(observed, -1), np.nansum(replicated, -1)
        columns = {"total of a row": totals} | dict(list(columns.items())[:2])
    kind = int if clusters.is_discrete else float
    kept = {name: (a[~np.isnan(a)], b[:, ~np.isnan(a)][None]) for name, (a, b) in columns.items()}
    kept = {name: pair for name, pair in kept.items() if len(np.unique(pair[0])) > 1}
    return {n: a.astype(kind) for n, (a, _) in kept.items()}, {n: b.astype(kind) for n, (_, b) in kept.items()}


@in_float64
def new_rows(
    program: Program, params: HostArrays, count: int, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """(rows, features) drawn at the covariates of random fitted rows, and the component of each."""
    table = program.tables[program.main]
    program.require_independent_rows("sample", "Sample whole sequences with numpyro.infer.Predictive.")
    if table.members:
        raise UnsupportedModel(
            f"The rows of {quoted(program.observed)} come in groups. Sample them with numpyro.infer.Predictive."
        )
    if not table.data:
        raise UnsupportedModel(f"{quoted(program.observed)} are factors, which cannot be sampled. Observe a site.")
    rows = rng.choice(table.num_rows, max(count, 2), p=table.weights / table.weights.sum())
    draws = np.arange(len(rows))  # Each row needs a draw of its own, unless the model can be run on these rows.
    if cut := _cut(program, rows):
        program, table, rows, draws = cut, cut.tables[program.main], draws, 0 * draws
    memory.require(4 * (draws[-1] + 1) * table.num_rows * table.width, f"Sampling {count:,} rows", "Ask for fewer.")
    declared = [name for name in table.choices if name in program.sites]
    sites = replicate(program, repeated(params, draws[-1] + 1), rng, declared)
    found = {name: table.by_row(name, values)[draws, rows] for name, values in sites.items() if name in table.axes}
    if declared:
        agrees = np.all([found[name] == table.choices[name].ravel() for name in declared], 0)
        shares = table.reported(agrees)
    else:  # A mixture distribution keeps its choice to itself, but given the value that is as good as a new one.
        part = table.of_rows(rows)
        columns = {c: found[name].reshape(part.columns[c].shape) for name, c in part.data.items()}
        scorer = Scorer(replace(program, tables=(part.with_rows(columns=part.columns | columns),)))
        shares = scorer.score(0, params)[:, 1:] + rng.gumbel(size=(len(rows), table.num_components))
    return np.hstack([found[name] for name in table.data])[:count], shares.argmax(1)[:count]


def _simulated(program: Program, clusters: Clusters, rows: np.ndarray, draws: HostArrays) -> np.ndarray:
    """(draws, rows, features). The model is run on those rows alone, if its arguments can be cut to them."""
    table, names = program.tables[program.main].levels[clusters.level], clusters.sites
    can_cut = not (program.tables[program.main].members or clusters.in_time or program.call.integration.named)
    if can_cut and not np.array_equal(rows, np.arange(table.num_rows)) and (cut := _cut(program, rows)):
        program, table, rows = cut, cut.tables[program.main], np.arange(len(rows))
    rng, found = np.random.default_rng(0), []
    for each in np.array_split(np.arange(num_draws(draws)), num_draws(draws) if table.num_rows > 50_000 else 1):
        sites = replicate(program, {name: draw[each] for name, draw in draws.items()}, rng)
        found.append(np.concatenate([table.by_row(name, sites[name])[:, rows] for name in names], -1))
    return np.concatenate(found).astype(float)


def _cut(program: Program, rows: np.ndarray) -> Program | None:
    try:
        cut = on_other_rows(program, program.call.with_rows({program.tables[program.main].num_rows: rows}))
    except (DataError, UnsupportedModel):
        return None
    return cut if [table.num_rows for table in cut.tables[program.main :]][:1] == [len(rows)] else None
