"""Whole fits of crossed effects and of states in time, against generalized least squares and grids."""

import copy
import functools
import pickle
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from field_programs import COUNTS, FIRST, SECOND, SERIES, X, Y, crossed, crossed_covariance, effects, local_level, scale
from numpyro import handlers, plate, sample
from numpyro.contrib.control_flow import scan
from numpyro.infer import MCMC, NUTS
from numpyro.infer.reparam import LocScaleReparam
from reference import KEY
from scipy import optimize, stats
from scipy.special import logsumexp

import ppl_em as em
from ppl_em.fitting.marginal.closed_forms import ClosedForms
from ppl_em.fitting.marginal.surface import Surface
from ppl_em.program.effects import effects_of
from ppl_em.reading.reader import read
from ppl_em.tracing.arguments import Call

ARGS = Y, X, FIRST, SECOND
DESIGN = np.column_stack([np.ones(len(X)), X])
SCALES = "of_a", "of_b", "noise"


@functools.cache
def likeliest():
    return em.EM(crossed, prior=False, latent="auto").run(KEY, *ARGS)


def least_squares(params):
    """The fixed effects, their covariance, and the log likelihood there."""
    covariance = crossed_covariance(params, FIRST, SECOND)
    weighted = np.linalg.solve(covariance, DESIGN)
    of_beta = np.linalg.inv(DESIGN.T @ weighted)
    beta = of_beta @ weighted.T @ Y
    return beta, of_beta, stats.multivariate_normal(DESIGN @ beta, covariance).logpdf(Y)


def best_of(objective):
    found = optimize.minimize(lambda logs: -objective(dict(zip(SCALES, np.exp(logs), strict=True))), np.zeros(3))
    return -found.fun


def test_crossed_effects_reach_the_maximum_likelihood():
    fit = likeliest()
    beta, of_beta, _ = least_squares(fit.params)
    assert fit.objective == pytest.approx(best_of(lambda params: least_squares(params)[2]), abs=1e-5)
    assert (fit.num_params, fit.bic) == pytest.approx((5, 5 * np.log(len(Y)) - 2 * fit.objective))
    np.testing.assert_allclose(fit.params["beta"], beta, rtol=1e-4)
    np.testing.assert_allclose(fit.summary().loc[["beta[0]", "beta[1]"], "sd"], np.sqrt(np.diag(of_beta)), rtol=0.01)
    assert "a and b (19 values) integrated out together, exactly" in repr(fit)


@pytest.mark.parametrize("groups", ["fitted", "new"])
def test_each_factor_has_fitted_groups_and_new_ones(groups):
    fit = likeliest().for_groups(groups)
    x, first, second = np.array([0.5, -1.0, 0.0]), np.array([2, 16, 2]), np.array([1, 1, 0])
    offset = 100 * (groups == "new")
    joint = crossed_covariance(fit.params, np.r_[FIRST, first + offset], np.r_[SECOND, second + offset])
    gain = np.linalg.solve(joint[:-3, :-3], joint[:-3, -3:]).T
    beta = fit.params["beta"]
    mean, covariance = beta[0] + beta[1] * x + gain @ (Y - DESIGN @ beta), joint[-3:, -3:] - gain @ joint[:-3, -3:]
    np.testing.assert_allclose(fit.impute(None, x, first, second)["y"], mean, rtol=1e-8)
    expected = stats.multivariate_normal(mean, covariance).logpdf(Y[:3])
    assert fit.log_likelihood(Y[:3], x, first, second).sum() == pytest.approx(expected)


@pytest.mark.slow
def test_groups_that_the_model_numbers_anew_are_refused():
    def model(y, x, first, second):
        crossed(y, x, np.unique(first, return_inverse=True)[1], second)

    fit = em.EM(model, prior=False, latent=["a", "b"]).run(KEY, Y, X, 10 * FIRST, SECOND)
    with pytest.raises(em.UnsupportedModel, match="cannot match these rows to the fitted groups of 'a'"):
        fit.for_groups("fitted").impute(None, X[5:6], 10 * FIRST[5:6], SECOND[5:6])


