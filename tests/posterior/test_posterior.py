"""Refined draws against exact posteriors, and the labels that every comparison relies on."""

import itertools

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import plate, sample
from numpyro.distributions import constraints
from reference import FAITHFUL, KEY
from scipy import special, stats

import ppl_em as em
from ppl_em.models import gaussian_mixture
from ppl_em.posterior import arviz_statistics, importance
from ppl_em.posterior.relabelling import Labels
from ppl_em.reading.reader import read
from ppl_em.tracing.arguments import Call

RNG = np.random.default_rng(0)
COUNTS = np.array([0, 1, 0, 2, 1, 1, 9, 12, 8, 11, 4, 10])


def two_rates(y, concentration=3.0):
    w = sample("w", dist.Dirichlet(jnp.full(2, concentration)))
    with plate("k", 2):
        rate = sample("rate", dist.Gamma(2.0, 0.4))
    with plate("n", len(y)):
        sample("y", dist.Poisson(rate[sample("z", dist.Categorical(w))]), obs=y)


def exact_evidence_and_mean(y):
    """By summing over all the assignments. The mean is of the sum of the rates, which needs no labels."""
    second = np.array(list(itertools.product([0, 1], repeat=len(y))))
    members = np.stack([1 - second, second], 1)
    sizes, shape = members.sum(-1), 2 + members @ y
    of_rates = 2 * np.log(0.4) + special.gammaln(shape) - shape * np.log(0.4 + sizes)
    log_joint = special.betaln(*(3 + sizes.T)) - special.betaln(3, 3) + of_rates.sum(1) - special.gammaln(y + 1).sum()
    return special.logsumexp(log_joint), special.softmax(log_joint) @ (shape / (0.4 + sizes)).sum(1)


@pytest.mark.parametrize("method", [em.VBEM(two_rates), em.EM(two_rates), em.EM(two_rates, prior=False)])
def test_refining_gives_the_exact_evidence_and_mean(method):
    refined = method.run(KEY, COUNTS).refine(KEY, num_samples=20_000)
    evidence, mean = exact_evidence_and_mean(COUNTS)
    assert refined.log_evidence == pytest.approx(evidence, abs=0.02)
    assert refined.params["rate"].sum() == pytest.approx(mean, abs=0.03)
    assert refined.get_samples(KEY, 10_000)["rate"].sum(1).mean() == pytest.approx(mean, abs=0.05)
    assert f"Pareto k {refined.pareto_k:.2f}" in repr(refined)


def test_an_updated_fit_cannot_be_refined():
    with pytest.raises(em.UnsupportedModel, match="updated fit"):
        em.EM(two_rates).run(KEY, COUNTS).update(COUNTS).refine(KEY)


def test_a_tail_too_heavy_for_any_sampler_warns():
    def model(y):
        location = sample("location", dist.StudentT(0.3, jnp.zeros(6), 1.0).to_event(1))
        sample("y", dist.Normal(1e-9 * location.sum(), 1.0), obs=y)

    with pytest.warns(em.ConvergenceWarning, match="'location'"):
        refined = em.EM(model, num_starts=1).run(KEY, np.zeros(3)).refine(KEY)
    assert refined.pareto_k > 0.7
    assert refined.log_evidence is None


@pytest.mark.parametrize("df", [2, 5, 50])
def test_the_smoothing_is_that_of_arviz(df):
    noise = RNG.normal(size=2500)  # A square, as ArviZ's versions round the tail's length differently.
    log_ratios = stats.t(df).logpdf(1.2 * noise) - stats.norm.logpdf(noise)
    (ours, k), (theirs, expected) = importance.smoothed(log_ratios), arviz_statistics.smoothed(log_ratios)
    assert k == pytest.approx(expected, abs=1e-6)
    np.testing.assert_allclose(ours, theirs, atol=1e-6)


def observed(y, location, weights):
    with plate("n", len(y)):
        sample("y", dist.Normal(location[sample("z", dist.Categorical(weights))], 1.0), obs=y)


def with_priors_at(*centres):
    def model(y):
        observed(y, sample("mu", dist.Normal(jnp.array(centres), 5.0)), sample("w", dist.Dirichlet(jnp.ones(3))))

    return model


def separate_sites_and_a_coin(y):
    first, second, p = sample("a", dist.Normal()), sample("b", dist.Normal()), sample("p", dist.Beta(2.0, 2.0))
    sample("y", dist.Normal(jnp.where(sample("z", dist.Bernoulli(p).expand([len(y)])), second, first), 1.0), obs=y)


