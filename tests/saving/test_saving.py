"""A saved fit opens whole, and anything else gets a clear error."""

import functools
from pathlib import Path

import arviz as az
import h5netcdf
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from numpyro import factor, plate, sample
from reference import FAITHFUL, KEY

import ppl_em as em
from ppl_em.models import dirichlet_process_mixture, gaussian_mixture, regression_mixture

SAMPLES = Path(__file__).parents[1] / "data"
FORMAT_1 = SAMPLES / "format_1.nc"
FRAME = pd.DataFrame(FAITHFUL, columns=["eruptions", "waiting"])


def by_group(y, group, width=1.0):
    """The model of format_1.nc, which must never change. Its priors are computed from the data."""
    w = sample("w", dist.Dirichlet(jnp.full((3, 2), 2.0)))
    with plate("k", 2):
        tau = sample("tau", dist.Gamma(2.0, np.nanvar(y) / 4))
        mu = sample("mu", dist.Normal(jnp.nanmean(y), 5 * tau**-0.5))
    offset = sample("offset", dist.Laplace(0.0, width))
    with plate("n", len(y)):
        z = sample("z", dist.Categorical(w[group]))
        sample("y", dist.Normal(mu[z] + offset * (group == 1), tau[z] ** -0.5), obs=y)


def shifted(y):
    """The model of format_1_shifted.nc, whose release took the prior's support for all the reals."""
    prior = dist.TransformedDistribution(dist.Gamma(3.0, 1.0), dist.transforms.AffineTransform(-3.0, 1.0))
    sample("y", dist.Normal(sample("mean", prior), 1.0).expand([len(y)]), obs=y)


def with_noise(y):
    """The model of format_1_misread.nc, whose release gave the Uniform density everywhere."""
    signal = dist.Normal(sample("mean", dist.Normal(0.0, 5.0)), 0.5).log_prob(y)
    factor("y", jnp.logaddexp(signal, dist.Uniform(3.0, 6.0).log_prob(y)))


def guarded_root(y):
    """The model of format_2.nc. JAX's gradient of the branch that is not taken is NaN."""
    mean = sample("mean", dist.Normal(0.0, 5.0))
    sample("y", dist.Normal(jnp.where(mean > 100, jnp.sqrt(mean - 100), mean), 1.0).expand([len(y)]), obs=y)


def counted(metres, seen):
    """The model of format_5.nc, which has a hidden count, and a covariate that had to be centred."""
    b = sample("b", dist.Normal(0.0, 30.0).expand([2]).to_event(1))
    with plate("pond", len(seen)):
        number = sample("number", dist.Poisson(jnp.exp(b[0] + b[1] * metres)))
        sample("seen", dist.Binomial(number, 0.5), obs=seen)


def two_factors(y):
    """The model of format_6.nc, whose effects were integrated out together."""
    first, second = np.indices((6, 4)).reshape(2, -1)
    mean, spread = sample("mean", dist.Normal(0.0, 5.0)), sample("spread", dist.HalfNormal(1.0))
    a, b = (sample(name, dist.Normal(0.0, spread).expand([size]).to_event(1)) for name, size in (("a", 6), ("b", 4)))
    sample("y", dist.Normal(mean + a[first] + b[second], 1.0), obs=y)


def batch(index):
    y, group = FAITHFUL[68 * index : 68 * (index + 1), 0].copy(), (np.arange(68) + index) % (3 if index == 1 else 2)
    y[5] = np.nan
    return y, group


def assert_same(opened, fit):
    for name in ("objective", "history", "num_steps", "converged", "pareto_k", "num_agreeing_starts", "params"):
        np.testing.assert_equal(getattr(opened, name), getattr(fit, name))
    np.testing.assert_equal(opened.get_samples(KEY, 5), fit.get_samples(KEY, 5))
    np.testing.assert_array_equal(opened.responsibilities(), fit.responsibilities())
    assert repr(opened) == repr(fit)


