"""What the checks of units, joint modes, sums and identification add to healthy fits."""

import contextlib
import time
from unittest import mock

import jax
import numpy as np
import numpyro.distributions as dist
from _timing import seconds, table
from numpyro import plate, sample
from scipy.special import expit

import ppl_em as em
from ppl_em import models
from ppl_em.checks import joint_modes
from ppl_em.fitting import solving
from ppl_em.fitting.attempts import Attempt
from ppl_em.posterior.outcome import Outcome

NUM_LATER_FITS = 9
RNG = np.random.default_rng(0)


def vector(name, size):
    return sample(name, dist.Normal(0.0, 5.0).expand([size]).to_event(1))


def logistic(design, y):
    sample("y", dist.Bernoulli(logits=design @ vector("b", design.shape[1])), obs=y)


def mixed(x, group, y, is_binary):
    b, spread = vector("b", 2), sample("spread", dist.HalfNormal(2.0))
    with plate("group", group.max() + 1):
        u = sample("u", dist.Normal(0.0, spread))
    eta = b[0] + b[1] * x + u[group]
    response = dist.Bernoulli(logits=eta) if is_binary else dist.Normal(eta, sample("noise", dist.HalfNormal(2.0)))
    with plate("row", len(y)):
        sample("y", response, obs=y)


def item_response(y):
    slopes, cuts = sample("slopes", dist.LogNormal().expand([5]).to_event(1)), vector("cuts", 5)
    with plate("person", len(y)):
        ability = sample("ability", dist.Normal())
        sample("y", dist.Bernoulli(logits=slopes * ability[:, None] - cuts).to_event(1), obs=y)


def coins(chances):
    return 1.0 * (RNG.random(np.shape(chances)) < chances)


def cases():
    """For each name, a model, its options and its arguments."""
    design = np.column_stack([np.ones(2000), RNG.normal(size=(2000, 5))])
    x, group = RNG.normal(size=1000), np.arange(1000) // 10
    eta = 0.5 * x + RNG.normal(size=100)[group]
    clusters = RNG.normal(size=(1000, 2)) + 5 * RNG.integers(3, size=(1000, 1))
    answers = coins(RNG.uniform(0.1, 0.9, (2, 8))[RNG.integers(2, size=1000)])
    scores = coins(expit(RNG.normal(size=(1000, 1)) - RNG.normal(size=5)))
    likelihood, marginal = {"prior": False}, {"prior": False, "latent": ["u"]}
    return {
        "Gaussian mixture": (models.gaussian_mixture, {}, (clusters, 3)),
        "Latent classes": (models.bernoulli_mixture, likelihood, (answers, 2)),
        "Logistic regression": (logistic, likelihood, (design, coins(expit(design @ RNG.normal(size=6) / 2)))),
        "Linear mixed model": (mixed, marginal, (x, group, eta + RNG.normal(size=1000), False)),
        "Logistic mixed model": (mixed, marginal, (x, group, coins(expit(eta)), True)),
        "Item response": (item_response, likelihood, (scores,)),
    }


def timed_fit(model, options, args):
    """The seconds of one fit, and what the checks add to it as a share of the rest."""
    spent = []

    def timed(function):
        def wrapper(*given, **named):
            start = time.perf_counter()
            found = function(*given, **named)
            spent.append(time.perf_counter() - start)
            return found

        return wrapper

    with contextlib.ExitStack() as stack:
        for holder, name in [
            (joint_modes, "warn_of_effects"),
            (solving, "with_covariates_centred"),
            (solving, "checked_sums"),
            (Attempt, "first"),
        ]:
            stack.enter_context(mock.patch.object(holder, name, timed(getattr(holder, name))))
        examination = property(timed(Outcome.faults_of_identification.fget))
        stack.enter_context(mock.patch.object(Outcome, "faults_of_identification", examination))
        whole = seconds(lambda: em.EM(model, progress_bar=False, **options).run(jax.random.key(0), *args))
    return whole, sum(spent) / (whole - sum(spent))


row = table("Model", "First fit, seconds", "Added", "Later fits, seconds", "Added")
for name, case in cases().items():
    first = timed_fit(*case)
    later = np.median([timed_fit(*case) for _ in range(NUM_LATER_FITS)], 0)
    row(name, f"{first[0]:.1f}", f"{first[1]:.0%}", f"{later[0]:.2f}", f"{later[1]:.0%}")
