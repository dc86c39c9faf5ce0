"""Shared grids, condensed groups and rows that are counted once, against sums that take no such shortcut."""

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from reference import KEY
from scipy import optimize, special, stats

import ppl_em as em
from ppl_em.models import bernoulli_mixture
from ppl_em.reading.latent_sites import read_with_latents
from ppl_em.rows.repeats import kinds_of
from ppl_em.structures.latents.quadrature_check import QuadratureCheck
from ppl_em.tracing.arguments import Call

RNG = np.random.default_rng(0)
ABILITY = RNG.normal(size=(400, 1))
ANSWERS = 1.0 * (RNG.logistic(size=(400, 6)) < ABILITY * np.linspace(0.8, 2, 6) + np.linspace(-1, 1, 6))
FINE = np.linspace(-9, 9, 1801)


def items(x, mean=0.0, spread=1.0):
    with plate("item", x.shape[1]):
        slope, ease = sample("slope", dist.LogNormal()), sample("ease", dist.Normal(0.0, 30.0))
    with plate("person", len(x)):
        ability = sample("ability", dist.Normal(mean, spread))
        sample("x", dist.Bernoulli(logits=ability[:, None] * slope + ease).to_event(1), obs=x)


def log_joints_on_a_fine_grid(x, slope, ease):
    logits = FINE[:, None] * slope + ease
    of_answers = np.nan_to_num(x) @ special.log_expit(logits).T + np.nan_to_num(1 - x) @ special.log_expit(-logits).T
    return of_answers + stats.norm.logpdf(FINE) + np.log(FINE[1] - FINE[0])


def test_items_on_a_shared_grid_reach_the_maximum_of_the_integral(tmp_path):
    x = np.where(RNG.random(ANSWERS.shape) < 0.1, np.nan, ANSWERS)
    fit = em.EM(items, prior=False, latent="ability").run(KEY, x)
    assert "61 nodes that the rows share" in repr(fit)

    def loss(free):
        return -special.logsumexp(log_joints_on_a_fine_grid(x, *free.reshape(2, 6)), 1).sum()

    best = optimize.minimize(loss, np.concatenate([fit.params["slope"], fit.params["ease"]]))
    assert fit.objective == pytest.approx(-best.fun, abs=1e-4)
    joints = log_joints_on_a_fine_grid(x, fit.params["slope"], fit.params["ease"])
    np.testing.assert_allclose(fit.params["ability"], special.softmax(joints, 1) @ FINE, atol=1e-5)
    fit.save(tmp_path / "fit.nc")
    scores = em.load(tmp_path / "fit.nc", items).log_likelihood(x[:50])
    np.testing.assert_allclose(scores, special.logsumexp(joints[:50], 1), atol=1e-6)

    draws = fit.get_samples(KEY, 320)["ability"]
    assert len(np.unique(draws)) == draws.size  # They do not lie on the nodes.
    errors = (draws - fit.params["ability"]) / fit.latent_moments()["ability"][1]
    assert (errors.mean(), errors.std()) == pytest.approx((0, 1), abs=0.04)


@pytest.mark.slow
def test_a_grid_follows_the_prior_and_is_refined_for_sharp_items():
    x = 1.0 * (RNG.logistic(size=(400, 30)) < 6 * (ABILITY - np.linspace(-1, 1, 30)))
    fit = em.EM(items, prior=False).run(KEY, x, 10.0, 2.0)
    assert "nodes that the rows share" in repr(fit)
    assert " 61 nodes" not in repr(fit)
    slope, ease = fit.params["slope"], fit.params["ease"]
    exact = special.logsumexp(log_joints_on_a_fine_grid(x, 2 * slope, ease + 10 * slope), 1).sum()
    assert fit.objective == pytest.approx(exact, abs=0.005)


@pytest.mark.slow
def test_draws_of_items_on_a_grid_have_the_curvature_of_the_integral():
    mode = em.EM(items).run(KEY, ANSWERS).summary()
    drawn = em.Gibbs(items, num_warmup=200, num_samples=400, num_chains=2).run(KEY, ANSWERS).summary()
    np.testing.assert_array_less(np.abs(drawn.estimate - mode.estimate), 0.6 * mode.sd)
    np.testing.assert_allclose(drawn.sd, mode.sd, rtol=0.3)


