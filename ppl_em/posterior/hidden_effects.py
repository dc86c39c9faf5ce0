"""A posterior whose random effects are parameters, as one in which they are integrated out."""

import contextlib

import numpy as np

from ppl_em.backend import HostArrays
from ppl_em.errors import DataError, UnsupportedModel
from ppl_em.posterior.approximations import Approximation
from ppl_em.program.effects import effects_of
from ppl_em.program.groups import hidden_by_group, parameters_by_group
from ppl_em.program.program import Program
from ppl_em.reading.reader import read


class OfAnotherReading(Approximation):
    """A fit's draws of some of its sites, for a reading of its model in which the others are integrated out."""

    def __init__(self, fitted: Approximation, program: Program) -> None:
        super().__init__(program, fitted.settings, fitted.history, fitted.num_steps)
        self._fitted = fitted
        self.params = {name: fitted.params[name] for name in program.unknowns}

    def sample(self, rng: np.random.Generator, num_samples: int) -> HostArrays:
        draws = self._fitted.sample(rng, num_samples)
        return {name: draws[name] for name in self.params}


def with_effects_hidden(fitted: Approximation) -> Approximation:
    """Return the fit with its random effects integrated out by group, so that groups can be added.

    A point estimate is returned as it is, and so is a fit whose effects cannot be integrated out.
    """
    program = fitted.program
    if fitted.is_point:
        return fitted
    effects = set(effects_of(program).random).intersection(parameters_by_group(program))
    if not (effects and program.is_in_memory):
        return fitted
    integration = program.call.integration._replace(sites=program.call.integration.sites | effects, is_joint=None)
    with contextlib.suppress(UnsupportedModel, DataError):
        other = read(program.call.integrating(integration), check_priors=False)
        other = other.with_priors_of([piece.site for piece in program.priors])
        are_hidden = effects <= {*other.shared_latents, *hidden_by_group(other)}
        if are_hidden and other.call.integration.sites == integration.sites:
            return OfAnotherReading(fitted, other)
    return fitted
