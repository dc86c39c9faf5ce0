"""Everyday jobs, each as R does it and as a NumPyro program. R supplies or simulates every table, as `d`."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
from numpyro import plate, sample
from numpyro.contrib.control_flow import scan

import ppl_em as em
from ppl_em import models


class Job(NamedTuple):
    title: str
    package: str
    table: str  # R code that gives the data frame.
    theirs: str  # R code that fits it, and gives the log likelihood, or NA if that has another constant.
    ours: Callable  # It takes a key and the frame, and gives a fit.
    later_fits: int = 3  # A long job is run only once.


def likelihood(model, **options):
    return em.EM(model, prior=False, progress_bar=False, **options)


def vague(name, *shape):
    return sample(name, dist.Normal(0.0, 100.0).expand(shape).to_event(len(shape)))


def spread(name, *shape):
    return sample(name, dist.HalfNormal(50.0).expand(shape).to_event(len(shape)))


def codes(column):
    return pd.Categorical(column).codes.astype(int)


def classes_of_centres(deaths, patients, is_treated, centre):
    shares = sample("shares", dist.Dirichlet(jnp.ones(3)))
    baselines, treatment = vague("baselines", 3), vague("treatment")
    with plate("centres", centre.max() + 1):
        kind = sample("kind", dist.Categorical(shares))
    with plate("arms", len(deaths)):
        logits = baselines[kind[centre]] + treatment * is_treated
        sample("deaths", dist.Binomial(patients, logits=logits), obs=deaths)


def growth_lines(y, time, person):
    line, noise = vague("line", 2), spread("noise")
    root = spread("spreads", 2)[:, None] * sample("correlation", dist.LKJCholesky(2))
    with plate("people", person.max() + 1):
        own = sample("own", dist.MultivariateNormal(line, scale_tril=root))
    with plate("visits", len(y)):
        sample("y", dist.Normal(own[person, 0] + own[person, 1] * time, noise), obs=y)


def with_intercepts(y, design, factors, family):
    """A regression with a random intercept for each of the `factors`."""
    predictor = design @ vague("coefficients", design.shape[1])
    for name, level in factors.items():
        scale = spread(f"{name}_spread")
        with plate(f"{name}_levels", level.max() + 1):
            predictor += sample(name, dist.Normal(0.0, scale))[level]
    observed = family(predictor)
    with plate("rows", len(y)):
        sample("y", observed, obs=y)


def mixed(key, y, frame, fixed, random, family):
    columns = [pd.get_dummies(frame[[name]], drop_first=True) for name in fixed]
    design = np.column_stack([np.ones(len(frame)), *columns]).astype(float)
    factors = {name: codes(frame[name]) for name in random}
    return likelihood(with_intercepts, latent=random).run(key, np.asarray(y), design, factors, family)


def normal(mean):
    return dist.Normal(mean, spread("noise"))


def two_parameter_items(answers):
    num_people, num_items = answers.shape
    slopes = sample("slopes", dist.LogNormal().expand([num_items]).to_event(1))
    intercepts = vague("intercepts", num_items)
    with plate("people", num_people):
        ability = sample("ability", dist.Normal())
        sample("answers", dist.Bernoulli(logits=intercepts + slopes * ability[:, None]).to_event(1), obs=answers)


def regimes(counts, num_states):
    first = sample("first", dist.Dirichlet(jnp.ones(num_states)))
    moves = sample("moves", dist.Dirichlet(jnp.ones((num_states, num_states))).to_event(1))
    rates = sample("rates", dist.Gamma(1.0, 0.1).expand([num_states]).to_event(1))

    def step(probabilities, count):
        state = sample("state", dist.Categorical(probabilities))
        sample("counts", dist.Poisson(rates[state]), obs=count)
        return moves[state], None

    scan(step, first, counts)


def local_level(y):
    level = vague("start") + sample("walk", dist.GaussianRandomWalk(spread("drift"), len(y)))
    sample("y", dist.Normal(level, spread("noise")), obs=y)


def clusters(title, table, count):
    return Job(
        title,
        "mclust",
        table,
        f'Mclust(d, {count}, "VVV", verbose = FALSE)$loglik',
        lambda key, d: likelihood(models.gaussian_mixture).run(key, d.to_numpy(), count),
    )


def classes(title, table, count):
    return Job(
        title,
        "poLCA",
        table,
        f"poLCA(as.matrix(d) ~ 1, d, {count}, nrep = 5, calc.se = FALSE, verbose = FALSE)$llik",
        lambda key, d: likelihood(models.latent_class).run(key, d.to_numpy() - 1, count),
    )


def slopes(title, table):
    return Job(
        title,
        "lme4",
        table,
        "logLik(lmer(Reaction ~ Days + (Days | Subject), d, REML = FALSE))",
        lambda key, d: likelihood(growth_lines, latent="own").run(key, d.Reaction, 1.0 * d.Days, codes(d.Subject)),
    )


def simulated_lines(num_people, sizes):
    return (
        f"person <- rep(1:{num_people}, {sizes}); time <- runif(length(person), 0, 9);"
        f"mean <- rnorm({num_people}, 250, 24)[person] + rnorm({num_people}, 10, 6)[person] * time;"
        "data.frame(Reaction = rnorm(length(mean), mean, 25), Days = time, Subject = person)"
    )


def items(title, table):
    return Job(
        title,
        "mirt",
        table,
        "logLik(mirt(d, 1, verbose = FALSE))",
        lambda key, d: likelihood(two_parameter_items).run(key, d.to_numpy()),
    )


def chain(title, table, count):
    return Job(
        title,
        "depmixS4",
        table,
        f"capture.output(m <- fit(depmix(y ~ 1, d, nstates = {count}, family = poisson()))); logLik(m)",
        lambda key, d: likelihood(regimes).run(key, d.y.to_numpy(), count),
    )


def resampled(key, d):
    return likelihood(models.gaussian_mixture).run(key, d.to_numpy(), 2).bootstrap(key, num_samples=1000)


def tested(key, d):
    smaller, larger = (likelihood(models.gaussian_mixture).run(key, d.to_numpy(), count) for count in (1, 2))
    em.likelihood_ratio_test(smaller, larger, key)
    return larger


def among_shapes(key, d):
    shapes = "EII VII EEI VEI EVI VVI EEE VEE EVE VVE EEV VEV EVV VVV"
    grid = {"num_components": range(1, 10), "covariance": shapes.split()}
    return em.select(likelihood(models.gaussian_mixture), key, d.to_numpy(), grid=grid).best


JOBS = [
    clusters("Old Faithful, 2 clusters", "faithful", 2),
    Job(
        "Old Faithful, choosing among 1 to 9",
        "mclust",
        "faithful",
        'Mclust(d, 1:9, "VVV", verbose = FALSE)$loglik',
        lambda key, d: (
            em.select(
                likelihood(models.gaussian_mixture), key, d.to_numpy(), grid={"num_components": range(1, 10)}
            ).best
        ),
    ),
    clusters("12 clusters, 10,000 x 6", "matrix(rnorm(72, 0, 2.5), 12)[sample(12, 1e4, TRUE), ] + rnorm(6e4)", 12),
    classes("Election, 3 classes", "data(election); na.omit(sapply(election[1:12], as.integer))", 3),
    classes("5 classes, 10,000 x 20", "poLCA.simdata(1e4, nclass = 5, nresp = rep(4, 20))$dat", 5),
    Job(
        "Beta blockers, 3 classes of centres",
        "flexmix",
        "data(betablocker); betablocker",
        "logLik(stepFlexmix(cbind(Deaths, Total - Deaths) ~ 1 | Center, data = d, k = 3, nrep = 5, verbose = FALSE,"
        ' model = FLXMRglmfix(family = "binomial", fixed = ~Treatment)))',
        lambda key, d: likelihood(classes_of_centres).run(
            key, d.Deaths.to_numpy(), d.Total.to_numpy(), 1.0 * codes(d.Treatment), codes(d.Center)
        ),
    ),
    slopes("Sleep study, random slopes", "sleepstudy"),
    slopes("Random slopes, 5,000 groups of 1 to 7", simulated_lines(5000, "sample(7, 5000, TRUE)")),
    slopes("Random slopes, 200 groups of 500", simulated_lines(200, "each = 500")),
    Job(
        "Herds, binomial with random intercepts",
        "lme4",
        'transform(cbpp, period = paste0("p", period))',
        "glmer(cbind(incidence, size - incidence) ~ period + (1 | herd), d, binomial, nAGQ = 9); NA",
        lambda key, d: mixed(
            key, d.incidence, d, ["period"], ["herd"], lambda logits: dist.Binomial(d["size"].to_numpy(), logits=logits)
        ),
    ),
    items("LSAT, 1,000 x 5 items", "expand.table(LSAT6)"),
    items("5,000 x 30 items", 'simdata(runif(30, 0.6, 2), rnorm(30), 5000, "2PL")'),
    Job(
        "5 factors, 2,000 x 50",
        "stats",
        "matrix(rnorm(1e4), 2000) %*% matrix(rnorm(250), 5) + rnorm(1e5, 0, 1.5)",
        "factanal(d, 5); NA",
        lambda key, d: likelihood(models.factor_mixture).run(key, d.to_numpy(), 1, 5),
    ),
    chain("Discoveries, 2 states", "data.frame(y = as.integer(discoveries))", 2),
    chain(
        "3 states, 30,000 counts",
        "data.frame(y = rpois(3e4, rep(sample(c(3, 8, 16), 4000, TRUE), 1 + rgeom(4000, 0.1))))",
        3,
    ),
    Job(
        "Penicillin, crossed effects",
        "lme4",
        "Penicillin",
        "logLik(lmer(diameter ~ (1 | plate) + (1 | sample), d, REML = FALSE))",
        lambda key, d: mixed(key, 1.0 * d.diameter, d, [], ["plate", "sample"], normal),
    ),
    Job(
        "Verbal aggression, crossed and binary",
        "lme4",
        'transform(VerbAgg, yes = as.integer(r2 == "Y"))',
        "logLik(glmer(yes ~ Anger + Gender + btype + situ + (1 | id) + (1 | item), d, binomial))",
        lambda key, d: mixed(
            key, d.yes, d, ["Anger", "Gender", "btype", "situ"], ["id", "item"], lambda at: dist.Bernoulli(logits=at)
        ),
    ),
    Job(
        "73,421 ratings, three factors",
        "lme4",
        "InstEval",
        "logLik(lmer(y ~ service + (1 | s) + (1 | d) + (1 | dept), d, REML = FALSE))",
        lambda key, d: mixed(key, 1.0 * d.y, d, ["service"], ["s", "d", "dept"], normal),
    ),
    Job(
        "A local level, 100,000 steps",
        "stats",
        "data.frame(y = cumsum(rnorm(1e5, 0, 0.3)) + rnorm(1e5))",
        'StructTS(d$y, "level"); NA',
        lambda key, d: likelihood(local_level, latent="walk").run(key, d.y.to_numpy()),
    ),
    Job(
        "Old Faithful, 1,000 bootstrap refits",
        "mclust",
        "faithful",
        'm <- Mclust(d, 2, "VVV", verbose = FALSE); MclustBootstrap(m, 1000, verbose = FALSE); m$loglik',
        resampled,
    ),
    Job(
        "Old Faithful, testing 1 against 2, 99 refits",
        "mclust",
        "faithful",
        'mclustBootstrapLRT(d, "VVV", 99, maxG = 1, verbose = FALSE); NA',
        tested,
        later_fits=0,
    ),
    Job(
        "Old Faithful, 14 shapes by 9 sizes", "mclust", "faithful", "Mclust(d, verbose = FALSE)$loglik", among_shapes, 0
    ),
]
