"""The plots of effects and states, against dense Gaussian algebra."""

import re

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpyro import deterministic, plate, sample
from numpyro.contrib.control_flow import scan
from reference import KEY

import ppl_em as em

RNG = np.random.default_rng(0)
Z = 1.959964
NOISE = 0.5
SERIES = 3 + RNG.normal(size=12).cumsum() + RNG.normal(0, NOISE, 12)
SERIES[[4, 10, 11]] = np.nan
SHOP, DAY = np.divmod(np.arange(250 * 4), 4)
SALES = RNG.normal(size=250)[SHOP] + np.array([1.0, -1.0, 0.0, 2.0])[DAY] + RNG.normal(0, NOISE, 1000)


def shops_and_days(sales, shop, day):
    spread = sample("spread", dist.LogNormal())
    with plate("shop", shop.max() + 1):
        of_shop = sample("of_shop", dist.Normal(0.0, spread))
    with plate("day", day.max() + 1):
        of_day = sample("of_day", dist.Normal(0.0, spread))
    with plate("sale", len(sales)):
        sample("sales", dist.Normal(of_shop[shop] + of_day[day], NOISE), obs=sales)


def in_a_scan(y):
    drift = sample("drift", dist.LogNormal())

    def step(before, value):
        level = sample("level", dist.Normal(before, drift))
        sample("y", dist.Normal(3 + level, NOISE), obs=value)
        return level, None

    scan(step, 0.0, y)


def as_a_walk(y):
    level = sample("level", dist.GaussianRandomWalk(sample("drift", dist.LogNormal()), len(y)))
    sample("y", dist.Normal(3 + level, NOISE).to_event(1), obs=y)


def as_shocks(y):
    drift = sample("drift", dist.LogNormal())
    with plate("step", len(y)):
        shocks = sample("shocks", dist.Normal())
        sample("y", dist.Normal(3 + drift * jnp.cumsum(shocks), NOISE), obs=y)


def in_a_python_loop(y):
    drift = sample("drift", dist.LogNormal())
    level = 0.0
    for step, value in enumerate(y):
        level = sample(f"level_{step}", dist.Normal(level, drift))
        sample(f"y_{step}", dist.Normal(3 + level, NOISE), obs=value)


def posterior(prior_covariance, design, y):
    """The mean and sd of u, given that y is Normal about `design @ u`."""
    seen = ~np.isnan(y)
    covariance = np.linalg.inv(np.linalg.inv(prior_covariance) + design[seen].T @ design[seen] / NOISE**2)
    return covariance @ design[seen].T @ y[seen] / NOISE**2, np.sqrt(np.diag(covariance))


def smoothed_level(fit):
    steps = np.arange(1, 1 + len(SERIES))
    return posterior(fit.params["drift"] ** 2 * np.minimum.outer(steps, steps), np.eye(len(steps)), SERIES - 3)


def plotted(fit, features=None):
    ax = Figure().subplots()
    assert fit.plot(features, ax) is ax
    return ax


def band_of(ax):
    steps, mean = ax.lines[0].get_data()
    x, y = ax.collections[0].get_paths()[0].vertices.T
    return np.array([mean, [y[x == step].min() for step in steps], [y[x == step].max() for step in steps]])


def caterpillar_of(ax):
    lower, upper = np.array(ax.collections[0].get_segments())[..., 1].T
    return np.array([ax.lines[0].get_ydata(), lower, upper])


def interval(mean, sd):
    return np.array([mean, mean - Z * sd, mean + Z * sd])


def test_crossed_effects_are_sorted_and_labelled_or_thinned():
    fit = em.EM(shops_and_days, latent="auto").run(KEY, SALES, SHOP, DAY)
    design = np.hstack([np.eye(250)[SHOP], np.eye(4)[DAY]])
    shops, days = np.split(interval(*posterior(fit.params["spread"] ** 2 * np.eye(254), design, SALES)), [250], 1)

    ax = plotted(fit, ["of_day"])
    assert [label.get_text() for label in ax.get_xticklabels()] == ["1", "2", "0", "3"]
    np.testing.assert_allclose(caterpillar_of(ax), days[:, [1, 2, 0, 3]], atol=1e-5)

    ax = plotted(fit)
    ranks = ax.lines[0].get_xdata()
    assert (ax.get_ylabel(), len(ranks), ranks[0], ranks[-1]) == ("of_shop", 200, 1, 250)
    np.testing.assert_allclose(caterpillar_of(ax), shops[:, np.argsort(shops[0])[ranks - 1]], atol=1e-5)

    with pytest.raises(ValueError, match=r"one effect, state or series, such as .*'of_day'"):
        fit.plot(["spread"])


