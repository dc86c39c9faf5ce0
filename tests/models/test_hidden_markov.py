"""The shipped chain, against Baum-Welch in plain NumPy and against what generated its data."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from chain_programs import left_to_right, simplex
from numpyro import handlers, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import Predictive
from reference import KEY, assert_never_falls
from scipy import stats
from scipy.special import logsumexp, softmax

import ppl_em as em
from ppl_em.models import hidden_markov
from ppl_em.posterior.relabelling import Labels

MOVES, MEANS = np.array([[0.9, 0.08, 0.02], [0.05, 0.8, 0.15], [0.2, 0.1, 0.7]]), np.array([[0, 0], [3, 1], [1, 4.0]])
LENGTHS = [120, 1, 179]


def path(steps, rng, moves=MOVES):
    states, bounds = [0], moves.cumsum(1)
    for mark in rng.random(steps - 1):
        states.append(np.searchsorted(bounds[states[-1]], mark))
    return np.array(states)


STATES = path(300, np.random.default_rng(0))
X = np.random.default_rng(1).normal(MEANS[STATES])


def smoothed(p, x):
    """Of one sequence: the log likelihood so far at each step, the marginals, and the expected moves."""
    each = zip(p["means"], p["covariances"], strict=True)
    emitted = np.nan_to_num(np.column_stack([stats.multivariate_normal(*own).logpdf(x) for own in each]))
    forward, backward, log_moves = emitted + np.log(p["initial"]), np.zeros(emitted.shape), np.log(p["transitions"])
    for t in range(1, len(x)):
        forward[t] = logsumexp(forward[t - 1, :, None] + log_moves, 0) + emitted[t]
        backward[-t - 1] = logsumexp(log_moves + emitted[-t] + backward[-t], 1)
    pairs = forward[:-1, :, None] + log_moves + (emitted + backward)[1:, None] - logsumexp(forward[-1])
    return logsumexp(forward, 1), softmax(forward + backward, 1), np.exp(pairs).sum(0)


@pytest.fixture(scope="module")
def fit():
    return em.EM(hidden_markov).run(KEY, X, 3, lengths=LENGTHS)


def test_the_mode_is_a_fixed_point_of_baum_welch(fit):
    so_far, marginals, moves = zip(
        *(smoothed(fit.params, x) for x in np.split(X, np.cumsum(LENGTHS)[:-1])), strict=True
    )
    counts, firsts = sum(moves) + 0.1, sum(each[0] for each in marginals) + 0.1
    np.testing.assert_allclose(fit.params["transitions"], counts / counts.sum(1, keepdims=True), atol=1e-5)
    np.testing.assert_allclose(fit.params["initial"], firsts / firsts.sum(), atol=1e-5)
    np.testing.assert_allclose(fit.responsibilities(), np.concatenate(marginals), atol=1e-10)
    np.testing.assert_allclose(fit.log_likelihood(), [each[-1] for each in so_far])
    assert fit.bic == pytest.approx(23 * np.log(300) - 2 * fit.log_likelihood().sum())
    assert_never_falls(fit.history)


def test_one_new_sequence_is_scored_step_by_step_and_its_gaps_are_imputed(fit):
    x = np.where(np.arange(50)[:, None] % 7 == 3, np.nan, X[:50])
    so_far, marginals, _ = smoothed(fit.params, x)
    np.testing.assert_allclose(fit.log_likelihood(x, 3).cumsum(), so_far)
    np.testing.assert_allclose(fit.impute(x, 3)["x"], np.where(np.isnan(x), marginals @ fit.params["means"], x))
    assert fit.log_likelihood(x[:1], 3) == pytest.approx(so_far[:1])


def test_relabelling_permutes_both_axes_of_the_transitions(fit):
    order = [2, 0, 1]
    moved = {name: value if name == "shared_scale" else value[order] for name, value in fit.params.items()}
    moved["transitions"] = moved["transitions"][:, order]
    with jax.enable_x64():
        labels = Labels(fit.__outcome__.approximation.program, fit.params)
        aligned = labels.aligned({name: value[None] for name, value in moved.items()}, fit.params)
    for name, value in fit.params.items():
        np.testing.assert_array_equal(aligned[name][0], value)


def test_the_defaults_hold_in_any_units_and_in_float32(fit):
    units = np.array([1e-6, 1e5])
    other = em.EM(hidden_markov).run(KEY, jnp.asarray((X + 20) * units, jnp.float32), 3, lengths=LENGTHS)
    order, own = (np.argsort(each.params["means"][:, 0]) for each in (other, fit))
    np.testing.assert_allclose(other.params["means"][order] / units - 20, fit.params["means"][own], atol=1e-3)


def test_what_takes_rows_one_by_one_refuses_by_name(fit):
    with pytest.raises(em.UnsupportedModel, match=r"decompose takes rows one by one, and 'state' form a chain"):
        fit.decompose(fit.responsibilities())
    with pytest.raises(em.UnsupportedModel, match="batch_size takes rows"):
        em.EM(hidden_markov, batch_size=50).run(KEY, X, 3, lengths=LENGTHS)
    with pytest.raises(em.DataError, match="'lengths' must be positive whole numbers that add up to the 300 rows"):
        em.explain(hidden_markov, X, 3, lengths=[100, 100])


@pytest.mark.slow
@pytest.mark.parametrize("emission", ["gaussian", "poisson", "bernoulli", "categorical"])
def test_stock_numpyro_simulates_from_numpy_values(emission):
    x = X[:6] if emission == "gaussian" else np.arange(12).reshape(6, 2) // 3 % 2
    with handlers.seed(rng_seed=0):
        trace = handlers.trace(hidden_markov).get_trace(x, 3, emission)
    drawn = {name: site["value"] for name, site in trace.items() if site["type"] == "sample"}
    values = {name: np.asarray(value) for name, value in drawn.items() if name not in ("state", "x")}
    values |= {"initial": np.eye(3)[1], "transitions": np.eye(3)[[1, 2, 0]]}
    model = handlers.substitute(handlers.uncondition(hidden_markov), values)
    np.testing.assert_array_equal(Predictive(model, num_samples=1)(KEY, x, 3, emission)["state"], [[1, 2, 0] * 2])


def test_a_saved_chain_opens():
    saved = em.load(Path(__file__).parents[1] / "data" / "format_4_chain.nc", hidden_markov)
    assert saved.posterior["transitions"].concentration.sum() == pytest.approx(297 + 9 * 1.1, rel=1e-6)
    assert np.abs(saved.responsibilities()[:120] - smoothed(saved.params, X[:120])[1]).max() < 0.1


@pytest.mark.slow
def test_every_method_and_export(fit, tmp_path):
    draws = {"num_warmup": 200, "num_samples": 500}
    methods = {"Gibbs": em.Gibbs(hidden_markov, **draws), "NUTS": em.NUTS(hidden_markov, **draws)}
    fits = {name: method.run(KEY, X, 3, lengths=LENGTHS) for name, method in methods.items()}
    fits["VBEM"] = em.VBEM(hidden_markov).run(KEY, X, 3, lengths=LENGTHS)
    assert em.compare(fits | {"refined": fit.refine(KEY)})["max_mean_error"].max() < 0.3
    exported = fit.to_arviz(num_samples=50)
    assert exported["log_likelihood"]["x"].dims == ("chain", "draw", "sequence")
    replicated = exported["posterior_predictive"]["x"].values[0]
    assert np.corrcoef(replicated[:, 1:, 0].ravel(), replicated[:, :-1, 0].ravel())[0, 1] > 0.3
    assert fit.plot().get_xlabel() == "step"
    assert em.report(fits, tmp_path / "report.html").stat().st_size > 50_000
    hard = em.EM(hidden_markov, hard=True).run(KEY, X, 3, lengths=LENGTHS)
    np.testing.assert_array_equal(hard.responsibilities().argmax(1), hard.assignments()["state"])
    doubled = fits["VBEM"].update(X, 3, lengths=LENGTHS).posterior["transitions"].concentration
    assert doubled.sum() == pytest.approx(2 * 297 + 9 * 1.1, rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The best by")
def test_select_finds_the_number_of_states():
    grid = {"num_states": [2, 3, 4]}
    for criterion in ("bic", "icl"):
        assert em.select(em.EM(hidden_markov), KEY, X, grid=grid, criterion=criterion).best_kwargs["num_states"] == 3


@pytest.mark.slow
@pytest.mark.parametrize("emission", ["poisson", "bernoulli", "categorical"])
def test_discrete_emissions_are_recovered(emission):
    rng = np.random.default_rng(2)
    probs, states = np.array([[0.8, 0.1, 0.1], [0.1, 0.8, 0.1], [0.1, 0.1, 0.8]]), path(5000, rng)
    x, site, truth = {
        "poisson": (rng.poisson(5 * probs[states]), "rates", 5 * probs),
        "bernoulli": (rng.random((5000, 3)) < probs[states], "probs", probs),
        "categorical": (
            np.array(list("abc"))[(probs.cumsum(1)[states] < rng.random((5000, 1))).sum(1)],
            "probs",
            probs,
        ),
    }[emission]
    p = em.EM(hidden_markov).run(KEY, x, 3, emission).params
    order = p[site].reshape(3, 3).argmax(0)
    np.testing.assert_allclose(p[site].reshape(3, 3)[order], truth, atol=0.08 * truth.max())
    np.testing.assert_allclose(p["transitions"][np.ix_(order, order)], MOVES, atol=0.06)


@pytest.mark.slow
def test_a_million_steps_do_not_underflow():
    rng = np.random.default_rng(3)
    states = np.tile(path(10_000, rng), 100)
    long = em.EM(hidden_markov).run(KEY, rng.normal(MEANS[states]), 3)
    order = np.argsort(long.params["means"][:, 0])[[0, 2, 1]]
    np.testing.assert_allclose(long.params["means"][order], MEANS, atol=0.01)
    assert (np.argsort(order)[long.assignments()["state"]] == states).mean() > 0.95


@pytest.mark.slow
def test_states_that_differ_only_over_time_are_told_apart():
    rng = np.random.default_rng(4)
    means = np.array([0.0, 0.6, 4.0, 8.0])
    x = rng.normal(means[path(40_000, rng, 0.98 * np.eye(4) + 0.005)])
    np.testing.assert_allclose(np.sort(em.EM(hidden_markov).run(KEY, x, 4).params["means"][:, 0]), means, atol=0.06)


@pytest.mark.slow
def test_hard_em_finds_states_that_follow_in_a_cycle():
    rng = np.random.default_rng(6)
    moves, means = 0.92 * np.roll(np.eye(4), 1, 1) + 0.02, np.array([[0.0], [2.0], [0.8], [3.5]])
    x = rng.normal(means[path(1500, rng, moves)])
    truth = {"transitions": moves, "means": means, "covariances": np.ones((4, 1, 1)), "initial": np.full(4, 0.25)}
    best = em.EM(hidden_markov, hard=True, init_params=truth).run(KEY, x, 4).objective
    assert em.EM(hidden_markov, hard=True).run(KEY, x, 4).objective > best - 10


@pytest.mark.slow
def test_a_change_is_found_in_more_steps_than_a_sample_holds():
    y = np.random.default_rng(5).normal(np.repeat([2.0, -1.0], [30_000, 10_000]))
    assert em.EM(left_to_right).run(KEY, y).assignments()["state"].sum() == pytest.approx(10_000, abs=3)


def bounded(y):
    moves = simplex("moves", 2, 2)

    def step(before, value):
        state = sample("state", dist.Categorical(jnp.pad(moves, [(0, 1), (0, 1)]).at[2, 2].set(1.0)[before]))
        sample("y", dist.Uniform(0.0, jnp.array([1.0, 3.0, 9.0])[state]), obs=value)
        return state, None

    scan(step, 0, y)


@pytest.mark.slow
def test_a_state_that_is_never_visited_and_values_that_some_cannot_emit():
    y = np.random.default_rng(6).random(300) * np.where(STATES, 3, 1)
    with pytest.warns(em.ConvergenceWarning, match="component 2 is empty"):
        assert (em.EM(bounded).run(KEY, y).responsibilities()[y > 1, 1] > 1 - 1e-12).all()
    y[7] = 5.0
    with pytest.raises(em.FitError, match="no state that is within reach can produce row 7 of 'y'"):
        em.EM(bounded).run(KEY, y)