def components_last_with_logits(y):
    mu = sample("mu", dist.Normal(jnp.zeros((3, 3)), 5.0))
    observed(y, jnp.array([1.0, 2.0, 4.0]) @ mu, jax.nn.softmax(sample("logits", dist.Normal(jnp.zeros(3), 1.0))))


def ordered(y):
    observed(y, sample("mu", dist.ImproperUniform(constraints.ordered_vector, (), (3,))), jnp.ones(3) / 3)


POINT = {"mu": np.array([-2.0, 0.5, 3.0]), "w": np.array([0.2, 0.3, 0.5])}
MATRIX = {"mu": np.arange(9.0).reshape(3, 3) / 9, "logits": POINT["w"]}


@pytest.mark.parametrize(
    ("model", "point", "switched", "copies"),
    [
        (with_priors_at(0.0, 0.0, 0.0), POINT, {n: v[[2, 0, 1]] for n, v in POINT.items()}, 6),
        (with_priors_at(0.0, 1.0, 0.0), POINT, {n: v[[2, 1, 0]] for n, v in POINT.items()}, 2),
        (with_priors_at(0.0, 1e-3, 2.0), POINT, {n: v[[1, 0, 2]] for n, v in POINT.items()}, 1),
        (separate_sites_and_a_coin, {"a": -1.0, "b": 2.0, "p": 0.3}, {"a": 2.0, "b": -1.0, "p": 0.7}, 2),
        (components_last_with_logits, MATRIX, {n: v[..., [1, 2, 0]] for n, v in MATRIX.items()}, 6),
        (ordered, {"mu": POINT["mu"]}, {"mu": POINT["mu"][::-1]}, 1),
    ],
)
def test_switched_labels_are_put_back_only_among_exchangeable_components(model, point, switched, copies):
    point = {name: np.asarray(value) for name, value in point.items()}
    draws = {name: np.stack([point[name], switched[name]]) for name in point}
    with jax.enable_x64():
        labels = Labels(read(Call(model, (FAITHFUL[:, 0],), {})), point)
    assert np.exp(labels.log_count) == pytest.approx(copies)
    for name, found in labels.aligned(draws, point).items():
        np.testing.assert_allclose(found, [point[name], switched[name] if copies == 1 else point[name]])


def test_compare_aligns_fits_and_agrees_with_arviz():
    fit = em.VBEM(gaussian_mixture).run(KEY, FAITHFUL, 2)
    swapped = {name: fit.params[name][::-1] for name in ("weights", "means", "covariances")}
    mirrored = em.VBEM(gaussian_mixture, init_params=swapped).run(KEY, FAITHFUL, 2)
    table = em.compare({"one": fit, "mirrored": mirrored, "refined": fit.refine(KEY)})
    assert table.loc["mirrored", "max_mean_error"] == pytest.approx(table.loc["one", "max_mean_error"], abs=1e-3)
    assert table.loc["refined", "max_mean_error"] == 0 < table.loc["one", "max_mean_error"] < 0.1
    assert table.loc[["one", "mirrored"], ["r_hat", "ess"]].isna().all(axis=None)
    assert table.loc["refined", "r_hat"] < 1.01
    assert 1000 < table.loc["refined", "ess"] < 4000
    expected = az.loo(fit.to_arviz())
    assert table.loc["one", "elpd"] == pytest.approx(getattr(expected, "elpd_loo", None) or expected.elpd, abs=0.5)
    with pytest.raises(ValueError, match=r"reference is 'NUTS'.*'one'"):
        em.compare({"one": fit}, reference="NUTS")


def test_select_keeps_a_row_for_a_candidate_that_fails():
    method, grid = em.EM(gaussian_mixture, prior=False), {"covariance": ["full", "unheard of"]}
    selection = em.select(method, KEY, FAITHFUL, grid=grid, num_components=2, criterion="icl")
    entropy = special.entr(selection.best.responsibilities()).sum()
    # scikit-learn's log likelihood for these data, with 11 parameters.
    assert selection.table["icl"][0] == pytest.approx(2 * 1130.264 + 11 * np.log(272) + 2 * entropy, abs=0.01)
    assert "covariance must be" in selection.table["error"][1]
    with pytest.raises(em.FitError, match="All 1 candidates failed"):
        em.select(method, KEY, FAITHFUL, grid={"num_components": [0]})


@pytest.mark.parametrize(("method", "criterion"), [(em.EM, None), (em.VBEM, None), (em.VBEM, "loo")])
def test_select_prefers_the_prior_that_suits_the_data(method, criterion):
    y, grid = np.append(COUNTS[:6].repeat(2)[:11], 30), {"concentration": [500.0, 1.5, 50.0]}
    assert em.select(method(two_rates), KEY, y, grid=grid, criterion=criterion).best_kwargs == {"concentration": 1.5}
