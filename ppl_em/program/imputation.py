"""Missing cells at their conditional means, with the assignment and the parameters averaged over."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import UnsupportedModel, warn
from ppl_em.graph.evaluating import on_rows
from ppl_em.graph.nodes import Node, fold
from ppl_em.program.program import Program
from ppl_em.program.tables import Table
from ppl_em.tracing.sites import Site, observed_value
from ppl_em.tracing.supports import is_circular


class DataSite(NamedTuple):
    """An observed site that holds data, with its table and the index of its level in that table."""

    site: Site
    table: Table
    level_index: int


def impute(program: Program, draws: HostArrays) -> HostArrays:
    """Each observed site, with its missing cells filled in."""
    program.require_all_rows("impute")
    sites = data_sites(program)
    _warn_of_padding(program)
    return {name: _filled(table, level_index, site, draws) for name, (site, table, level_index) in sites.items()}


def data_sites(program: Program) -> dict[str, DataSite]:
    """The observed sites other than known labels, in the model's order and under the names that the user gave."""
    found = {}
    for table, level_index, level in program.levels:
        for name in level.data.keys() - level.label_sites.keys():
            stem = name.removesuffix("_observed")  # NumPyro adds this suffix to a site with an `obs_mask`.
            users_name = stem if stem in program.sites else name
            found[users_name] = DataSite(program.sites[name], table, level_index)
    return {name: found[name] for name in program.sites if name in found}


def idle_entries(program: Program, table: Table) -> Iterator[tuple[str, np.ndarray]]:
    """For each assignment, the entries that the model leaves out and on which nothing seen depends, as in padding.

    The density is flat in them, so the posterior says nothing of them.
    """
    for level in table.levels:
        for name in level.choices:
            site = program.sites.get(name)
            if site is None:
                continue
            is_idle = np.zeros(site.value.shape, bool)
            if site.held is not None:
                is_idle |= fold(site.held)
            # Outside a loop, no piece says where the unknown half of a site with an `obs_mask` is used.
            is_tracked = site.scan or not name.endswith("_unobserved")
            if is_tracked and site.seen is not None and not site.seen.sources:
                is_used = level.in_order_and_shape_of(name, site.value.shape, _is_used_though_masked(level, name))
                is_idle |= ~fold(site.seen) & ~is_used
            yield name, is_idle


def _is_used_though_masked(level: Table, assignment: str) -> np.ndarray:
    """The rows where some density uses a masked assignment. The reader gave them a correction, as a piece."""
    is_used = np.zeros(level.num_rows, bool)
    for piece in level.pieces:
        if (piece.site, piece.label) != (assignment, "mask"):
            continue
        if not piece.log_prob.sources <= {*level.columns, *level.choices}:  # It depends on the levels above.
            return np.ones(level.num_rows, bool)
        columns = {name: level.columns[name] for name in piece.log_prob.sources & level.columns.keys()}
        corrections = on_rows(piece.log_prob, {}, level.choices, columns, level.num_rows)
        is_used |= (corrections > 0).any(0).reshape(level.num_rows)
    return is_used


def _warn_of_padding(program: Program) -> None:
    """Warn of idle assignments in chains and groups, as only independent rows can be given their priors back."""
    for table in program.tables:
        if table.structure.hides_only_assignments or not table.num_missing:
            continue
        for name, is_idle in idle_entries(program, table):
            if is_idle.any():
                warn(
                    f"Site {name!r} is masked in some rows, as padding is, and impute weighs its values equally there."
                    " To predict those rows, leave it unmasked, or average the draws of sample_missing.",
                    UserWarning,
                )


def _filled(table: Table, level_index: int, site: Site, draws: HostArrays) -> np.ndarray:
    """The values of a site that is observed in one of the table's levels, with its missing cells filled in."""
    level = table.levels[level_index]
    values = np.array(observed_value(site), float)
    if site.name not in level.cells:
        return values
    is_seen = level.in_order_and_shape_of(site.name, values.shape, level.cells[site.name])
    if is_seen.all():
        return values
    if site.name not in level.means or is_circular(site.support):
        raise _refusal(site.name)
    is_incomplete = np.any(~level.cells[site.name], axis=1).reshape(-1)
    by_row = _means(table, level_index, level.means[site.name], is_incomplete, draws)
    means = level.in_order_and_shape_of(site.name, values.shape, by_row)
    if not np.isfinite(means[~is_seen]).all():
        raise _refusal(site.name)
    return np.where(is_seen, values, means)


def _means(table: Table, level_index: int, mean: Node, is_wanted: np.ndarray, draws: HostArrays) -> np.ndarray:
    """The posterior mean in each row of a level. Rows that are not wanted may be left at 0."""
    if not table.structure.hides_only_assignments:
        return table.structure.scorer().mean_of(level_index, mean, draws)
    found = np.zeros((table.num_rows, *mean.shape))
    wanted = _with_idle_priors(table.of_rows(np.flatnonzero(is_wanted)))
    found[is_wanted] = wanted.structure.scorer().mean_of(0, mean, draws)
    return found


def _with_idle_priors(table: Table) -> Table:
    """Unmask each assignment in the rows where nothing seen uses it, so that its prior weighs the means there."""
    columns = dict(table.columns)
    tracked = {piece.site for piece in table.pieces if piece.label == "mask"}  # No piece says where the rest are used.
    for assignment in tracked & table.masks.keys():
        mask = table.masks[assignment]
        is_idle = ~_is_used_though_masked(table, assignment)
        columns[mask] = columns[mask] | np.expand_dims(is_idle, tuple(range(1, columns[mask].ndim)))
    return table.with_rows(columns=columns)


def _refusal(site: str) -> UnsupportedModel:
    return UnsupportedModel(
        f"The missing cells of site {site!r} have no conditional mean that can be computed, as its distribution has"
        " no mean, is on a circle, or its covariates are missing too."
        " Draw them with fit.sample_missing, and summarize the draws."
    )