@pytest.mark.parametrize("refined", [False, True])
def test_a_saved_fit_opens_whole_here_and_in_arviz(tmp_path, refined):
    fit = em.VBEM(gaussian_mixture).run(KEY, FRAME, 2)
    fit = fit.refine(KEY) if refined else fit
    fit.save(path := tmp_path / "fit.nc")
    opened = em.load(path, gaussian_mixture)
    assert_same(opened, fit)
    np.testing.assert_array_equal(opened.log_likelihood(FRAME[["waiting", "eruptions"]], 2), fit.log_likelihood())
    assert az.from_netcdf(path).posterior["means"].sel(feature="waiting").max() > 75


def test_an_updated_fit_keeps_its_first_priors_and_groups(tmp_path):
    fit = em.VBEM(by_group, num_starts=1).run(KEY, *batch(0)).update(*batch(1)).update(*batch(2))
    fit.save(tmp_path / "fit.nc")
    opened = em.load(tmp_path / "fit.nc", by_group)
    assert_same(opened, fit)
    assert opened.update(*batch(3)).objective == pytest.approx(fit.update(*batch(3)).objective, rel=1e-12)


def test_format_1_still_opens():
    """It is the fit that the test above saves. The figures are from the release that wrote it."""
    fit = em.load(FORMAT_1, by_group)
    assert fit.objective == pytest.approx(-227.6234456, abs=1e-6)
    assert fit.posterior["mu"].mean == pytest.approx([4.3093896, 2.0106988], abs=1e-6)
    assert fit.log_likelihood(*batch(3)).sum() == pytest.approx(-63.11, abs=0.1)
    assert fit.update(*batch(3)).objective == pytest.approx(-290.2732, abs=1e-3)


def test_format_1_of_a_site_whose_coordinates_have_changed():
    with pytest.warns(UserWarning, match="'mean' other updates.*as saved"):
        fit = em.load(SAMPLES / "format_1_shifted.nc", shifted)
    assert (fit.objective, fit.params["mean"]) == pytest.approx((-431.7952291, 3.4852405), abs=1e-6)
    draws = fit.get_samples(KEY, 4000)["mean"]
    assert (draws.mean(), draws.std()) == pytest.approx((3.4852405, 272**-0.5), abs=0.004)


def test_format_1_of_a_model_that_was_misread():
    with pytest.warns(UserWarning, match="'y' had another density.*Fit it again"):
        assert em.load(SAMPLES / "format_1_misread.nc", with_noise).params["mean"] == pytest.approx(2.0425487, abs=1e-6)


def test_format_1_keeps_the_first_priors_of_the_shipped_programs(tmp_path):
    """The figures are those that the release gave."""
    em.load(SAMPLES / "format_1_gaussian.nc", functools.partial(dirichlet_process_mixture)).save(tmp_path / "again.nc")
    fit = em.load(tmp_path / "again.nc", dirichlet_process_mixture)
    assert (fit.log_likelihood().sum(), fit.update(FAITHFUL, 2).objective) == pytest.approx((-1130.48743, -2283.94449))
    assert em.EM(dirichlet_process_mixture, init_params=fit.params).run(KEY, FAITHFUL, 2).num_starts == 1
    updated = em.load(SAMPLES / "format_1_regression.nc", regression_mixture)
    assert updated.update(np.array([1.0, 5.0]), np.array([2.0, 5.0]), 2).objective == pytest.approx(-96.694372)


def test_format_5_keeps_the_range_of_a_count_and_the_centring_of_a_covariate():
    fit = em.load(SAMPLES / "format_5.nc", counted)
    assert fit.responsibilities().shape == (20, 128)
    # The values seen are Poisson too, so the posterior is that of a Poisson regression.
    metres = np.linspace(9000.0, 11000.0, 20)
    design, rates = np.column_stack([np.ones(20), metres]), np.exp(fit.params["b"][0] + fit.params["b"][1] * metres) / 2
    covariance = np.linalg.inv(design.T * rates @ design + np.eye(2) / 900)
    np.testing.assert_allclose(np.cov(fit.get_samples(KEY, 4000)["b"].T), covariance, rtol=0.1)