@pytest.mark.slow
def test_an_update_adds_to_the_nodes_statistics_unless_it_needs_another_grid(monkeypatch):
    half = em.EM(items).run(KEY, ANSWERS[:200])
    whole = em.EM(items).run(KEY, ANSWERS)
    np.testing.assert_allclose(half.update(ANSWERS[200:]).params["slope"], whole.params["slope"], atol=0.15)
    monkeypatch.setattr(QuadratureCheck, "is_passed", property(lambda check: check.program.call.integration.rule.grade))
    with pytest.raises(em.UnsupportedModel, match="'ability' integrated on a finer grid"):
        half.update(ANSWERS[200:])


@pytest.mark.slow
def test_items_below_a_class_keep_their_adaptive_nodes():
    def model(x, school):
        ease = sample("ease", dist.Normal(0.0, 2.0).expand([2, 6]))
        with plate("school", 20):
            z = sample("z", dist.Categorical(np.ones(2) / 2))
        with plate("pupil", len(x)):
            logits = sample("ability", dist.Normal())[:, None] + ease[z[school]]
            sample("x", dist.Bernoulli(logits=logits).to_event(1), obs=x)

    school = np.arange(400) % 20
    x = np.where(school[:, None] < 10, ANSWERS, ANSWERS[:, ::-1])
    fit = em.EM(model, num_starts=2).run(KEY, x, school)
    by_class = [special.logsumexp(log_joints_on_a_fine_grid(x, np.ones(6), each), 1) for each in fit.params["ease"]]
    exact = special.logsumexp(by_class @ np.eye(20)[school], 0) - np.log(2)
    np.testing.assert_allclose(fit.log_likelihood(), exact, atol=1e-3)


SIZES = np.array([1, 2, 3, 40, 60, 80, 50, 70, 90, 45, 65, 85])
PERSON = RNG.permutation(np.repeat(np.arange(12), SIZES))
SECONDS, ARM = 1.7e9 + 1e5 * RNG.normal(size=len(PERSON)), RNG.integers(2, size=len(PERSON))
TIME = (SECONDS - 1.7e9) / 1e5
LINES = RNG.normal([5, 1], [3, 1], (12, 2))
Y = RNG.normal(LINES[PERSON, 0] + LINES[PERSON, 1] * TIME, 0.1 + 0.1 * ARM)


def lines(y, seconds, arm, person):
    line, spreads = sample("line", dist.Normal(0.0, 10.0).expand([2])), sample("spreads", dist.LogNormal().expand([2]))
    noise = sample("noise", dist.LogNormal().expand([2]))
    with plate("people", 12):
        own = line + spreads * sample("raw", dist.Normal().expand([2]).to_event(1))
    with plate("visits", len(y)):
        sample("y", dist.Normal(own[person, 0] + own[person, 1] * (seconds - 1.7e9) / 1e5, noise[arm]), obs=y)


def test_long_groups_are_condensed_and_do_not_crawl():
    y = np.where(np.arange(len(Y)) % 17 == 0, np.nan, Y)
    fit = em.EM(lines, prior=False, latent="raw").run(KEY, y, SECONDS, ARM, PERSON)
    (terms,) = fit.__outcome__.approximation.derivation.tables
    assert terms.rows.members[0].count < len(y) / 3

    def by_person(free):
        line, spreads, noise = free[:2], np.exp(free[2:4]), np.exp(free[4:])
        for rows in (np.flatnonzero((person == PERSON) & ~np.isnan(y)) for person in range(12)):
            design = np.column_stack([np.ones(len(rows)), TIME[rows]])
            covariance = design * spreads**2 @ design.T + np.diag(noise[ARM[rows]] ** 2)
            yield stats.multivariate_normal(design @ line, covariance).logpdf(y[rows]) if len(rows) else 0.0

    found = np.concatenate([fit.params["line"], np.log(fit.params["spreads"]), np.log(fit.params["noise"])])
    np.testing.assert_allclose(fit.log_likelihood(), list(by_person(found)), atol=1e-6)
    assert fit.objective > -optimize.minimize(lambda free: -sum(by_person(free)), found).fun - 1e-4
    assert fit.num_steps < 100


