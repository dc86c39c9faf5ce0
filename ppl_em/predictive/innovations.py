"""The residuals of a series whose Gaussian states tie its steps together: each step, given the earlier ones.

These are the standardized innovations of a Kalman filter. Here they come from a Cholesky factor of the whole series'
covariance, which needs no form of the model but that its mean is linear in the noise.
"""

import math

import numpy as np
from scipy.linalg import solve_triangular

from ppl_em.backend import memory
from ppl_em.errors import UnsupportedModel, quoted
from ppl_em.predictive.cells import MEAN, SD
from ppl_em.predictive.forward import Forward
from ppl_em.program.missing_draws import seen_cells
from ppl_em.tracing.sites import Site, observed_value

_MOST_CELLS = 5000  # The work grows with the cube of the cells, and takes a few seconds here.


def innovations(forward: Forward, site: Site) -> np.ndarray:
    """A residual for each seen cell of the site, given its cells that come earlier on the first axis."""
    is_seen = seen_cells(site)
    mean, sd, slopes = _linear_form(forward, site, is_seen)
    root = np.linalg.cholesky(slopes.T @ slopes + np.diag(sd**2))
    whitened = solve_triangular(root, observed_value(site)[is_seen] - mean, lower=True)
    # The factor also conditions a cell on earlier cells of its own step. Multiplying by that step's block undoes this.
    step = np.nonzero(is_seen)[0]
    within_step = np.where(step[:, None] == step, root, 0.0)
    found = np.full(is_seen.shape, np.nan)
    found[is_seen] = within_step @ whitened / np.linalg.norm(within_step, axis=1)
    return found


def _linear_form(forward: Forward, site: Site, is_seen: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The seen cells' means at no noise, their own standard deviations, and their slopes as (noise, cells)."""
    sizes = [each.size for each in forward.latents]
    count = sum(sizes)
    if site.piece is None or site.piece.label != "Normal" or max(count, is_seen.sum()) > _MOST_CELLS:
        raise _refusal(forward, site)
    memory.require(4 * count * max(count, site.size), f"The residuals of {site.name!r}", "Pass a part of the series.")
    elsewhere = np.random.default_rng(0).normal(size=count)
    noise = np.vstack([np.zeros(count), elsewhere, np.eye(count)])
    parts = zip(forward.latents, np.split(noise, np.cumsum(sizes)[:-1], 1), strict=True)
    by_site = {each.name: part.reshape(-1, *each.value.shape) for each, part in parts}
    runs = forward.runs(forward.scenarios[0], by_site, len(noise))
    described = np.array([run.cells[site.name][[MEAN, SD]].reshape(2, *is_seen.shape)[:, is_seen] for run in runs])
    (mean, sd), (other_mean, other_sd) = described[:2]
    slopes = described[2:, 0] - mean
    is_linear = (np.abs(other_mean - mean - elsewhere @ slopes) <= 1e-6 * math.sqrt(count) * sd).all()
    if not (is_linear and np.allclose(other_sd, sd, atol=0)):
        raise _refusal(forward, site)
    return mean, sd, slopes


def _refusal(forward: Forward, site: Site) -> UnsupportedModel:
    return UnsupportedModel(
        f"{quoted([each.name for each in forward.latents])} tie the cells of {site.name!r} together, so residuals needs"
        f" those to be at most {_MOST_CELLS:,} Normals whose means are linear in Gaussian states. Compare the data with"
        " the draws of sample_missing, or see fit.plot()."
    )
