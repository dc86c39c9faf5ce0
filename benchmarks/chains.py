"""Hidden Markov models beside hmmlearn and Dynamax: a pass, a whole default fit, and how both grow with the steps."""

import logging
import subprocess
import sys
import threading
import time
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import psutil
from _timing import passes_of, seconds_per_pass, table, timed
from hmmlearn.hmm import GaussianHMM
from numpyro import sample
from numpyro.contrib.control_flow import scan

import ppl_em as em
from ppl_em.models import hidden_markov

SHAPES = [(1, 200_000, 4, 2), (1000, 200, 8, 4)]


def simulated(sequences, steps, states, features):
    """States that last about ten steps, with means two standard deviations apart in each feature."""
    rng = np.random.default_rng(0)
    moves = (rng.random((sequences, steps)) < 0.1) | (np.arange(steps) == 0)
    path = rng.integers(states, size=moves.sum())[np.cumsum(moves) - 1]
    return 2 * rng.normal(size=(states, features))[path] + rng.normal(size=(len(path), features)), [steps] * sequences


def diagonal(x, states, is_first):
    initial = sample("initial", dist.Dirichlet(jnp.ones(states)))
    moves = sample("moves", dist.Dirichlet(jnp.ones((states, states))).to_event(1))
    means = sample("means", dist.Normal(0.0, 10.0).expand((states, x.shape[1])).to_event(2))
    variances = sample("variances", dist.InverseGamma(2.0, 1.0).expand(means.shape).to_event(2))

    def step(before, given):
        state = sample("state", dist.Categorical(jnp.where(given[0], initial, moves[before])))
        sample("x", dist.Normal(means[state], jnp.sqrt(variances[state])).to_event(1), obs=given[1])
        return state, None

    scan(step, 0, (is_first, x))


def hmmlearn(x, lengths, states, covariance):
    """Its `scaling` implementation is the faster."""

    def run(passes):
        model = GaussianHMM(states, covariance, n_iter=passes, tol=-np.inf, implementation="scaling", init_params="stc")
        model.means_ = x[:states].copy()
        model.fit(x, lengths)

    return run, 1, 6


def dynamax(x, lengths, states):
    """In its own float32: a trial of its compiled step, and a default fit that gives its objective."""
    from dynamax.hidden_markov_model import GaussianHMM as Model

    model, batch = Model(states, x.shape[1]), jnp.asarray(x.reshape(len(lengths), -1, x.shape[1]))
    params, properties = model.initialize(jax.random.key(0), method="kmeans", emissions=batch)

    @jax.jit
    def step(params):
        statistics, log_likelihoods = jax.vmap(lambda each: model.e_step(params, each))(batch)
        return model.m_step(params, properties, statistics, (None,) * 3)[0], log_likelihoods.sum()

    def run(passes):
        return [float(step(params)[1]) for _ in range(passes)]

    def fit():
        start = model.initialize(jax.random.key(0), method="kmeans", emissions=batch)
        return float(model.fit_em(*start, batch, verbose=False)[1][-1])

    return (run, 1, 6), fit


def passes():
    row = table("Sequences x steps", "States", "Features", "Covariance", "ms per pass", "Times as fast as")
    for shape in SHAPES:
        (x, lengths), states = simulated(*shape), shape[2]
        is_first = np.arange(len(x)) % shape[1] == 0
        ours = {
            "full": passes_of(em.EM, hidden_markov, x, states, "gaussian", lengths),
            "diag": passes_of(em.EM, diagonal, x, states, is_first),
        }
        for covariance, run in ours.items():
            peers = {"hmmlearn": hmmlearn(x, lengths, states, covariance)}
            peers |= {"Dynamax": dynamax(x, lengths, states)[0]} if covariance == "full" else {}
            own, *theirs = seconds_per_pass((run, 2, 202), *peers.values())
            ratios = ", ".join(f"{name} {each / own:.1f}" for name, each in zip(peers, theirs, strict=True))
            row(f"{shape[0]:,} x {shape[1]:,}", *shape[2:], covariance, f"{own * 1e3:.1f}", ratios)


def fits(shape):
    """Seconds, and how far each is short of our log likelihood for each step."""
    (x, lengths), states = simulated(*shape), shape[2]
    method = em.EM(hidden_markov, progress_bar=False)
    (fit, first), (_, later) = (timed(method.run, jax.random.key(0), x, states, "gaussian", lengths) for _ in range(2))
    best, cells = fit.log_likelihood().sum(), [f"{first:.1f}", f"{later:.1f}"]
    for options in ({}, {"n_iter": 200}):
        peer = GaussianHMM(states, "full", implementation="scaling", random_state=0, **options)
        seconds = timed(peer.fit, x, lengths)[1]
        cells.append(f"{seconds:.1f}, {(best - peer.score(x, lengths)) / len(x):.3f}")
    reached, seconds = timed(dynamax(x, lengths, states)[1])
    return [*cells, f"{seconds:.1f}, {(best - reached) / len(x):.3f}"]


def growth(steps):
    """Twenty passes from one start: the seconds that JAX compiles for, those of a second run, and the MB added."""
    x, process = simulated(1, steps, 4, 2)[0], psutil.Process()
    run, sizes, compiling = passes_of(em.EM, hidden_markov, x, 4), [process.memory_info().rss], []

    def watch():
        while True:
            sizes.append(process.memory_info().rss)
            time.sleep(0.01)

    def note(event, seconds, **_):
        if event.endswith(("to_mlir_module_duration", "backend_compile_duration")):
            compiling.append(seconds)

    threading.Thread(target=watch, daemon=True).start()
    jax.monitoring.register_event_duration_secs_listener(note)
    run(20)
    return [f"{sum(compiling):.1f}", f"{timed(run, 20)[1]:.1f}", f"{(max(sizes) - sizes[0]) / 1e6:.0f}"]


def apart(*arguments):
    """In a new process, so that nothing is compiled yet."""
    return subprocess.check_output([sys.executable, __file__, *map(str, arguments)], text=True).strip().split("|")


warnings.simplefilter("ignore")
logging.disable(logging.WARNING)
if numbers := list(map(int, sys.argv[1:])):
    print("|".join(fits(numbers) if len(numbers) > 1 else growth(*numbers)))
    sys.exit()

passes()
row = table("Sequences x steps", "First fit", "Later", "hmmlearn", "hmmlearn, up to 200 passes", "Dynamax")
for shape in SHAPES:
    row(f"{shape[0]:,} x {shape[1]:,}", *apart(*shape))
row = table("Steps", "Compiling", "Fitting", "MB")
for steps in (100, 10_000, 100_000, 1_000_000):
    row(f"{steps:,}", *apart(steps))
