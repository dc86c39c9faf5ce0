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

_CENTRE = "#centre"


def latent_moments(
    program: Program, draws: HostArrays, jointly: bool = False
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Each integrated site's mean and variance, in its own shape. `jointly`, a vector has a covariance matrix."""
    program.require_all_rows("latent_moments")
    found = {}
    for table, number, name in _integrated(program):
        level, shape = table.levels[number], program.sites[name].value.shape
        value = level.latents[name]
        is_vector = jointly and len(shape) - 1 not in level.axes[name] and len(shape) > 0
        quantity = apply(functools.partial(_about, is_vector), value, Node(value.shape, value.dtype, name=_CENTRE))
        mean = np.zeros((level.num_rows, *value.shape))
        for _ in range(2):  # The second time about the mean, so that the squares do not cancel.
            levels = table.rows.levels
            levels[number] = replace(levels[number], columns=level.columns | {_CENTRE: mean})
            with_centre = replace(table, rows=table.rows.with_levels(iter(levels)))
            moments = with_centre.structure.scorer().mean_of(number, quantity, draws)
            mean = mean + moments[..., 0]
        spread = level.in_shape_of(name, (*shape, moments.shape[-1] - 1), moments[..., 1:])
        found[name] = level.in_shape_of(name, shape, mean), spread if is_vector else spread[..., 0]
    return found


def named_latents(program: Program, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
    """A draw of each site that `latent=` names, for each draw of the parameters. They are joint draws."""
    found, seed = {}, rng.integers(2**63)
    for table, number, name in _integrated(program):
        if name in program.call.integration.named:
            level, shape = table.levels[number], program.sites[name].value.shape
            memory.require(3 * num_draws(draws) * int(np.prod(shape)), f"Every draw of {name!r}", "Ask for fewer.")
            each = table.structure.scorer().draws_of(number, level.latents[name], draws, np.random.default_rng(seed))
            found[name] = np.stack([level.in_shape_of(name, shape, one) for one in each])
    return found


def component_indicators(level: Table) -> Node:
    """A function of a row's assignments that is 1 at its component, so that its mean is the responsibilities."""
    choices = level.choices
    inputs = {name: Node(each.shape[1:], each.dtype, name=name) for name, each in choices.items()}

    def indicators(values: Arrays) -> Array:
        return jnp.array([values[name].ravel() == each.ravel() for name, each in choices.items()]).all(0).astype(float)

    return apply(indicators, inputs)


def _integrated(program: Program) -> Iterator[tuple[Table, int, str]]:
    return ((table, number, name) for table, number, level in program.levels for name in level.latents)


def _about(is_vector: bool, value: Array, centre: Array) -> Array:
    """On a new last axis: the offset, and its square or its products."""
    offset = (value - centre)[..., None]
    return jnp.concatenate([offset, offset * (offset.mT if is_vector else offset)], -1)
