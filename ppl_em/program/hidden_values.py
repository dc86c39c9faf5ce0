"""The posterior moments and draws of continuous latents, and the responsibilities of members' rows."""

import jax.numpy as jnp
import numpy as np

from ppl_em.backend import Array, Arrays, HostArrays
from ppl_em.graph.nodes import Node
from ppl_em.graph.recording import apply
from ppl_em.program.program import Program
from ppl_em.program.scoring import Moments
from ppl_em.program.tables import Table


def latent_moments(program: Program, draws: HostArrays, jointly: bool = False) -> Moments:
    """Each integrated site's mean and variance, in its own shape. With `jointly`, a vector may get a covariance."""
    if not program.is_scored_at_params:
        program.require_all_rows("latent_moments")
    found: Moments = {}
    for table in program.tables:
        if _latents_of(table):
            found |= table.structure.scorer().latent_moments(program, draws, jointly)
    return found


def named_latents(program: Program, draws: HostArrays, rng: np.random.Generator) -> HostArrays:
    """A draw of each site that `latent=` names, for each draw of the parameters. They are joint draws.

    If they need other values of the parameters, the result has those too.
    """
    found: HostArrays = {}
    for table in program.tables:
        if _latents_of(table) & program.call.integration.named:
            found |= table.structure.scorer().named_draws(program, draws, rng)
    return found


def component_indicators(level: Table) -> Node:
    """A row's component as a one-hot function of its assignments. Its posterior mean is the responsibilities."""
    choices = level.choices
    inputs = {name: Node(each.shape[1:], each.dtype, name=name) for name, each in choices.items()}

    def indicators(values: Arrays) -> Array:
        matches = [values[name].ravel() == each.ravel() for name, each in choices.items()]
        return jnp.array(matches).all(0).astype(float)

    return apply(indicators, inputs)


def _latents_of(table: Table) -> set[str]:
    return {name for level in table.levels for name in level.latents}
