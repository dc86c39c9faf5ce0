"""What the data cannot tell is named, and is not counted."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import factor, plate, sample
from reference import KEY
from scipy import stats
from scipy.special import expit

import ppl_em as em
from ppl_em import models

RNG = np.random.default_rng(1)
ROWS = 120
X = RNG.normal(size=ROWS)
IN_GROUP = np.arange(ROWS) < 20
SUCCESSES = RNG.random(ROWS) < expit(X)


def vector(name, *shape):
    return sample(name, dist.Normal(0.0, 5.0).expand(shape).to_event(len(shape)))


def logistic(third, y):
    design = np.column_stack([np.ones(ROWS), X, third])
    sample("y", dist.Bernoulli(logits=design @ vector("b", 3)), obs=1.0 * y)


def likeliest(model, *args, **options):
    return em.EM(model, prior=False, **options).run(KEY, *args)


@pytest.mark.parametrize(
    ("third", "y", "said", "count"),
    [
        (1 - 2 * X, SUCCESSES, "cannot tell 'b' apart, as their covariates are collinear", 2),
        (0 * X, SUCCESSES, r"no row depends on 'b\[2\]'", 2),
        (IN_GROUP, SUCCESSES | IN_GROUP, r"'b\[2\]' running to \+infinity.*separation", 2),
        (~IN_GROUP, SUCCESSES & ~IN_GROUP, r"'b\[0\]' running to -infinity and 'b\[2\]' running to \+infinity", 2),
    ],
    ids=["redundant", "zeros", "a level that always succeeds", "a reference level that always fails"],
)
def test_a_regression_names_the_cause(third, y, said, count):
    with pytest.warns(em.ConvergenceWarning, match=said):
        fit = likeliest(logistic, third, y)
    assert fit.num_params == count
    assert "Degenerate" in repr(fit)


def test_complete_separation():
    with pytest.warns(em.ConvergenceWarning, match=r"'b\[1\]'.* running to \+infinity.*separation"):
        assert likeliest(logistic, X**2, X > 0.3).num_params == 0


def test_an_intercept_beside_every_level_in_one_site():
    def model(y):
        b = vector("b", 4)
        sample("y", dist.Normal(b[0] + np.eye(3)[np.arange(ROWS) % 3] @ b[1:], 1.0), obs=y)

    with pytest.warns(em.ConvergenceWarning, match="collinear"):
        assert likeliest(model, X).num_params == 3


def test_priors_hold_separated_coefficients_but_do_not_tell_redundant_ones():
    assert em.EM(logistic).run(KEY, IN_GROUP, SUCCESSES | IN_GROUP).num_params == 3
    with pytest.warns(em.ConvergenceWarning, match="only their priors decide"):
        assert em.EM(logistic).run(KEY, 1 - 2 * X, SUCCESSES).num_params == 2


def test_a_dispersion_that_runs_to_infinity():
    def model(y):
        sample("y", dist.NegativeBinomial2(sample("mean", dist.LogNormal()), sample("size", dist.LogNormal())), obs=y)

    with pytest.warns(em.ConvergenceWarning, match="'size' running to infinity"):
        assert likeliest(model, RNG.binomial(8, 0.5, ROWS)).num_params == 1
    assert likeliest(model, RNG.negative_binomial(2, 0.3, ROWS)).num_params == 2


def test_a_softmax_is_counted_short_and_in_silence():
    def model(y):
        sample("y", dist.Categorical(logits=np.column_stack([np.ones(ROWS), X]) @ vector("b", 2, 3)), obs=y)

    assert likeliest(model, RNG.integers(3, size=ROWS)).num_params == 4


def test_a_saturated_model_keeps_its_parameters():
    """Each row is fitted exactly, and so has no slope."""

    def model(y):
        sample("y", dist.Poisson(jnp.exp(np.eye(4) @ vector("b", 4))), obs=y)

    assert likeliest(model, np.arange(1, 5)).num_params == 4


def test_three_classes_are_too_many_for_three_items():
    items = 1 * (RNG.random((400, 3)) < expit(1.5 * RNG.normal(size=(400, 1))))
    with pytest.warns(em.ConvergenceWarning, match="cannot tell"):
        fit = likeliest(models.bernoulli_mixture, items, 3)
    assert fit.num_params == 2**3 - 1


@pytest.mark.slow
def test_one_row_in_each_group():
    def model(y, group):
        between, within = sample("between", dist.LogNormal()), sample("within", dist.LogNormal())
        with plate("group", group.max() + 1):
            u = sample("u", dist.Normal(0.0, between))
        sample("y", dist.Normal(u[group], within), obs=y)

    with pytest.warns(em.ConvergenceWarning, match="'between', 'within' apart, as each unit has only one"):
        assert likeliest(model, X, np.arange(ROWS), latent=["u"]).num_params == 1
    assert likeliest(model, X + 2 * X[::4].repeat(4), np.arange(ROWS) // 4, latent=["u"]).num_params == 2


def test_an_interval_holds_an_estimate_on_a_boundary():
    def model(y):
        sample("y", dist.Bernoulli(sample("p", dist.Beta(1.0, 1.0))), obs=y)

    (row,) = likeliest(model, np.ones(10)).summary().itertuples()
    assert row.lower < 0.9 < row.estimate <= row.upper


@pytest.mark.slow
def test_a_spike_along_a_diagonal():
    def model(x):
        with plate("k", 2):
            centre, width = vector("centre", 2), sample("width", dist.HalfNormal(2.0).expand([2]).to_event(1))
            root = width[..., None] * sample("tilt", dist.LKJCholesky(2)) + 1e-3 * jnp.eye(2)
        with plate("n", len(x)):
            z = sample("z", dist.Categorical(jnp.array([0.9, 0.1])))
            sample("x", dist.MultivariateNormal(centre[z], scale_tril=root[z]), obs=x)

    with pytest.warns(em.ConvergenceWarning, match="spike on rows of 'x' that lie in one line"):
        em.EM(model).run(KEY, np.vstack([RNG.normal(size=(60, 2)), [[6.0, 7.0], [7.0, 6.0]]]))


@pytest.mark.slow
def test_the_evidence_is_withheld_where_a_sign_can_flip():
    def model(y, centre):
        sample("y", dist.Normal(sample("root", dist.Normal(centre, 2.0)) ** 2, 1.0), obs=y)

    assert em.EM(model).run(KEY, 4 + X, 0.0).refine(KEY).log_evidence is None

    def plain(y):
        sample("y", dist.Normal(sample("mean", dist.Normal(0.0, 2.0)), 1.0), obs=y)

    exact = stats.multivariate_normal.logpdf(4 + X, cov=np.eye(ROWS) + 4)
    assert em.EM(plain).run(KEY, 4 + X).refine(KEY).log_evidence == pytest.approx(exact, abs=0.05)


def test_shares_that_sum_to_one_are_no_collinear_covariates():
    def model(counts):
        factor("counts", dist.Multinomial(8, jax.nn.softmax(vector("logits", 3))).log_prob(counts))

    assert likeliest(model, RNG.multinomial(8, [0.2, 0.3, 0.5], ROWS)).num_params == 2


def test_shares_that_sum_to_one_are_no_spike():
    def model(shares):
        concentration = sample("concentration", dist.LogNormal(1.0, 1.0).expand([2, 3]).to_event(2))
        with plate("n", ROWS):
            sample("shares", dist.Dirichlet(concentration[sample("z", dist.Bernoulli(0.5))]), obs=shares)

    shares = np.vstack([RNG.dirichlet(each, ROWS // 2) for each in ([20, 4, 2], [2, 4, 20])])
    assert "Degenerate" not in repr(em.EM(model, num_starts=1).run(KEY, shares))