def test_format_6_keeps_a_posterior_whose_effects_were_integrated_out_together():
    fit = em.load(SAMPLES / "format_6.nc", two_factors)
    draws = fit.get_samples(KEY, 2000)
    # The data fix the sum of the mean and of the effects' means as well as 24 values of unit variance can.
    total = draws["mean"] + draws["a"].mean(1) + draws["b"].mean(1)
    assert (total.mean(), total.std()) == pytest.approx((FAITHFUL[:24, 0].mean(), 24**-0.5), abs=0.02)
    assert draws["spread"].mean() == pytest.approx(fit.params["spread"], rel=0.03)


def test_format_7_keeps_a_bootstrap():
    fit = em.load(SAMPLES / "format_7.nc", em.models.gaussian_mixture)
    assert "20 refits to resampled units" in repr(fit)
    means = fit.get_samples(KEY, 40)["means"]
    assert len(np.unique(means)) == 20
    assert means.std() == pytest.approx(FAITHFUL[:30, 0].std() / 30**0.5, rel=0.4)


def test_format_8_keeps_topics_and_their_sparse_matrix():
    fit = em.load(SAMPLES / "format_8.nc", em.models.topic_model)  # 3,000 documents have one word each, of 3,000.
    counts = np.bincount(np.arange(3000) ** 2 % 2999, minlength=3000)
    np.testing.assert_allclose(fit.posterior["topics"].concentration.sum(0), 0.1 + counts)
    assert fit.latent_moments()["proportions"][0].shape == (3000, 2)
    assert np.isfinite(fit.log_likelihood(np.eye(2, 3000), 2)).all()


def test_a_complex_argument_is_saved(tmp_path):
    def phases(waves, y):
        sample("y", dist.Normal((sample("size", dist.Normal()) * waves).real, 1.0), obs=y)

    fit = em.EM(phases).run(KEY, np.exp(1j * FAITHFUL[:, 1]), FAITHFUL[:, 0])
    fit.save(tmp_path / "phases.nc")
    np.testing.assert_allclose(em.load(tmp_path / "phases.nc", phases).log_likelihood(), fit.log_likelihood())


def test_format_2_keeps_how_the_model_was_differentiated():
    draws = em.load(SAMPLES / "format_2.nc", guarded_root).get_samples(KEY, 4000)["mean"]
    assert (draws.mean(), draws.std()) == pytest.approx((FAITHFUL[:, 0].mean(), 272**-0.5), abs=0.004)


def test_another_model_is_refused():
    with pytest.raises(em.UnsupportedModel, match=r"another model.*'offset'.*density"):
        em.load(FORMAT_1, functools.partial(by_group, width=2.0))
    with pytest.raises(em.UnsupportedModel, match=r"another model.*'tau'"):
        em.load(FORMAT_1, gaussian_mixture)


def edited(change):
    def edit(path):
        with h5netcdf.File(path, "r+") as file:
            change(file)

    return edit


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-500]), "truncated"),
        (lambda path: path.write_text("x,y\n1,2\n"), "another kind"),
        (lambda path: FRAME.to_xarray().to_netcdf(path, engine="h5netcdf"), "not a saved fit"),
        (edited(lambda file: file.attrs.update(ppl_em_format=99)), "format 99.*Upgrade"),
        (edited(lambda file: file["ppl_em/array_0"].__setitem__(0, 9)), "checksum"),
    ],
)
def test_a_bad_file_is_named(tmp_path, spoil, message):
    (path := tmp_path / "fit.nc").write_bytes(FORMAT_1.read_bytes())
    spoil(path)
    with pytest.raises(ValueError, match=f"fit.nc.*{message}"):
        em.load(path, by_group)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def fail_midway(_, path, **options):
        path.write_text("half")
        raise OSError("disk full")

    (path := tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr("xarray.DataTree.to_netcdf", fail_midway)
    with pytest.raises(OSError, match="disk full"):
        em.VBEM(gaussian_mixture).run(KEY, FRAME, 2).save(path)
    assert [(each.name, each.read_text()) for each in tmp_path.iterdir()] == [("fit.nc", "old")]