@pytest.mark.parametrize("prior", [dist.Normal, pytest.param(dist.Cauchy, marks=pytest.mark.slow)])
def test_a_slope_that_the_effects_pin_down_reaches_its_optimum(prior):
    def model(y, dose, person):
        line = sample("line", prior(0.0, 1e4).expand([2]))
        spread, noise = sample("spread", dist.HalfNormal(1e3)), sample("noise", dist.HalfNormal(1.0))
        with plate("people", 12):
            u = sample("u", dist.Normal(0.0, spread))
        with plate("visits", len(y)):
            sample("y", dist.Normal(line[0] + line[1] * dose[person] + u[person], noise), obs=y)

    dose = np.linspace(-1, 1, 12)
    means = 200 * dose + RNG.normal(0, 100, 12)
    fit = em.EM(model, latent="u").run(KEY, RNG.normal(means[PERSON], 1e-3), dose, PERSON)
    np.testing.assert_allclose(fit.params["line"], np.polyfit(dose, means, 1)[::-1], atol=0.5)
    assert fit.summary().sd["line[0]"] == pytest.approx(fit.params["spread"] / np.sqrt(12), rel=0.1)


@pytest.mark.slow
def test_equal_members_are_counted_once_and_their_effects_drawn_in_batches():
    def model(y, arm, person):
        levels, spread = sample("levels", dist.Normal(0.0, 3.0).expand([2])), sample("spread", dist.HalfNormal(2.0))
        with plate("people", 12):
            u = sample("u", dist.Normal(0.0, spread))
        with plate("visits", len(y)):
            sample("y", dist.Bernoulli(logits=levels[arm] + u[person]), obs=y)

    y = 1 * (RNG.logistic(size=len(ARM)) < ARM + np.linspace(-1.5, 1.5, 12)[PERSON])
    fit = em.EM(model, latent="u").run(KEY, y, ARM, PERSON)
    (terms,) = fit.__outcome__.approximation.derivation.tables
    assert terms.rows.members[0].count <= 4 * 12
    logits = (2 * y[:, None] - 1) * (fit.params["levels"][ARM, None] + FINE)
    joints = np.eye(12)[PERSON].T @ special.log_expit(logits) + stats.norm.logpdf(FINE, 0, fit.params["spread"])
    np.testing.assert_allclose(fit.log_likelihood(), special.logsumexp(joints, 1) + np.log(0.01), atol=1e-3)
    one_by_one = fit.get_samples(KEY, 1001)["u"].std(0)
    np.testing.assert_allclose(fit.summary().sd.filter(like="u["), one_by_one, rtol=0.15)


def test_equal_rows_are_counted_once():
    x = RNG.random((9000, 4)) < np.array([0.15, 0.8])[RNG.integers(2, size=(9000, 1))]
    fit = em.EM(bernoulli_mixture, prior=False).run(KEY, x, 2)
    weights, probabilities = fit.params["weights"], fit.params["probs"]
    by_class = stats.bernoulli(probabilities).pmf(x[:, None]).prod(2) * weights
    assert fit.objective == pytest.approx(np.log(by_class.sum(1)).sum(), abs=1e-6)
    np.testing.assert_allclose((by_class / by_class.sum(1, keepdims=True)).mean(0), weights, atol=1e-5)


def test_kinds_of_rows():
    cells = np.array([[1.0, np.nan], [1.0, 2.0], [0.0, 2.0]])[np.arange(30) % 3]
    first, of_row = kinds_of([cells, np.arange(30) < 15])
    assert len(first) == 6
    np.testing.assert_array_equal(cells[first][of_row], cells)
    assert kinds_of([RNG.normal(size=(20_000, 2))]) is None
    # The large cell hides the other from any sum of the two.
    assert kinds_of([np.column_stack([np.full(30, 1e300), np.arange(30) % 2])]) is None


def test_naming_one_tables_latent_keeps_that_of_another():
    def model(first, second):
        shift = sample("shift", dist.Normal())
        for name, x, mean in (("first", first, 0.0), ("second", second, shift)):
            with plate(name, len(x)):
                ability = mean + sample(f"ability_{name}", dist.Normal())
                sample(f"x_{name}", dist.Bernoulli(logits=ability[:, None]).expand(x.shape).to_event(1), obs=x)

    with jax.enable_x64():
        program, _ = read_with_latents(Call(model, (ANSWERS[:50], ANSWERS[50:80]), {}), ["ability_second"], True)
    assert list(program.unknowns) == ["shift"]