@pytest.mark.slow
def test_joint_draws_keep_effects_that_are_not_centred_on_their_ridge():
    """The counts fix each group's log rate to a hundredth, whatever the mean and the spread are."""

    def model(y):
        log_rates = sample("mean", dist.Normal(0.0, 10.0)) + scale("spread") * effects("raw", 1.0, 5)
        sample("y", dist.Poisson(jnp.exp(log_rates[np.arange(10) // 2])), obs=y)

    y = np.repeat([3000, 5000, 9000, 20000, 12000], 2)
    draws = em.VBEM(model).run(KEY, y).get_samples(KEY, 2000)
    log_rates = draws["mean"][:, None] + draws["spread"][:, None] * draws["raw"]
    np.testing.assert_allclose(log_rates.mean(0), np.log(y[::2]), atol=0.002)
    np.testing.assert_allclose(log_rates.std(0), (2 * y[::2]) ** -0.5, rtol=0.1)


@pytest.mark.slow
def test_a_student_t_has_a_gradient_where_a_value_is_zero():
    def model(y):
        log_scales = sample("log_scales", dist.GaussianRandomWalk(sample("drift", dist.LogNormal(-2.0, 0.5)), len(y)))
        sample("y", dist.StudentT(5.0, 0.0, jnp.exp(log_scales)), obs=y)

    at_zero, nearby = (em.EM(model).run(KEY, np.r_[first, X[1:]]) for first in (0.0, 1e-9))
    assert at_zero.objective == pytest.approx(nearby.objective)


@pytest.mark.slow
@pytest.mark.parametrize(("shift", "stretch", "of_y"), [(1.7e9, 3e3, 1.0), (0.0, 1e-6, 1e5), (2000.0, 10.0, 1e-4)])
def test_units_change_nothing(shift, stretch, of_y):
    fit = em.EM(crossed, prior=False, latent=["a", "b"]).run(KEY, of_y * Y, shift + stretch * X, FIRST, SECOND)
    assert fit.objective + len(Y) * np.log(of_y) == pytest.approx(likeliest().objective, abs=1e-4)
    sd = fit.summary().loc["beta[1]", "sd"] * stretch / of_y
    assert sd == pytest.approx(likeliest().summary().loc["beta[1]", "sd"], rel=0.01)


@pytest.mark.slow
def test_naming_the_fixed_effects_gives_reml():
    def model(y):
        beta = sample("beta", dist.ImproperUniform(dist.constraints.real, (), (2,)))
        mean = DESIGN @ beta + effects("a", scale("of_a"), 15)[FIRST] + effects("b", scale("of_b"), 4)[SECOND]
        sample("y", dist.Normal(mean, scale("noise")), obs=y)

    def restricted(params):
        _, of_beta, log_likelihood = least_squares(params)
        return log_likelihood + np.linalg.slogdet(2 * np.pi * of_beta)[1] / 2

    fit = em.EM(model, prior=False, latent=["beta", "a", "b"]).run(KEY, Y)
    _, of_beta, _ = least_squares(fit.params)
    assert fit.objective == pytest.approx(best_of(restricted), abs=1e-5)
    np.testing.assert_allclose(fit.summary().loc[["beta[0]", "beta[1]"], "sd"], np.sqrt(np.diag(of_beta)))
    np.testing.assert_allclose(fit.posterior["beta"].covariance_matrix, of_beta, rtol=1e-6)


@pytest.mark.slow
def test_reml_names_a_redundant_column():
    def model(y):
        beta = sample("beta", dist.ImproperUniform(dist.constraints.real, (), (3,)))
        mean = np.c_[DESIGN, 2 * X] @ beta + effects("a", scale("of_a"), 15)[FIRST]
        sample("y", dist.Normal(mean, scale("noise")), obs=y)

    with pytest.raises(em.DataError, match="covariates of 'beta' are collinear"):
        em.EM(model, prior=False, latent=["beta", "a"]).run(KEY, Y)


@pytest.mark.slow
@pytest.mark.parametrize("is_centred_inside", [False, True])
def test_a_forecast_warns_of_a_covariate_that_the_model_centres(is_centred_inside):
    def model(x, y):
        slope, drift, noise = sample("slope", dist.Normal()), scale("drift"), scale("noise")

        def step(level, now):
            level = sample("level", dist.Normal(level, drift))
            sample("y", dist.Normal(level + slope * now[0], noise), obs=now[1])
            return level, None

        scan(step, 0.0, (x - x.mean() if is_centred_inside else x, y))

    fit = em.EM(model).run(KEY, X, np.cumsum(Y - Y.mean()) + Y)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit.impute(np.r_[X, 50.0], np.r_[np.cumsum(Y - Y.mean()) + Y, np.nan])
    assert any("'y' uses a summary" in str(each.message) for each in caught) == is_centred_inside


@pytest.mark.slow
def test_a_variance_at_zero_and_a_redundant_column_are_named():
    second = np.arange(len(Y)) // 15
    by_second = np.bincount(second, Y - 0.5 * X) / 15
    with pytest.warns(em.ConvergenceWarning, match="'of_b' is best at zero"):
        em.EM(crossed, prior=False, latent="auto").run(KEY, Y - by_second[second], X, FIRST, second)
    with pytest.warns(em.ConvergenceWarning, match=r"cannot tell 'beta\[0\]', 'beta\[1\]' apart.* 1 direction"):
        fit = em.EM(crossed, prior=False, latent="auto").run(KEY, Y, np.full(len(Y), 2.0), FIRST, SECOND)
    assert fit.num_params == 4


def regression_on_groups(design):
    mean = design @ effects("beta", 10.0, 3) + effects("a", scale("spread"), 15)[FIRST]
    sample("y", dist.Normal(mean, scale("noise")), obs=Y)


def regression_on_a_state(design):
    mean = design @ effects("beta", 10.0, 3) + sample("level", dist.GaussianRandomWalk(scale("drift"), len(Y)))
    noise = scale("noise")
    with plate("step", len(Y)):
        sample(
            "y",
            dist.Normal(mean + sample("shock", dist.Normal(0.0, 0.1)), noise),
            obs=Y + 5 * np.sin(np.arange(90) / 9),
        )


@pytest.mark.slow
@pytest.mark.parametrize(
    "method",
    [em.VBEM(regression_on_groups), em.VBEM(regression_on_a_state), em.EM(regression_on_a_state, latent="auto")],
    ids=["VBEM of groups", "VBEM of a state", "EM of a state"],
)
def test_priors_do_not_hide_a_redundant_column(method):
    with pytest.warns(em.ConvergenceWarning, match="cannot tell 'beta.* collinear.* only their priors decide"):
        redundant = method.run(KEY, np.column_stack([DESIGN, 1 - 2 * X]))
    assert redundant.num_params == method.run(KEY, np.column_stack([DESIGN, X**2])).num_params - 1


def test_explain_says_what_vbem_integrates_out():
    assert "first integrates out 'a', 'beta' together" in repr(em.explain(regression_on_groups, np.eye(90, 3)))


@pytest.mark.slow
def test_laplaces_error_is_reported_where_it_matters():
    """Each person answers twice, so the approximation shrinks the spread far too much."""

    def model(y, person, item):
        logits = effects("a", scale("of_a"), 600)[person] + effects("b", 1.0, 4)[item]
        sample("y", dist.Bernoulli(logits=logits), obs=y)

    rng = np.random.default_rng(0)
    person, item = np.arange(1200) // 2, rng.integers(4, size=1200)
    y = 1 * (rng.logistic(size=1200) < rng.normal(0, 2, 600)[person])
    with pytest.warns(em.ConvergenceWarning, match="Laplace's approximation.*moves 'of_a'"):
        fit = em.EM(model, prior=False, latent=["a", "b"]).run(KEY, y, person, item)
    assert "Laplace's error in the log likelihood is about -" in repr(fit)


def test_states_are_smoothed_and_forecast():
    fit = em.EM(local_level, prior=False).run(KEY, SERIES)
    params, y = fit.params, np.r_[SERIES, np.full(5, np.nan)]
    steps, seen = np.arange(1, len(y) + 1), ~np.isnan(y)
    prior = params["drift"] ** 2 * np.minimum.outer(steps, steps)
    of_seen = prior[seen][:, seen] + params["noise"] ** 2 * np.eye(seen.sum())
    gain = np.linalg.solve(of_seen, prior[seen]).T
    mean, variance = params["start"] + gain @ (y[seen] - params["start"]), np.diag(prior - gain @ prior[seen])
    assert fit.objective == pytest.approx(stats.multivariate_normal(cov=of_seen).logpdf(y[seen] - params["start"]))
    assert fit.bic == pytest.approx(3 * np.log(seen.sum()) - 2 * fit.objective)
    np.testing.assert_allclose(fit.latent_moments(y)["level"], [mean, np.sqrt(variance)], rtol=1e-7)
    ahead = fit.sample_missing(KEY, 2000, y)["y"][:, -5:]
    np.testing.assert_allclose(ahead.std(0), np.sqrt(variance[-5:] + params["noise"] ** 2), rtol=0.1)


@functools.cache
def on_a_grid():
    """The log evidence of `crossed`, and the posterior mean and sd of its scales and of its intercept."""
    axes = [np.linspace(*ends, 22) for ends in ((-1.2, 1.0), (-2.0, 2.2), (-0.95, -0.05))]
    logs = np.stack(np.meshgrid(*axes), -1).reshape(-1, 3)
    log_joints, means, variances = np.zeros((3, len(logs)))
    for index, scales in enumerate(np.exp(logs)):
        covariance = crossed_covariance(dict(zip(SCALES, scales, strict=True)), FIRST, SECOND) + 100 * DESIGN @ DESIGN.T
        of_y, of_ones = np.linalg.solve(covariance, np.column_stack([Y, DESIGN[:, 0]])).T
        log_joints[index] = -(Y @ of_y + np.linalg.slogdet(2 * np.pi * covariance)[1]) / 2
        means[index], variances[index] = 100 * of_y.sum(), 100 - 100**2 * of_ones.sum()
    log_joints += (stats.halfnorm(scale=2).logpdf(np.exp(logs)) + logs).sum(1)
    weights = np.exp(log_joints - logsumexp(log_joints))
    first = weights @ np.column_stack([np.exp(logs), means])
    second = weights @ np.column_stack([np.exp(2 * logs), means**2 + variances])
    return logsumexp(log_joints) + sum(np.log(axis[1] - axis[0]) for axis in axes), first, np.sqrt(second - first**2)


@pytest.mark.slow
@pytest.mark.parametrize(("method", "slack"), [("VBEM", 0.25), ("Gibbs", 0.1), ("NUTS", 0.1), ("refine", 0.1)])
def test_a_posterior_equals_a_grid(method, slack, tmp_path):
    fit = likeliest().refine(KEY) if method == "refine" else getattr(em, method)(crossed).run(KEY, *ARGS)
    log_evidence, means, deviations = on_a_grid()
    draws = fit.get_samples(KEY, 4000)
    found = np.column_stack([*(draws[name] for name in SCALES), draws["beta"][:, 0]])
    np.testing.assert_array_less(np.abs(found.mean(0) - means), slack * deviations)
    np.testing.assert_allclose(found.std(0), deviations, rtol=slack)
    # The sum of the intercept and a group's effect is far better known than either.
    assert (draws["beta"][:, 0] + draws["b"][:, 0]).std() < 0.6 * draws["b"][:, 0].std()
    if method == "refine":
        assert fit.log_evidence == pytest.approx(log_evidence, abs=0.05)
    if method == "VBEM":
        assert log_evidence - 0.3 < fit.objective < log_evidence + 0.05
    assert fit.to_arviz(num_samples=100).log_likelihood["y"].shape[-1] == len(Y)
    fit.save(tmp_path / "fit.nc")
    for other in (em.load(tmp_path / "fit.nc", crossed), pickle.loads(pickle.dumps(fit)), copy.deepcopy(fit)):
        assert repr(other) == repr(fit)
        np.testing.assert_equal(other.get_samples(KEY, 5), fit.get_samples(KEY, 5))


def sparse_counts(y):
    """With so few events, the states' posterior is far from Gaussian."""
    drift = sample("drift", dist.LogNormal(0.0, 0.3))

    def step(before, count):
        state = 0.5 * before + drift * sample("shock", dist.Normal())
        sample("y", dist.Poisson(jnp.exp(state - 1)), obs=count)
        return state, None

    scan(step, 0.0, y)


@functools.cache
def by_stock_nuts():
    mcmc = MCMC(NUTS(sparse_counts), num_warmup=500, num_samples=8000, progress_bar=False)
    mcmc.run(KEY, COUNTS[:12] // 5)
    return mcmc


@pytest.mark.slow
@pytest.mark.parametrize("method", [em.Gibbs, em.NUTS])
def test_the_samplers_are_exact_where_laplace_is_not(method):
    fit = method(sparse_counts).run(KEY, COUNTS[:12] // 5)
    stock = by_stock_nuts().get_samples()
    np.testing.assert_allclose(
        fit.latent_moments()["shock"], [stock["shock"].mean(0), stock["shock"].std(0)], atol=0.06
    )
    assert fit.params["drift"] == pytest.approx(float(stock["drift"].mean()), abs=0.02)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*cannot be compared")
        table = em.compare({"ours": fit, "stock": by_stock_nuts()})
    assert np.ptp(table["elpd"]) < 0.5


@pytest.mark.slow
def test_effects_above_an_assignment_are_integrated_out_by_unit():
    def model(y):
        share, mean = sample("share", dist.Beta(1.0, 1.0)), sample("mean", dist.Normal())
        u = effects("u", scale("spread"), 15)
        with plate("row", len(y)):
            is_live = sample("is_live", dist.Bernoulli(share))
            sample("y", dist.Poisson(1e-10 + is_live * jnp.exp(mean + u[FIRST])), obs=y)

    y = COUNTS * (np.arange(len(Y)) % 4 > 0)
    fit = em.EM(model, prior=False, latent="auto").run(KEY, y)
    params, grid = fit.params, np.linspace(-8, 8, 2001)
    live = stats.poisson.pmf(y[:, None], np.exp(params["mean"] + params["spread"] * grid))
    of_rows = np.log(params["share"] * live + (1 - params["share"]) * (y[:, None] == 0) + 1e-300)
    of_units = logsumexp(np.eye(15)[FIRST].T @ of_rows + stats.norm.logpdf(grid), 1) + np.log(grid[1] - grid[0])
    assert fit.aic == pytest.approx(6 - 2 * of_units.sum(), abs=0.02)


def test_conjugate_sites_get_the_closed_forms_of_em():
    def model(y):
        mean, variance = sample("mean", dist.Normal(0.0, 5.0)), sample("variance", dist.InverseGamma(2.0, 1.0))
        drift = scale("drift")

        def step(before, value):
            level = sample("level", dist.Normal(before, drift))
            sample("y", dist.Normal(mean + level, variance**0.5), obs=value)
            return level, None

        scan(step, 0.0, y)

    y = SERIES[6:26]
    assert em.explain(model, y).updates == {"mean": "closed_form", "variance": "closed_form", "drift": "rows"}
    with jax.enable_x64():
        surface = Surface.of(read(Call(model, (y,), {})))
        here = surface.at(np.zeros(3))
        found = ClosedForms.of(surface, here).swept(surface, here, np.ones(3), {}).payload.conditional.values
    steps = np.arange(1, 21)
    covariance = np.linalg.inv(np.linalg.inv(np.minimum.outer(steps, steps)) + np.eye(20))
    residuals = y - covariance @ y
    mean = residuals.sum() / (20 + 1 / 25)
    variance = (1 + (((residuals - mean) ** 2).sum() + np.trace(covariance)) / 2) / (2 + 1 + 10)
    assert (found["mean"], found["variance"], found["drift"]) == pytest.approx((mean, variance, 1.0))


@pytest.mark.slow
def test_states_in_a_python_loop_are_those_of_a_scan():
    def model(y):
        level, drift, noise = sample("start", dist.Normal(0.0, 5.0)), scale("drift"), scale("noise")
        for step, value in enumerate(y):
            level += drift * sample(f"shock_{step}", dist.Normal())
            sample(f"y_{step}", dist.Normal(level, noise), obs=value)

    y = SERIES[:12] + 3 * np.sin(np.arange(12) / 2) + (-1.0) ** np.arange(12)
    expected = em.EM(local_level).run(KEY, y)
    fit = em.EM(model, latent="auto").run(KEY, y)
    assert (fit.objective, fit.bic) == pytest.approx((expected.objective, expected.bic), abs=1e-3)


@pytest.mark.slow
def test_effects_with_a_kink_get_a_bound_that_refuses_to_be_a_likelihood():
    def model(y):
        a = sample("a", dist.Laplace(0.0, 0.05).expand([15]).to_event(1))
        sample("y", dist.Normal(3 + a[FIRST] + effects("b", 1.0, 4)[SECOND], scale("noise")), obs=y)

    fit = em.EM(model, latent=["a", "b"], max_steps=3, tol=0, num_starts=1).run(KEY, Y)
    assert "A variational factor stands for a, b" in repr(fit)
    assert fit.num_params == 1
    with pytest.raises(em.UnsupportedModel, match="bic and aic need the likelihood with 'a', 'b' integrated out"):
        _ = fit.bic


def test_auto_finds_effects_that_a_reparameterizer_has_decentred():
    def model(y):
        a, spread = effects("a", scale("of_a"), 5), scale("of_b")
        with plate("class", 15), handlers.reparam(config={"b": LocScaleReparam(0)}):
            b = sample("b", dist.Normal(a[np.arange(15) // 3], spread))
        sample("y", dist.Normal(b[FIRST], 1.0), obs=y)

    with jax.enable_x64():
        assert effects_of(read(Call(model, (Y,), {}))).names == ["a", "b_decentered"]


def test_options_that_take_rows_apart_are_refused():
    with pytest.raises(em.UnsupportedModel, match=r"'level' tie all the rows together.*batch_size"):
        em.EM(local_level, batch_size=10).run(KEY, SERIES)


@pytest.mark.slow
def test_select_warns_where_each_row_decides_its_own_state_and_loo_fails():
    def model(y, noise):
        level = sample("level", dist.GaussianRandomWalk(scale("drift"), len(y)))
        sample("y", dist.Normal(level, noise), obs=y)

    with pytest.warns(UserWarning, match="LOO may flatter a fit of 'y'"):
        found = em.select(em.EM(model, latent="auto"), KEY, np.cumsum(X), grid={"noise": [0.01]}, criterion="loo")
    with pytest.warns(UserWarning, match="LOO may flatter the fit 'tight'"):
        em.compare({"tight": found.best})
