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
from ppl_em.posterior.relabelling import Labels
from ppl_em.program.program import Program
from ppl_em.reading.reader import read
from ppl_em.results.fit import Fit
from ppl_em.tracing.arguments import Call


def fit_of_mcmc(mcmc: MCMC, others: list[Program]) -> Fit:
    """If the sampler's own model cannot be read, it is taken to be that of one of the `others` with its sites."""
    if mcmc.last_state is None:
        raise ValueError("The MCMC has no draws yet. Call its run method first.")
    samples = {name: np.asarray(each, float) for name, each in mcmc.get_samples(group_by_chain=True).items()}
    shape = next(iter(samples.values())).shape[:2]
    samples = {name: each.reshape(-1, *each.shape[2:]) for name, each in samples.items()}
    program = _program_of(mcmc, samples, others)
    # NumPyro holds a param at its initial value.
    params = fold({n: site.value.stands_for for n, site in program.unknowns.items() if n not in program.latents})
    draws = repeated(params, num_draws(samples)) | {name: samples[name] for name in program.latents}
    last = {name: each[-1, ...] for name, each in draws.items()}
    labels, start = Labels(program, last), Approximation(program, Settings(), np.array([np.nan]), 0)
    draws = labels.aligned(draws, start.mean_of(labels.aligned(draws, last)))
    diverging = mcmc.get_extra_fields(group_by_chain=True).get("diverging", np.zeros(shape, bool))
    found = Sampled(start, Chains(draws, {"diverging": np.asarray(diverging)}))
    return Fit(Outcome("MCMC", found, not found.mixing.unmixed, np.nan))


def _program_of(mcmc: MCMC, samples: HostArrays, others: list[Program]) -> Program:
    programs, reason = list(others), "Its sampler has no model."
    if (model := getattr(mcmc.sampler, "model", None)) is not None:
        args, kwargs = private.MCMC_ARGS.of(mcmc), private.MCMC_KWARGS.of(mcmc)
        try:
            programs.insert(0, read(Call(model, args, kwargs)))
            reason = f"Its model has the sites {quoted(programs[0].latents)}."
        except (DataError, UnsupportedModel) as error:
            reason = str(error)
    for program in programs:
        if all(n in samples and samples[n].shape[1:] == program.sites[n].value.shape for n in program.latents):
            return program
    raise UnsupportedModel(f"Its draws of {quoted(list(samples))} match no model that can be read. {reason}")