@pytest.mark.parametrize(
    ("model", "latent"),
    [
        (in_a_scan, "auto"),
        (as_a_walk, "auto"),
        (as_shocks, "auto"),
        pytest.param(in_a_python_loop, [f"level_{step}" for step in range(len(SERIES))], marks=pytest.mark.slow),
    ],
)
def test_the_band_is_the_smoothed_signal_with_missing_steps_too(model, latent):
    fit = em.EM(model, latent=latent).run(KEY, SERIES)
    mean, sd = smoothed_level(fit)
    ax = plotted(fit)
    # The band comes from 2,000 draws, so each of its ends has an error of 0.06 sd.
    np.testing.assert_allclose((band_of(ax) - interval(3 + mean, sd)) / sd, 0, atol=0.25)
    seen = np.flatnonzero(~np.isnan(SERIES))
    np.testing.assert_allclose(ax.collections[1].get_offsets(), np.column_stack([seen, SERIES[seen]]))
    if model is not as_shocks:
        name = "level_*" if model is in_a_python_loop else "level"
        np.testing.assert_allclose(band_of(plotted(fit, name)), interval(mean, sd), atol=1e-5)


@pytest.mark.slow
def test_effects_of_units_and_effects_that_are_parameters_have_the_same_plot():
    def shops(sales, shop):
        spread = sample("spread", dist.LogNormal())
        with plate("shop", shop.max() + 1):
            of_shop = sample("of_shop", dist.Normal(0.0, spread))
        with plate("sale", len(sales)):
            sample("sales", dist.Normal(of_shop[shop], NOISE), obs=sales)

    sales, shop = SALES[:80], SHOP[:80]
    by_unit = em.EM(shops, latent=["of_shop"]).run(KEY, sales, shop)
    mean, sd = posterior(by_unit.params["spread"] ** 2 * np.eye(20), np.eye(20)[shop], sales)
    expected = interval(mean, sd)[:, np.argsort(mean)]
    np.testing.assert_allclose(caterpillar_of(plotted(by_unit)), expected, atol=1e-5)
    np.testing.assert_allclose(caterpillar_of(plotted(em.VBEM(shops).run(KEY, sales, shop))), expected, atol=0.1)
    assert plotted(by_unit, ["sales"]).get_xlabel() == "sales"


@pytest.mark.slow
def test_the_report_shows_the_signal_and_the_state_and_speaks_of_no_components(tmp_path):
    fits = {"EM": em.EM(in_a_scan).run(KEY, SERIES), "VBEM": em.VBEM(in_a_scan).run(KEY, SERIES)}
    page = em.report(fits, tmp_path / "report.html", reference="VBEM").read_text("utf-8")
    section = page.partition("<h2>Effects and states</h2>")[2].partition("<h2>")[0]
    assert re.findall("<figcaption>(.*?)<", section) == ["y", "level"] * len(fits)
    words = " ".join(re.sub("<[^>]*>", " ", page).split())
    assert "integrated out accurately? Yes, exactly." in words
    assert "Posterior predictive check" in page
    assert "omponents" not in re.sub(r'src="[^"]*"', "", page)


def test_the_steps_and_the_series_have_the_names_of_a_frame():
    months = pd.Series(SERIES, pd.date_range("2020-01-01", periods=12, freq="MS"), name="sales")
    ax = em.EM(in_a_scan).run(KEY, months).plot(ax=Figure().subplots())
    text_at = ax.xaxis.get_major_formatter()
    assert (ax.get_ylabel(), text_at(0), text_at(11), text_at(12)) == ("sales", "2020-01-01", "2020-12-01", "")
    assert ax.get_xlabel() == "date"


def test_a_chain_s_steps_have_the_labels_of_a_frame():
    counts = pd.Series(np.repeat([1, 9], 15) + np.arange(30) % 3, 1900 + np.arange(30))
    fit = em.EM(em.models.hidden_markov, num_starts=1).run(KEY, counts.to_frame(), 2, "poisson")
    ax = fit.plot(ax=Figure().subplots())
    text_at = ax.xaxis.get_major_formatter()
    assert ax.get_xlabel() == "time"
    assert [text_at(step) for step in (-1, 0, 29)] == ["", "1900", "1929"]


def test_asking_for_a_scaled_effect_names_the_one_that_can_be_drawn():
    def scaled(sales):
        spread = sample("spread", dist.LogNormal())
        with plate("day", 4):
            effect = deterministic("effect", spread * sample("raw", dist.Normal()))
        sample("sales", dist.Normal(effect[DAY], 1.0), obs=sales)

    fit = em.EM(scaled, latent=["raw"]).run(KEY, SALES)
    with pytest.raises(ValueError, match=r"must name one effect.*'raw'"):
        fit.plot(features=["effect"])
