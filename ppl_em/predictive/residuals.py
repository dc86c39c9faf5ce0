"""Quantile residuals (Dunn and Smyth, 1996), with a count at the midpoint of its step in place of a random point."""

from collections.abc import Iterator

import numpy as np
from scipy.special import log_ndtr, ndtri_exp

from ppl_em.backend import HostArrays
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.predictive.cells import LOWER, MEAN, SD, UPPER, tails
from ppl_em.predictive.forward import Forward
from ppl_em.predictive.innovations import innovations
from ppl_em.program.imputation import DataSite, data_sites
from ppl_em.program.missing_draws import seen_cells
from ppl_em.program.program import Program
from ppl_em.program.scenarios import Scenario

# One case of a prediction: each row's log weight, and the logs of each cell's two tails as (2, rows, cells).
Case = tuple[np.ndarray, np.ndarray]


def residuals(program: Program, params: HostArrays) -> HostArrays:
    """For each observed site, the Normal quantile of each cell's predictive distribution function."""
    program.require_all_rows("residuals")
    sites = data_sites(program)
    if not sites:
        raise UnsupportedModel(
            f"residuals needs observed values, and {quoted(program.observed)} is a factor, which has none. Observe the"
            " data with numpyro.sample, summing over an assignment or with a mixture distribution."
        )
    return {name: _of_site(program, params, target) for name, target in sites.items()}


@np.errstate(divide="ignore", invalid="ignore")
def _of_site(program: Program, params: HostArrays, target: DataSite) -> np.ndarray:
    site, table, level_index = target
    forward = Forward("residuals", program, params, target, {site.name: tails})
    if forward.is_tied:
        return innovations(forward, site)
    log_total = log_tails = np.array(-np.inf)
    for scenario in forward.scenarios:
        for log_weights, of_case in _cases(forward, scenario, site.name):
            log_total = np.logaddexp(log_total, log_weights)
            is_possible = log_weights[:, None] > -np.inf
            log_tails = np.logaddexp(log_tails, np.where(is_possible, log_weights[:, None] + of_case, -np.inf))
    lower, upper = log_tails - log_total[:, None]
    # The smaller tail has the more digits.
    by_row = np.where(lower < upper, ndtri_exp(lower), -ndtri_exp(upper))
    found = table.levels[level_index].in_order_and_shape_of(site.name, site.value.shape, by_row)
    is_seen = seen_cells(site)
    if np.isnan(found[is_seen]).any():
        index = np.argwhere(np.isnan(found) & is_seen)[0].tolist()
        raise UnsupportedModel(
            f"Site {site.name!r} has no residual at index {index}, where its distribution is undefined or depends on a"
            " missing cell. Make that cell missing too."
        )
    return np.where(is_seen, found, np.nan)


def _cases(forward: Forward, scenario: Scenario, site: str) -> Iterator[Case]:
    """The cases of one scenario: one if the cells are Normal and linear in the latents, and else one for each node."""
    if exact := _if_normal(forward, scenario, site):
        yield exact
        return
    noise, log_weights = forward.nodes
    for of_node, run in zip(log_weights, forward.described(scenario, noise), strict=True):
        yield of_node + run.log_weights, np.log(run.cells[site][[LOWER, UPPER]])


def _if_normal(forward: Forward, scenario: Scenario, site: str) -> Case | None:
    """The exact case if the latents only shift a Normal's mean, and do so linearly. It is None if they do more."""
    size = forward.num_latents
    elsewhere = np.random.default_rng(0).normal(0.0, 2.0, size)
    noise = np.vstack([np.zeros(size), np.eye(size), elsewhere, -elsewhere]) if size else np.zeros((1, 0))
    centre, *others = forward.described(scenario, noise)
    mean, sd = centre.cells[site][[MEAN, SD]]
    if np.isnan(sd).all():
        return None
    slopes = np.array([run.cells[site][MEAN] - mean for run in others[:size]]).reshape(size, *mean.shape)
    for point, run in zip(noise[1 + size :], others[size:], strict=True):
        error = run.cells[site][MEAN] - mean - np.tensordot(point, slopes, 1)
        is_linear = not (np.abs(error) > 1e-6 * sd).any()
        has_same_sd = np.allclose(run.cells[site][SD], sd, atol=0, equal_nan=True)
        if not (is_linear and has_same_sd and np.allclose(run.log_weights, centre.log_weights)):
            return None
    level = forward.lineage[-1]
    values = level.columns[level.data[site]].reshape(mean.shape)
    standardized = (values - mean) / np.sqrt(sd**2 + (slopes**2).sum(0))
    return centre.log_weights, log_ndtr(np.stack([standardized, -standardized]))
