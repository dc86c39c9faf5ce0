"""The posterior moments of latents that are integrated out unit by unit."""

import functools
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, HostArrays
from ppl_em.graph.nodes import Node
from ppl_em.graph.recording import apply
from ppl_em.program.program import Program
from ppl_em.program.scoring import Moments
from ppl_em.program.tables import Table

_CENTRE = "#centre"  # The name of the column that holds the point about which each row's moments are taken.
_MOST_CANCELLATION = 1e4  # A variance that is this many times smaller than a square loses four digits.


def latent_moments(program: Program, table: Table, draws: HostArrays, jointly: bool) -> Moments:
    """The mean and variance of each of the table's latents. With `jointly`, a vector gets a covariance."""
    found = {}
    for number, level in enumerate(table.levels):
        for name, latent in level.latents.items():
            shape = program.sites[name].value.shape
            last_axis = len(shape) - 1
            is_vector = jointly and last_axis not in level.axes[name] and len(shape) > 0
            mean, second_moments = _moments_by_row(table, number, latent, is_vector, draws)
            spread = level.in_shape_of(name, (*shape, second_moments.shape[-1]), second_moments)
            variance = spread if is_vector else spread[..., 0]
            found[name] = level.in_shape_of(name, shape, mean), variance
    return found


def _moments_by_row(
    table: Table, number: int, latent: Node, is_vector: bool, draws: HostArrays
) -> tuple[np.ndarray, np.ndarray]:
    """A latent's mean in each row of a level, and its central second moments, which have one more axis."""
    level = table.levels[number]
    centre = Node(latent.shape, latent.dtype, name=_CENTRE)
    quantity = apply(functools.partial(_moments_about, is_vector), latent, centre)
    mean = np.zeros((level.num_rows, *latent.shape))
    # A second pass, about the mean, is needed only if the squares cancel.
    for _ in range(2):
        levels = table.rows.levels
        levels[number] = replace(levels[number], columns=level.columns | {_CENTRE: mean})
        with_centre = replace(table, rows=table.rows.with_levels(iter(levels)))
        moments = with_centre.structure.scorer().mean_of(number, quantity, draws)
        offset = moments[..., :1]
        mean = mean + offset[..., 0]
        central = moments[..., 1:] - offset * (offset.mT if is_vector else offset)
        variance = np.diagonal(central, 0, -2, -1) if is_vector else central[..., 0]
        if (offset[..., 0] ** 2 <= _MOST_CANCELLATION * variance).all():
            break
    return mean, central


def _moments_about(is_vector: bool, value: Array, centre: Array) -> Array:
    """The offset from the centre, followed on a new last axis by its square or by a vector's products."""
    offset = (value - centre)[..., None]
    return jnp.concatenate([offset, offset * (offset.mT if is_vector else offset)], -1)
