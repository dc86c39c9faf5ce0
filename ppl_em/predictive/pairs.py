"""Bivariate residuals: for each pair of categorical items, Pearson's X² of their table over its degrees of freedom."""

import functools
from typing import NamedTuple

import numpy as np

from ppl_em.backend import HostArrays, memory
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.predictive.cells import level_probabilities
from ppl_em.predictive.forward import Forward
from ppl_em.program.categories import num_levels
from ppl_em.program.imputation import DataSite, data_sites
from ppl_em.program.names import feature_names
from ppl_em.program.program import Program
from ppl_em.program.simulation import replicate
from ppl_em.program.tables import Table

_JOB = "bivariate_residuals"
_SIMULATED_CELLS = 2**26  # A table with no formula is averaged over about this many simulated answers.
_SIMULATIONS_RANGE = 200, 2000  # These are the fewest and the most data sets that those answers make up.
_LEAST_EXPECTED = 1e-9  # A level that is expected less often than this, and was never seen, is not one of its item's.


class Pairs(NamedTuple):
    """The items' names, and the residual of each pair as (items, items), with NaN where there is none."""

    names: list[str]
    residuals: np.ndarray


class _Items(NamedTuple):
    """The categorical sites of one level. An item is one cell of a row."""

    sites: list[DataSite]
    width: int  # The most levels that any of them has.

    @property
    def level(self) -> Table:
        return self.sites[0].table.levels[self.sites[0].level_index]

    @property
    def weights(self) -> np.ndarray:
        """The frequency of each row, times those of its owners."""
        top, *lower = self.sites[0].table.lineages[self.sites[0].level_index]
        weights = top.weights
        for table in lower:
            weights = weights[table.rows.owner] * table.weights
        return weights

    def answers(self, site: str) -> np.ndarray:
        """A site's answers as (rows, items), with -1 for none."""
        level = self.level
        values = level.columns[level.data[site]].reshape(level.num_rows, -1)
        is_seen = level.cells.get(site, True) & (level.own_rows(site) >= 0)[:, None]
        return np.where(is_seen, np.nan_to_num(values), -1).astype(int)


def bivariate_residuals(program: Program, params: HostArrays) -> Pairs:
    """Each pair's table is that of the rows which have both answers."""
    program.require_all_rows(_JOB)
    items = _items_of(program)
    by_site = {each.site.name: items.answers(each.site.name) for each in items.sites}
    names = [
        name for site, own in by_site.items() for name in feature_names(program, program.sites[site], own.shape[1])
    ]
    answers = np.hstack([*by_site.values()])
    size = len(names) * items.width
    memory.require(4 * size * (size + len(answers)), f"The tables of {len(names):,} items", "Fit fewer items.")

    observed = _tables(_indicators(answers, items.width), items.weights)
    wanted = {each.site.name: functools.partial(level_probabilities, num_levels(each.site)) for each in items.sites}
    forward = Forward(_JOB, program, params, items.sites[-1], wanted)
    if reused := forward.covariates & wanted.keys():
        raise UnsupportedModel(
            f"{_JOB} cannot predict {quoted(reused)}, as the model also takes it as a covariate. Use the value that"
            " numpyro.sample returns for it."
        )
    if forward.passed_on or forward.covariates or items.sites[0].table.structure.sequence_of_row is not None:
        expected = _by_simulation(program, params, items, answers >= 0)
    else:
        expected = _by_formula(forward, items, answers >= 0)
    return Pairs(names, _pearson(observed, expected))


def _items_of(program: Program) -> _Items:
    """The categorical sites of the level that has the most items."""
    by_level: dict[tuple[int, int], list[DataSite]] = {}
    for each in data_sites(program).values():
        if num_levels(each.site) and program.keeps_rows:
            by_level.setdefault((id(each.table), each.level_index), []).append(each)

    def count(sites: list[DataSite]) -> int:
        level = sites[0].table.levels[sites[0].level_index]
        return sum(level.columns[level.data[each.site.name]][0].size for each in sites)

    sites = max(by_level.values(), key=count, default=[])
    if not sites or count(sites) < 2:
        raise UnsupportedModel(
            f"{_JOB} needs at least two Bernoulli or Categorical items in each row, and {quoted(program.observed)} has"
            " fewer. Observe a row's answers together, with `.to_event(1)` or as several sites, or use residuals."
        )
    return _Items(sites, max(num_levels(each.site) for each in sites))


def _indicators(answers: np.ndarray, width: int) -> np.ndarray:
    return 1.0 * (answers[..., None] == np.arange(width))


def _tables(probabilities: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Every pair's table, as (items, levels, items, levels), from probabilities as (rows, items, levels)."""
    flat = probabilities.reshape(len(probabilities), -1)
    return ((flat.T * weights) @ flat).reshape(2 * probabilities.shape[1:])


def _by_formula(forward: Forward, items: _Items, is_seen: np.ndarray) -> np.ndarray:
    """Given a row's hidden values its items are independent, so a pair's table is an average of products."""
    noise, log_weights = forward.nodes
    node_weights = np.exp(log_weights) / np.exp(log_weights).sum()
    expected = np.zeros(())
    for scenario in forward.scenarios:
        for node_weight, run in zip(node_weights, forward.described(scenario, noise), strict=True):
            padded = [np.pad(each, [(0, items.width - len(each)), (0, 0), (0, 0)]) for each in run.cells.values()]
            probabilities = np.where(is_seen[..., None], np.moveaxis(np.concatenate(padded, -1), 0, -1), 0.0)
            expected = expected + _tables(probabilities, node_weight * np.exp(run.log_weights) * items.weights)
    return expected


def _by_simulation(program: Program, params: HostArrays, items: _Items, is_seen: np.ndarray) -> np.ndarray:
    count = int(np.clip(_SIMULATED_CELLS // is_seen.size, *_SIMULATIONS_RANGE))
    memory.require(2 * count * is_seen.size, f"Simulating {count:,} data sets for {_JOB}", "Fit fewer rows.")
    draws = {name: np.broadcast_to(value, (count, *value.shape)) for name, value in params.items()}
    simulated = replicate(program, draws, np.random.default_rng(0))
    answers = np.concatenate(
        [items.level.by_row(each.site.name, simulated[each.site.name]) for each in items.sites], -1
    )
    tables = (_tables(_indicators(np.where(is_seen, each, -1), items.width), items.weights) for each in answers)
    return sum(tables, np.zeros(())) / count


@np.errstate(divide="ignore", invalid="ignore")
def _pearson(observed: np.ndarray, expected: np.ndarray) -> np.ndarray:
    is_counted = (expected > _LEAST_EXPECTED) | (observed > 0)
    statistics = np.where(is_counted, (observed - expected) ** 2 / expected, 0.0).sum((1, 3))
    num_used = is_counted.any(3).sum(1)  # For each pair, the levels of its first item.
    degrees = np.maximum(num_used - 1, 0) * np.maximum(num_used.T - 1, 0)
    np.fill_diagonal(degrees, 0)
    return np.where(degrees > 0, statistics / degrees, np.nan)
