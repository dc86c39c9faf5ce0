"""The posterior moments and draws of continuous latents, and the responsibilities of members' rows."""

import functools
from collections.abc import Iterator
from dataclasses import replace

import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays, memory, num_draws
from ppl_em.graph.nodes import Node
from ppl_em.graph.recording import apply
from ppl_em.program.program import Program
from ppl_em.program.tables import Table

_CENTRE = "#centre"  # The name of the column that holds the point about which each row's moments are taken.
_MOST_CANCELLATION = 1e4  # A variance that is this many times smaller than a square loses four digits.


def latent_moments(
    program: Program, draws: HostArrays, jointly: bool = False
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each integrated site's mean and variance, in its own shape. With `jointly`, a vector gets a covariance."""
    program.require_all_rows("latent_moments")
    if program.marginal:
        return program.marginal.moments(draws)
    found = {}
    for table, number, name in _integrated(program):
        level = table.levels[number]
        shape = program.sites[name].value.shape
        last_axis = len(shape) - 1
        is_vector = jointly and last_axis not in level.axes[name] and len(shape) > 0
        mean, second_moments = _moments_by_row(table, number, level.latents[name], is_vector, draws)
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


def named_latents(program: Program, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
    """A draw of each site that `latent=` names, for each draw of the parameters. They are joint draws.

    If they need other values of the parameters, the result has those too.
    """
    if program.marginal:
        drawn = program.marginal.draws(draws, rng)
        unnamed = program.call.integration.sites - program.call.integration.named
        return {name: each for name, each in drawn.items() if name not in unnamed}
    found = {}
    seed = rng.integers(2**63)  # All the sites start from one seed, which makes their draws joint.
    for table, number, name in _integrated(program):
        if name in program.call.integration.named:
            level = table.levels[number]
            shape = program.sites[name].value.shape
            num_cells = num_draws(draws) * int(np.prod(shape))
            # The draws are copied as they are rearranged and stacked, so room is asked for three sets.
            memory.require(3 * num_cells, f"Every draw of {name!r}", "Ask for fewer.")
            by_row = table.structure.scorer().draws_of(number, level.latents[name], draws, np.random.default_rng(seed))
            found[name] = np.stack([level.in_shape_of(name, shape, one) for one in by_row])
    return found


def component_indicators(level: Table) -> Node:
    """A row's component as a one-hot function of its assignments. Its posterior mean is the responsibilities."""
    choices = level.choices
    inputs = {name: Node(each.shape[1:], each.dtype, name=name) for name, each in choices.items()}

    def indicators(values: Arrays) -> Array:
        matches = [values[name].ravel() == each.ravel() for name, each in choices.items()]
        return jnp.array(matches).all(0).astype(float)

    return apply(indicators, inputs)


def _integrated(program: Program) -> Iterator[tuple[Table, int, str]]:
    """Each integrated site's table, the number of its level in that table, and its name."""
    for table, number, level in program.levels:
        for name in level.latents:
            yield table, number, name


def _moments_about(is_vector: bool, value: Array, centre: Array) -> Array:
    """The offset from the centre, followed on a new last axis by its square or by a vector's products."""
    offset = (value - centre)[..., None]
    return jnp.concatenate([offset, offset * (offset.mT if is_vector else offset)], -1)
