"""Missing cells at their conditional means, with the assignment and the parameters averaged over."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, jit_hot, num_draws
from ppl_em.errors import UnsupportedModel
from ppl_em.graph.nodes import Function
from ppl_em.program.coordinates import is_circular
from ppl_em.program.density import ChainDensity, RowDensity
from ppl_em.program.hidden_values import Asker
from ppl_em.program.program import Program
from ppl_em.program.scoring import Scorer
from ppl_em.program.tables import Table
from ppl_em.rows.shards import Shard, Tile
from ppl_em.structures.chains.lanes import by_row
from ppl_em.structures.chains.structure import ChainTable
from ppl_em.tracing.sites import observed_value

_MAX_DRAWS = 500


def impute(program: Program, draws: HostArrays) -> HostArrays:
    program.require_all_rows("impute")
    found = {}
    for whole, number, table in program.levels:
        for name in (name for name in table.data if name not in table.label_sites):
            values = np.array(observed_value(program.sites[name]), float)
            if isinstance(table, ChainTable):
                values = _along_a_chain(program, table, name, values, draws)
            elif name in (own := table.in_order_of(name)).cells and not own.cells[name].all():
                view, unseen = np.moveaxis(values, own.axes[name], range(len(own.sizes))), ~own.cells[name]
                means = _means(program, whole if whole.is_nested else own, number, name, draws)
                view[unseen.reshape(view.shape)] = means[unseen[unseen.any(1)]]
            stem = name.removesuffix("_observed")  # As the user named a site with an `obs_mask`.
            found[stem if stem in program.sites else name] = values
    return found


def _means(program: Program, whole: Table, number: int, site: str, draws: HostArrays) -> np.ndarray:
    """(incomplete rows, cells), of one of a table's levels."""
    table = whole.levels[number].in_order_of(site)
    if site not in table.means or is_circular(program.sites[site].support):
        raise _refusal(site)
    incomplete = np.flatnonzero(~table.cells[site].all(1))
    if whole.is_nested:
        means = Asker(whole, number, table.means[site]).mean(draws).reshape(whole.levels[number].num_rows, -1)
        own = whole.levels[number].site_rows.get(site, np.arange(len(means)))
        means = means[np.argsort(own)[-table.num_rows :][incomplete]]
    else:
        means = _of_rows(replace(program, tables=(table.of_rows(incomplete),)), site, draws)
    if not np.isfinite(means[~table.cells[site][incomplete]]).all():
        raise _refusal(site)
    return means


def _refusal(site: str) -> UnsupportedModel:
    return UnsupportedModel(
        f"The missing cells of site {site!r} have no conditional mean that can be computed, as its distribution has"
        " no mean, is on a circle, or its covariates are missing too."
        " Draw them with numpyro.infer.Predictive and fit.get_samples."
    )


def _along_a_chain(program: Program, table: ChainTable, site: str, values: np.ndarray, draws: HostArrays) -> np.ndarray:
    """The site's `values`, with each missing cell at its mean given the whole sequence."""
    if site not in table.cells or (seen := table.in_shape_of(site, values.shape, table.cells[site])).all():
        return values
    if site not in table.means or is_circular(program.sites[site].support):
        raise _refusal(site)
    means = table.in_shape_of(site, values.shape, _of_rows(replace(program, tables=(table,)), site, draws))
    if not np.isfinite(means[~seen]).all():
        raise _refusal(site)
    return np.where(seen, values, means)


def _of_rows(program: Program, site: str, draws: HostArrays) -> np.ndarray:
    scorer, function = Scorer(program), Function.of(program.tables[0].means[site])
    shards, count, total = scorer.shards[0], min(num_draws(draws), _MAX_DRAWS), np.zeros(())
    for index in range(count):
        given = scorer.density.tables[0], function, {name: each[index, ...] for name, each in draws.items()}
        total = total + shards.map(_on_shard, *given)
    return total / count


@jit_hot
def _on_shard(density: RowDensity, mean: Function, values: Arrays, shard: Shard) -> Array:
    def averaged(tile: Tile, choices: Arrays, shares: Array) -> Array:
        def given(choice: Arrays) -> Array:
            return jax.vmap(lambda row: mean(values | choice | row).ravel(), -1, -1, axis_size=tile.size)(tile.columns)

        means = jax.vmap(given, axis_size=len(shares))(choices)
        return jnp.where(shares[:, None] > 0, shares[:, None] * means, 0.0).sum(0)

    def of_tile(tile: Tile) -> Array:
        if not isinstance(density, ChainDensity):
            return averaged(tile, density.choices, jnp.exp(density.inferred(values, tile).log_marginals()))
        chain, pairs = density.inferred(values, tile), density.moves.choices
        found = tile.lanes.map_rows(lambda t, m: averaged(t, pairs, chain.pairs(t, m, False)), chain.smoothed.messages)
        return by_row(found)

    return shard.map(of_tile)
