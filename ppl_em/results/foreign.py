"""A finished run of NumPyro's own MCMC, as a `Fit`."""

import numpy as np
from numpyro.infer import MCMC

from ppl_em.backend import HostArrays, num_draws, private
from ppl_em.errors import DataError, UnsupportedModel, quoted
from ppl_em.fitting.records import Settings
from ppl_em.graph.nodes import fold
from ppl_em.posterior.approximations import Approximation, Sampled, repeated
from ppl_em.posterior.chains import Chains
from ppl_em.posterior.outcome import Outcome
from ppl_em.posterior.routes import route_of
from ppl_em.program.program import Program
from ppl_em.reading.excerpts import call_of
from ppl_em.reading.reader import read
from ppl_em.results.fit import Fit


def fit_of_mcmc(mcmc: MCMC, others: list[Program]) -> Fit:
    """Return the sampler's draws as a fit, with the same labels in all of them.

    If the sampler's own model cannot be read, the first of the `others` whose sites match the draws is used.
    """
    if mcmc.last_state is None:
        raise ValueError("The MCMC has no draws yet. Call its run method first.")
    samples = {name: np.asarray(each, float) for name, each in mcmc.get_samples(group_by_chain=True).items()}
    shape = next(iter(samples.values())).shape[:2]
    samples = {name: each.reshape(-1, *each.shape[2:]) for name, each in samples.items()}
    program = _program_of(mcmc, samples, others)
    # NumPyro holds a param at its initial value.
    initial = {name: site.value.stands_for for name, site in program.unknowns.items() if name not in program.latents}
    params = fold(initial)
    draws = repeated(params, num_draws(samples)) | {name: samples[name] for name in program.latents}
    last = {name: each[-1, ...] for name, each in draws.items()}
    labels = route_of(program).labels(last)
    start = Approximation(program, Settings(), np.array([np.nan]), 0)
    # The draws are aligned with the last one, and then again with the mean that this gives.
    centre = start.mean_of(labels.aligned(draws, last))
    draws = labels.aligned(draws, centre)
    diverging = mcmc.get_extra_fields(group_by_chain=True).get("diverging", np.zeros(shape, bool))
    found = Sampled(start, Chains(draws, {"diverging": np.asarray(diverging)}))
    return Fit(Outcome("MCMC", found, not found.mixing.unmixed, np.nan))


def _program_of(mcmc: MCMC, samples: HostArrays, others: list[Program]) -> Program:
    programs = list(others)
    reason = "Its sampler has no model."
    model = getattr(mcmc.sampler, "model", None)
    if model is not None:
        args = private.MCMC_ARGS.of(mcmc)
        kwargs = private.MCMC_KWARGS.of(mcmc)
        try:
            programs.insert(0, read(call_of(model, args, kwargs)))
            reason = f"Its model has the sites {quoted(programs[0].latents)}."
        except (DataError, UnsupportedModel) as error:
            reason = str(error)
    shapes = {name: each.shape[1:] for name, each in samples.items()}
    for program in programs:
        if all(shapes.get(name) == program.sites[name].value.shape for name in program.latents):
            return program
    raise UnsupportedModel(f"Its draws of {quoted(list(samples))} match no model that can be read. {reason}")
